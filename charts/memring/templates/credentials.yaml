{{- /* A pod can mount only its own namespace's Secrets, so each namespace with proxies gets its own. */}}
{{- $namespaces := append (include "memring.clientNamespaces" . | fromJsonArray) .Release.Namespace | uniq }}
{{- $copies := dict }}
{{- if (.Values.auth).enabled }}
{{- $_ := set $copies "auth" (list (include "memring.authSecret" .) "users") }}
{{- end }}
{{- if (.Values.tls).enabled }}
{{- $secret := include "memring.tlsSecret" . }}
{{- /* With a trust bundle, a proxy needs a Secret only for a client certificate. */}}
{{- $needsSecrets := or .Values.tls.clientCertificates (not (include "memring.trustBundle" (list . "ca.crt"))) }}
{{- with (.Values.tls.certManager).issuerRef }}
{{- $issuer := . }}
{{- if and $needsSecrets (gt (len $namespaces) 1) (not (contains "Cluster" (.kind | default ""))) }}
{{- fail "with clientNamespaces, tls.certManager.issuerRef must be of kind ClusterIssuer" }}
{{- end }}
{{- $certificates := list }}
{{- if $.Values.memcached.enabled }}
{{- $host := printf "%s.%s.svc" (include "memring.fullname" $) $.Release.Namespace }}
{{- $spec := dict "dnsNames" (list $host) "usages" (list "digital signature" "server auth" "client auth") }}
{{- /* A Vault role wants a common name by default, and one can have at most 64 characters. */}}
{{- if le (len $host) 64 }}{{ $_ := set $spec "commonName" $host }}{{ end }}
{{- $certificates = list (dict "name" $secret "namespace" $.Release.Namespace "spec" $spec) }}
{{- end }}
{{- range ternary $namespaces list $needsSecrets }}
{{- $spec := dict "commonName" "memring-proxy" "usages" (list "digital signature" "client auth") }}
{{- $certificates = append $certificates (dict "name" (include "memring.proxySecret" (list $ "tls")) "namespace" . "spec" $spec) }}
{{- end }}
{{- range $certificates }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "memring.metadataWith" (list $ (pick . "name" "namespace")) | nindent 2 }}
spec:
  secretName: {{ quote .name }}
  issuerRef: {{ toJson $issuer }}
  {{- $key := $.Values.tls.certManager.privateKey | default (dict "algorithm" "ECDSA" "size" 256) }}
  privateKey: {{ merge dict $key (dict "rotationPolicy" "Always") | toJson }}
  {{- toYaml .spec | nindent 2 }}
{{- end }}
{{- else }}
{{- /* The members' key is never copied. With client certificates, each namespace needs one of its own. */}}
{{- if and $needsSecrets (not .Values.tls.clientCertificates) }}
{{- $_ := set $copies "tls" (list $secret "ca.crt") }}
{{- end }}
{{- end }}
{{- end }}
{{- if dig "copySecrets" true .Values.AsMap }}
{{- range $suffix, $copy := $copies }}
{{- $source := lookup "v1" "Secret" $.Release.Namespace (first $copy) }}
{{- /* Without a cluster, as in "helm template", nothing is found and nothing is copied. */}}
{{- if or $source (lookup "v1" "ServiceAccount" $.Release.Namespace "default") }}
{{- $data := dig "data" (last $copy) "" $source | required (printf "the Secret %s in namespace %s needs the key %s" (first $copy) $.Release.Namespace (last $copy)) }}
{{- range $namespaces }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "memring.metadataWith" (list $ (dict "name" (include "memring.proxySecret" (list $ $suffix)) "namespace" .)) | nindent 2 }}
data:
  {{ last $copy }}: {{ quote $data }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
