{{- if .Values.networkPolicy.enabled }}
{{- $name := include "memring.fullname" . }}
{{- $hasNodeProxy := (.Values.nodeProxy).enabled }}
{{- $clients := include "memring.namespacePeer" (include "memring.clientNamespaces" .) }}
{{- $ports := prepend (include "memring.memberPorts" . | fromJsonArray) . }}
{{- if .Values.memcached.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "memring.metadata" . | nindent 2 }}
spec:
  podSelector:
    {{- include "memring.membersSelector" . | nindent 4 }}
  policyTypes: [Ingress]
  ingress:
    - ports: {{ include "memring.ports" $ports }}
      from:
        - {{ $clients }}
        - {{ include "memring.testSelector" . | include "memring.podPeer" }}
        {{- if $hasNodeProxy }}
        - {{ include "memring.nodeProxySelector" . | include "memring.podPeer" }}
        {{- end }}
    - ports: {{ include "memring.ports" (append $ports 11292) }}
      from:
        - {podSelector: {{ include "memring.membersSelector" . | fromYaml | toJson }}}
        {{- if include "memring.isMoving" . }}
        - {{ include "memring.oldKeeperSelector" . | include "memring.podPeer" }}
        {{- end }}
    {{- include "memring.adminIngress" (list . 11291) | trim | nindent 4 }}
    {{- with .Values.networkPolicy.extraIngress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
{{- if include "memring.isMoving" . }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "memring.metadataWith" (list . (dict "name" (include "memring.oldKeepersName" .))) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "memring.oldKeeperSelector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: {{ include "memring.ports" (list . 11292) }}
      from:
        - {podSelector: {{ include "memring.membersSelector" . | fromYaml | toJson }}}
        - {{ include "memring.oldKeeperSelector" . | include "memring.podPeer" }}
    {{- include "memring.adminIngress" (list . 11291) | trim | nindent 4 }}
{{- end }}
{{- if $hasNodeProxy }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "memring.metadataWith" (list . (dict "name" (printf "%s-proxy" $name))) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "memring.nodeProxySelector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: {{ include "memring.ports" (list . 11211) }}
      from:
        - {{ $clients }}
    {{- include "memring.adminIngress" (list . 11290) | trim | nindent 4 }}
    {{- with .Values.networkPolicy.extraIngress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
{{- end }}
