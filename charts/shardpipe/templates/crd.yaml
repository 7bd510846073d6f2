{{- /* The CRD is a template because Helm never upgrades crds/.
It is kept on uninstall because deleting it would delete every pipeline. */}}
{{- if .Values.crd.install }}
{{- $crd := .Files.Get "files/inferencepipelines.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{ toYaml $crd }}
{{- end }}
