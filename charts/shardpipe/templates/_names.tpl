{{- define "shardpipe.name" -}}
{{ printf "%s-operator" .Release.Name }}
{{- end }}

{{- define "shardpipe.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{/* Each pipeline's NetworkPolicy selects the operator by the first two labels. */}}
{{- define "shardpipe.selector" -}}
app.kubernetes.io/name: shardpipe
app.kubernetes.io/component: operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "shardpipe.labels" -}}
{{ include "shardpipe.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}
