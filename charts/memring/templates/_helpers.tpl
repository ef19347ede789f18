{{- define "memring.fullname" -}}
{{- $default := ternary .Release.Name (printf "%s-memring" .Release.Name) .Chart.IsRoot | replace "." "-" -}}
{{- .Values.fullnameOverride | default $default | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{/* For objects outside the release's namespace. */}}
{{- define "memring.globalName" -}}
memring.{{ .Release.Namespace }}.{{ include "memring.fullname" . }}
{{- end -}}

{{- define "memring.selector" -}}
app.kubernetes.io/name: memring
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "memring.cacheSelector" -}}
{{ include "memring.selector" . }}
app.kubernetes.io/component: cache
{{- end -}}

{{- define "memring.testSelector" -}}
{{ include "memring.selector" . }}
app.kubernetes.io/component: test
{{- end -}}

{{- define "memring.labels" -}}
{{ include "memring.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}

{{- define "memring.metadata" -}}
name: {{ include "memring.fullname" . | quote }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "memring.labels" . | nindent 2 }}
{{- end -}}

{{- define "memring.clientNamespaces" -}}
{{- .Values.clientNamespaces | default (list .Release.Namespace) | uniq | toJson -}}
{{- end -}}

{{- define "memring.serviceNamespace" -}}
{{- ternary "" .Values.existingService.namespace .Values.memcached.enabled | default .Release.Namespace -}}
{{- end -}}

{{/* NAMESPACE/NAME of the Service that proxies and keepers watch. */}}
{{- define "memring.service" -}}
{{- if and .Values.memcached.enabled .Values.existingService.name -}}
{{- fail "existingService.name needs memcached.enabled=false" -}}
{{- end -}}
{{- $name := ternary (include "memring.fullname" .) .Values.existingService.name .Values.memcached.enabled -}}
{{ include "memring.serviceNamespace" . }}/{{ required "memcached.enabled=false needs existingService.name" $name }}
{{- end -}}

{{- define "memring.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion | include "memring.text") | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end -}}

{{/* A value as a flag takes it. Helm reads numbers as floats, and would print large ones with an exponent. */}}
{{- define "memring.text" -}}
{{- if kindIs "slice" . -}}{{ join "," . }}{{- else if kindIs "string" . -}}{{ . }}{{- else -}}{{ toJson . }}{{- end -}}
{{- end -}}

{{/* Takes (list $ FLAGS). As variables, the flags also reach "memring status" under kubectl exec. */}}
{{- define "memring.env" -}}
{{- $ := index . 0 -}}
{{- $flags := deepCopy (index . 1) -}}
{{- $placement := $.Values.placement -}}
{{- $shared := dict "service" (include "memring.service" $) "log-format" $.Values.logFormat "placement" $placement.scheme -}}
{{- $_ := merge $shared (dict "hash" $placement.hash "virtual-nodes" $placement.virtualNodes "hash-tag" $placement.hashTag) -}}
{{- range $flag, $value := merge $flags $shared }}
{{- if $value }}
- name: MEMRING_{{ $flag | upper | replace "-" "_" }}
  value: {{ include "memring.text" $value | replace "$" "$$" | quote }}
{{- end }}
{{- end }}
{{- end -}}

{{/* The restricted Pod Security level, for the user id given. It is set on containers: the pod may not be ours. */}}
{{- define "memring.securityContext" -}}
securityContext:
  runAsNonRoot: true
  runAsUser: {{ . }}
  runAsGroup: {{ . }}
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end -}}

{{/* Turns data into a CEL literal. Its members must all have one type, hence dyn(). */}}
{{- define "memring.cel" -}}
{{- $members := list -}}
{{- if kindIs "map" . -}}
{{- range $key, $value := . }}{{ $members = append $members (printf "%s: dyn(%s)" (toJson $key) (include "memring.cel" $value)) }}{{ end -}}
{{- printf "{%s}" (join ", " $members) -}}
{{- else if kindIs "slice" . -}}
{{- range . }}{{ $members = append $members (printf "dyn(%s)" (include "memring.cel" .)) }}{{ end -}}
{{- printf "[%s]" (join ", " $members) -}}
{{- else -}}
{{- toJson . -}}
{{- end -}}
{{- end -}}
