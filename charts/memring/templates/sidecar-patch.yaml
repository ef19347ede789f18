apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "memring.fullname" . }}-sidecar
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "memring.labels" . | nindent 4 }}
data:
  patch: |
    # Adds the memring sidecar to a workload, with "kubectl patch --patch-file" or kustomize.
    spec:
      template:
        metadata:
          labels:
            {{- include "memring.podLabels" . | nindent 12 }}
        spec:
          initContainers:
            {{- include "memring.sidecar" . | nindent 12 }}
          volumes:
            {{- include "memring.volume" . | nindent 12 }}
