{{- if .Values.prometheusRule.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "memring.metadataWith" (list . (dict "labels" .Values.prometheusRule.labels)) | nindent 2 }}
spec:
  {{- $own := printf "cache=%q" (include "memring.service" .) }}
  {{- $spec := .Files.Get "files/alerts.yaml" | replace "cache!=\"\"" $own | fromYaml }}
  {{- with .Values.prometheusRule.runbookUrl }}
  {{- range $rule := (first $spec.groups).rules }}
  {{- $_ := set $rule.annotations "runbook_url" ($rule.annotations.runbook_url | replace "docs/runbooks.md" $.Values.prometheusRule.runbookUrl) }}
  {{- end }}
  {{- end }}
  {{- toYaml $spec | nindent 2 }}
{{- end }}
