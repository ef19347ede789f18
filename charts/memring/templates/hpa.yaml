{{- if and .Values.memcached.enabled .Values.autoscaling.enabled }}
{{- $autoscaling := .Values.autoscaling }}
{{- range $pool := include "memring.pools" . | fromJsonArray }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  {{- include "memring.metadataWith" (list $ (pick $pool "name")) | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: {{ quote $pool.name }}}
  minReplicas: {{ int $autoscaling.minReplicas }}
  maxReplicas: {{ int $autoscaling.maxReplicas }}
  {{- /* A cache is always full, so its use of memory says nothing. Its evictions do. */}}
  metrics:
    - type: ContainerResource
      containerResource:
        name: cpu
        container: memcached
        {{- with $autoscaling.targetCPUUtilizationPercentage }}
        target: {type: Utilization, averageUtilization: {{ int . }}}
        {{- else }}
        target: {type: AverageValue, averageValue: {{ $autoscaling.targetCPU | default "500m" | include "memring.text" | quote }}}
        {{- end }}
    {{- with $autoscaling.targetEvictionsPerSecond }}
    - type: Pods
      pods:
        metric: {name: memring_memcached_evictions_per_second}
        target: {type: AverageValue, averageValue: {{ include "memring.text" . | quote }}}
    {{- end }}
  behavior:
    {{- $up := dict "stabilizationWindowSeconds" 300 "policies" (list (dict "type" "Percent" "value" 50 "periodSeconds" 600)) }}
    {{- $down := dict "stabilizationWindowSeconds" 3600 "policies" (list (dict "type" "Pods" "value" 1 "periodSeconds" 1800)) }}
    {{- /* Evictions stop when a pod is added, and would begin again as soon as it was taken away. */}}
    {{- if $autoscaling.targetEvictionsPerSecond }}
    {{- $down = dict "selectPolicy" "Disabled" }}
    {{- end }}
    {{- dict "scaleUp" (($autoscaling.behavior).scaleUp | default $up) "scaleDown" (($autoscaling.behavior).scaleDown | default $down) | toYaml | nindent 4 }}
{{- end }}
{{- end }}
