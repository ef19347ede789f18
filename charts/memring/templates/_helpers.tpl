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

{{- define "memring.nodeProxySelector" -}}
{{ include "memring.selector" . }}
app.kubernetes.io/component: proxy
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

{{/*
Takes (list $ METADATA), which is merged over the usual name, namespace, labels and annotations. An empty namespace
is left out. "helm upgrade --reuse-values" drops the defaults of new values, so every template must do without them.
*/}}
{{- define "memring.metadataWith" -}}
{{- $ := index . 0 -}}
{{- $own := index . 1 -}}
name: {{ $own.name | default (include "memring.fullname" $) | quote }}
{{- with dig "namespace" $.Release.Namespace $own }}
namespace: {{ quote . }}
{{- end }}
labels:
  {{- merge (include "memring.labels" $ | fromYaml) ($own.labels | default dict) ($.Values.commonLabels | default dict) | toYaml | nindent 2 }}
{{- with merge dict ($own.annotations | default dict) ($.Values.commonAnnotations | default dict) }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end -}}

{{- define "memring.metadata" -}}
{{- include "memring.metadataWith" (list . dict) -}}
{{- end -}}

{{- define "memring.clientNamespaces" -}}
{{- .Values.clientNamespaces | default (list .Release.Namespace) | uniq | toJson -}}
{{- end -}}

{{- define "memring.serviceNamespace" -}}
{{- ternary "" .Values.existingService.namespace .Values.memcached.enabled | default .Release.Namespace -}}
{{- end -}}

{{/* NAMESPACE/NAME of the Service that proxies and keepers watch. With zones or a list of members it only names the cache. */}}
{{- define "memring.service" -}}
{{- if and .Values.memcached.enabled .Values.existingService.name -}}
{{- fail "existingService.name needs memcached.enabled=false" -}}
{{- end -}}
{{- $isOwn := or .Values.memcached.enabled (not (empty (.Values.proxy.settings).member)) -}}
{{- $name := ternary (include "memring.fullname" .) .Values.existingService.name $isOwn -}}
{{ include "memring.serviceNamespace" . }}/{{ required "memcached.enabled=false needs existingService.name or proxy.settings.member" $name }}
{{- end -}}

{{/* Takes (list $ IMAGE). As for container runtimes, a first part with a dot or a port is a registry. */}}
{{- define "memring.imageOf" -}}
{{- $ := index . 0 -}}
{{- $image := index . 1 -}}
{{- $name := $image.repository -}}
{{- with ($.Values.global).imageRegistry -}}
{{- $name = printf "%s/%s" (trimSuffix "/" .) (regexReplaceAll "^(localhost|[^/]*[.:][^/]*)/" $name "") -}}
{{- end -}}
{{- /* CRI-O refuses a name that could be in several registries. */ -}}
{{- if eq $name "memcached" }}{{ $name = "docker.io/library/memcached" }}{{ end -}}
{{- $name = printf "%s:%s" $name ($image.tag | default $.Chart.AppVersion | include "memring.text") -}}
image: {{ list $name $image.digest | compact | join "@" | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
{{- end -}}

{{- define "memring.image" -}}
{{- include "memring.imageOf" (list . .Values.image) -}}
{{- end -}}

{{/* Takes (list $ VALUES): the part of a pod's spec that is the same for every workload. */}}
{{- define "memring.podSpec" -}}
{{- $ := index . 0 -}}
{{- $secrets := list -}}
{{- range concat (($.Values.global).imagePullSecrets | default list) ($.Values.imagePullSecrets | default list) -}}
{{- $secrets = append $secrets (ternary (dict "name" .) . (kindIs "string" .)) -}}
{{- end -}}
serviceAccountName: {{ include "memring.fullname" $ | quote }}
automountServiceAccountToken: false
enableServiceLinks: false
{{- range $key, $value := set (pick (index . 1) "priorityClassName" "nodeSelector" "tolerations" "affinity") "imagePullSecrets" (uniq $secrets) }}
{{- with $value }}
{{ dict $key . | toYaml }}
{{- end }}
{{- end }}
{{- end -}}

{{/* Not empty on OpenShift, which assigns user and group ids and refuses others. */}}
{{- define "memring.openshift" -}}
{{- if or (.Values.openshift).enabled (.Capabilities.APIVersions.Has "security.openshift.io/v1") }}true{{ end -}}
{{- end -}}

{{/* A value as a flag takes it. Helm reads numbers as floats, and would print large ones with an exponent. */}}
{{- define "memring.text" -}}
{{- if kindIs "slice" . -}}{{ join "," . }}{{- else if kindIs "string" . -}}{{ . }}{{- else -}}{{ toJson . }}{{- end -}}
{{- end -}}

{{/* Takes (list $ FLAGS). As variables, the flags also reach "memring status" under kubectl exec. */}}
{{- define "memring.env" -}}
{{- $ := index . 0 -}}
{{- $flags := omit (deepCopy (index . 1)) "member" -}}
{{- $shared := merge (dict "log-format" $.Values.logFormat) (include "memring.placementFlags" $ | fromJson) (include "memring.sourceFlags" $ | fromJson) -}}
{{- if and $.Values.zones (get $flags "member-tls-ca") -}}
{{- $_ := set $shared "member-tls-name" (printf "%s.%s.svc" (include "memring.fullname" $) $.Release.Namespace) -}}
{{- end -}}
{{- range $flag, $value := merge $flags $shared }}
{{- if $value }}
- name: MEMRING_{{ $flag | upper | replace "-" "_" }}
  value: {{ include "memring.text" $value | replace "$" "$$" | quote }}
{{- end }}
{{- end }}
{{- if and (or $.Values.zones (contains "replicas" (get $flags "pools"))) (not (get $flags "zone")) }}
{{- /* Since 1.35, Kubernetes copies this label from the node when it schedules a pod. Before that it is empty. */}}
- name: MEMRING_ZONE
  valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
{{- end }}
{{- end -}}

{{/*
Takes (list $ USER OVERRIDES). The restricted Pod Security level, set on containers because the pod may not be ours.
*/}}
{{- define "memring.securityContextWith" -}}
{{- $context := dict "runAsNonRoot" true "allowPrivilegeEscalation" false "readOnlyRootFilesystem" true -}}
{{- $_ := merge $context (dict "capabilities" (dict "drop" (list "ALL")) "seccompProfile" (dict "type" "RuntimeDefault")) -}}
{{- if not (and (first .) (include "memring.openshift" (first .))) -}}
{{- $_ := merge $context (dict "runAsUser" (index . 1) "runAsGroup" (index . 1)) -}}
{{- end -}}
{{- range $key, $value := index . 2 -}}
{{- $_ := set $context $key $value -}}
{{- end -}}
securityContext:
  {{- toYaml $context | nindent 2 }}
{{- end -}}

{{/* For a container of your own chart. Takes its user id. */}}
{{- define "memring.securityContext" -}}
{{- include "memring.securityContextWith" (list nil . dict) -}}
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
