apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "shardpipe.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "shardpipe.labels" . | nindent 4 }}
spec:
  # Only one operator runs. Pipelines serve and fail over without it, so it needs no standby.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels: {{- include "shardpipe.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "shardpipe.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "shardpipe.name" . }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ . | quote }}
        {{- end }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      {{- with .Values.operator.nodeSelector }}
      nodeSelector: {{- toYaml . | nindent 8 }}
      {{- end }}
      # Prefer the API server's node, so that the operator survives the loss of any other node.
      affinity:
        nodeAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              preference:
                matchExpressions:
                  - key: node-role.kubernetes.io/control-plane
                    operator: Exists
      tolerations:
        - key: node-role.kubernetes.io/control-plane
          operator: Exists
          effect: NoSchedule
        {{- range list "not-ready" "unreachable" }}
        - key: node.kubernetes.io/{{ . }}
          operator: Exists
          effect: NoExecute
          tolerationSeconds: 10
        {{- end }}
        {{- with .Values.operator.tolerations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      containers:
        - name: operator
          image: {{ include "shardpipe.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [shardpipe]
          args:
            - operator
            - --namespace={{ .Release.Namespace }}
            - --health-port=8080
            - --image={{ include "shardpipe.image" . }}
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            {{- range .Values.image.pullSecrets }}
            - --image-pull-secret={{ . }}
            {{- end }}
            {{- range .Values.worker.env }}
            - {{ printf "--worker-env=%s" (toJson .) | quote }}
            {{- end }}
            {{- with .Values.worker.cacheHostPath }}
            - {{ printf "--cache-host-path=%s" . | quote }}
            {{- end }}
            - --agent-reserve={{ .Values.worker.reserve.agent }}
            - --server-reserve={{ .Values.worker.reserve.server }}
            - --gateway-memory={{ .Values.gateway.requests.memory }}
            - --gateway-cpu={{ .Values.gateway.requests.cpu }}
            - --service-type={{ .Values.gateway.serviceType }}
            - --pod-log-level={{ .Values.logLevel | default "info" }}
          ports:
            - name: health
              containerPort: 8080
          readinessProbe:
            httpGet: {path: /healthz, port: 8080}
            periodSeconds: 3
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: 8080}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          resources: {{- toYaml .Values.operator.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
