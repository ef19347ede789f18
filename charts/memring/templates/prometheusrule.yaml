{{- if .Values.prometheusRule.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "memring.fullname" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- merge (include "memring.labels" . | fromYaml) .Values.prometheusRule.labels | toYaml | nindent 4 }}
spec:
  {{- $own := printf "cache=%q" (include "memring.service" .) }}
  {{- .Files.Get "files/alerts.yaml" | replace "cache!=\"\"" $own | fromYaml | toYaml | nindent 2 }}
{{- end }}
