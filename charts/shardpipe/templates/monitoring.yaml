{{- with .Values.serviceMonitor }}
{{- if .enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ printf "%s-gateways" $.Release.Name }}
  namespace: {{ $.Release.Namespace }}
  labels: {{- merge (dict) .labels (include "shardpipe.labels" $ | fromYaml) | toYaml | nindent 4 }}
spec:
  # Each Service has its pipeline's name, which becomes the `job` label.
  selector:
    matchLabels:
      app.kubernetes.io/name: shardpipe
      app.kubernetes.io/component: gateway
  namespaceSelector:
    {{- if .namespaces }}
    matchNames: {{ toJson .namespaces }}
    {{- else }}
    any: true
    {{- end }}
  endpoints:
    - port: http
      path: /metrics
      interval: {{ .interval }}
      {{- with .tokenSecret }}
      authorization:
        credentials: {name: {{ . | quote }}, key: token}
      {{- end }}
{{- end }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ printf "%s-dashboard" .Release.Name }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "shardpipe.labels" . | nindent 4 }}
    grafana_dashboard: "1"
data:
  shardpipe.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
