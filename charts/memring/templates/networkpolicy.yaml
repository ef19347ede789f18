{{- if and .Values.memcached.enabled .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "memring.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "memring.cacheSelector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 11211}]
      from:
        - namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: {{ include "memring.clientNamespaces" . }}}
        - podSelector:
            matchLabels:
              {{- include "memring.testSelector" . | nindent 14 }}
    - ports: [{port: 11211}, {port: 11292}]
      from:
        - podSelector:
            matchLabels:
              {{- include "memring.cacheSelector" . | nindent 14 }}
    {{- if .Values.podMonitor.enabled }}
    - ports: [{port: 11291}]
      {{- with .Values.networkPolicy.monitoringNamespaces }}
      from:
        - namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }}}
      {{- end }}
    {{- end }}
{{- end }}
