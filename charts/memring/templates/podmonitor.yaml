{{- if .Values.podMonitor.enabled }}
{{- $proxies := dict "port" "memring-admin" "selector" (dict "matchLabels" (include "memring.podLabels" . | fromYaml)) "namespaces" (include "memring.clientNamespaces" .) }}
{{- $monitors := dict "proxies" $proxies }}
{{- if and .Values.memcached.enabled .Values.keeper.enabled }}
{{- $_ := set $monitors "keepers" (dict "port" "keeper-admin" "selector" (include "memring.membersSelector" . | fromYaml) "namespaces" (list .Release.Namespace | toJson)) }}
{{- end }}
{{- if include "memring.isMoving" . }}
{{- $_ := set $monitors "old-keepers" (dict "port" "keeper-admin" "selector" (dict "matchLabels" (include "memring.oldKeeperSelector" . | fromYaml)) "namespaces" (list .Release.Namespace | toJson)) }}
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
        {{- /* The workload is the pod's controller, without the suffix that a Deployment or a CronJob gives it. */}}
        - {targetLabel: workload, sourceLabels: [__meta_kubernetes_pod_name]}
        - {targetLabel: workload, sourceLabels: [__meta_kubernetes_pod_controller_name], regex: (.+)}
        - targetLabel: workload
          sourceLabels: [__meta_kubernetes_pod_controller_kind, __meta_kubernetes_pod_controller_name]
          regex: ReplicaSet;(.+)-[a-z0-9]+|Job;(.+)-[0-9]{8,}
          replacement: ${1}${2}
{{- end }}
{{- end }}
