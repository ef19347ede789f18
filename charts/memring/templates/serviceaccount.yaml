apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "memring.metadata" . | nindent 2 }}
automountServiceAccountToken: false
