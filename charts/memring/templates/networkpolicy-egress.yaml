{{- if and .Values.networkPolicy.enabled (.Values.networkPolicy.egress).enabled }}
{{- $egress := .Values.networkPolicy.egress }}
{{- $own := include "memring.selector" . | fromYaml }}
{{- $cache := dict "namespaceSelector" (dict "matchLabels" (dict "kubernetes.io/metadata.name" .Release.Namespace)) "podSelector" (dict "matchLabels" $own) }}
{{- $ports := prepend (include "memring.memberPorts" . | fromJsonArray) . }}
{{- $policies := list (dict "name" (printf "%s-egress" (include "memring.fullname" .)) "pods" $own "ports" (append $ports 11292)) }}
{{- range include "memring.clientNamespaces" . | fromJsonArray }}
{{- $policies = append $policies (dict "name" (include "memring.globalName" $) "namespace" . "pods" (include "memring.podLabels" $ | fromYaml) "ports" $ports) }}
{{- end }}
{{- range $policies }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "memring.metadataWith" (list $ (pick . "name" "namespace")) | nindent 2 }}
spec:
  podSelector: {matchLabels: {{ toJson .pods }}}
  policyTypes: [Egress]
  egress:
    - ports: {{ include "memring.ports" .ports }}
      to:
        - {{ toJson $cache }}
    {{- with include "memring.oldMembers" $ | fromJsonArray }}
    {{- /* Those members may be anywhere, and may be named in DNS. */}}
    {{- $ports := list (dict "port" 53) (dict "port" 53 "protocol" "UDP") }}
    {{- range . }}{{ $ports = append $ports (dict "port" (regexReplaceAll "^.*=.+?:([0-9]+)(:[0-9]+)?$" . "${1}" | atoi)) }}{{ end }}
    - ports: {{ uniq $ports | toJson }}
    {{- end }}
    {{- if $.Values.existingService.name }}
    {{- /* The labels and the port of somebody else's pods are not known. */}}
    - to:
        - {{ list (include "memring.serviceNamespace" $) | toJson | include "memring.namespacePeer" }}
    {{- end }}
    {{- range $.Values.proxy.pools }}
    {{- range .replicas | default (list .) }}
    {{- if contains "/" (.service | default "") }}
    - to:
        - {{ splitList "/" .service | first | list | toJson | include "memring.namespacePeer" }}
    {{- end }}
    {{- end }}
    {{- end }}
    - ports:
        {{- range $egress.apiServerPorts | default (list 443 6443) }}
        - {port: {{ int . }}}
        {{- end }}
      {{- with $egress.apiServerCIDRs }}
      to:
        {{- range . }}
        - ipBlock: {cidr: {{ quote . }}}
        {{- end }}
      {{- end }}
    {{- with $egress.extraRules }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
{{- end }}
