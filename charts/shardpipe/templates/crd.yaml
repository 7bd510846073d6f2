{{- /* A template, since Helm never upgrades crds/. Kept, since deleting it deletes every pipeline. */}}
{{- if .Values.crd.install }}
{{- $crd := .Files.Get "files/inferencepipelines.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{ toYaml $crd }}
{{- end }}
