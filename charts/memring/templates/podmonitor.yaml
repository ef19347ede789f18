{{- if .Values.podMonitor.enabled }}
{{- $proxies := dict "port" "memring-admin" "selector" (dict "matchLabels" (include "memring.podLabels" . | fromYaml)) "namespaces" (include "memring.clientNamespaces" .) }}
{{- $monitors := dict "proxies" $proxies }}
{{- if and .Values.memcached.enabled .Values.keeper.enabled }}
{{- $_ := set $monitors "keepers" (dict "port" "keeper-admin" "selector" (include "memring.membersSelector" . | fromYaml) "namespaces" (list .Release.Namespace | toJson)) }}
{{- end }}
{{- if (.Values.nodeProxy).enabled }}
{{- $_ := set $monitors "node-proxies" (dict "port" "memring-admin" "selector" (dict "matchLabels" (include "memring.nodeProxySelector" . | fromYaml)) "namespaces" (list .Release.Namespace | toJson)) }}
{{- end }}
{{- range $name, $monitor := $monitors }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "memring.metadataWith" (list $ (dict "name" (printf "%s-%s" (include "memring.fullname" $) $name) "labels" $.Values.podMonitor.labels)) | nindent 2 }}
spec:
  namespaceSelector:
    matchNames: {{ $monitor.namespaces }}
  selector:
    {{- toYaml $monitor.selector | nindent 4 }}
  podMetricsEndpoints:
    - port: {{ $monitor.port }}
      interval: {{ $.Values.podMonitor.interval | quote }}
      relabelings:
        - {targetLabel: cache, replacement: {{ include "memring.service" $ | quote }}}
{{- end }}
{{- end }}
