apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "shardpipe.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "shardpipe.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "shardpipe.name" . }}
  labels: {{- include "shardpipe.labels" . | nindent 4 }}
rules:
  - apiGroups: [shardpipe.dev]
    resources: [inferencepipelines]
    verbs: [list, watch]
  - apiGroups: [shardpipe.dev]
    resources: [inferencepipelines/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  # The operator reads all pods to find each node's free resources.
  # A patch takes a gateway out of its Service.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, create, patch, delete]
  # Secrets are read only by name: a pipeline's key, and the tokens that its spec refers to.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  # The operator never deletes these. They are garbage-collected with the pipeline that owns them.
  - apiGroups: [""]
    resources: [configmaps, services]
    verbs: [get, create, patch]
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, create, patch]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, create, patch]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ include "shardpipe.name" . }}
  labels: {{- include "shardpipe.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ include "shardpipe.name" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "shardpipe.name" . }}
    namespace: {{ .Release.Namespace }}
