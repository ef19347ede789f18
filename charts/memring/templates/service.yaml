{{- if .Values.memcached.enabled }}
apiVersion: v1
kind: Service
metadata:
  {{- include "memring.metadata" . | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "memring.cacheSelector" . | nindent 4 }}
  ports:
    - {name: memcache, port: 11211}
{{- end }}
