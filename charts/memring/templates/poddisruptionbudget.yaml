{{- if and .Values.memcached.enabled .Values.podDisruptionBudget.enabled }}
{{- /* One budget covers all zones. With one each, a drain could disturb every copy of a key at once. */}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "memring.metadata" . | nindent 2 }}
spec:
  maxUnavailable: {{ toJson .Values.podDisruptionBudget.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    {{- include "memring.membersSelector" . | nindent 4 }}
{{- end }}
