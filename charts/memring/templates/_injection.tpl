{{/* "policy" or "webhook", or empty without injection. */}}
{{- define "memring.injectionMethod" -}}
{{- if .Values.injection.enabled -}}
{{- $method := .Values.injection.method | default "auto" -}}
{{- $hasPolicy := semverCompare ">=1.36.0-0" .Capabilities.KubeVersion.Version -}}
{{- ternary (ternary "policy" "webhook" $hasPolicy) $method (eq $method "auto") -}}
{{- end -}}
{{- end -}}

{{/* The pods that ask for the sidecar, as a policy or a webhook selects them. */}}
{{- define "memring.injectionSelectors" -}}
namespaceSelector:
  matchExpressions:
    - {key: kubernetes.io/metadata.name, operator: In, values: {{ include "memring.clientNamespaces" . }}}
objectSelector:
  matchLabels:
    memring/inject: {{ .Release.Name | quote }}
{{- end -}}

{{- define "memring.podCreation" -}}
{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
{{- end -}}

{{- define "memring.webhookSelector" -}}
{{ include "memring.selector" . }}
app.kubernetes.io/component: webhook
{{- end -}}

{{/*
All that the policies and the webhook know of the sidecar, as JSON. "rules" has each annotation's pattern, and the
variable that it sets. "base" has the settings that others are worked out from, in the form of annotations.
*/}}
{{- define "memring.injection" -}}
{{- $table := include "memring.settingsTable" . | fromJson -}}
{{- $rules := dict -}}
{{- range $name, $setting := merge dict $table.flags $table.container -}}
{{- if not $setting.shared -}}
{{- $rule := get $table.types $setting.type | deepCopy -}}
{{- $_ := set $rule "variable" (ternary (printf "MEMRING_%s" (upper $name | replace "-" "_")) "" (hasKey $table.flags $name)) -}}
{{- $_ := set $rule "mayBeOff" ($setting.mayBeOff | default false) -}}
{{- if $setting.mayBeOff -}}
{{- $_ := set $rule "pattern" (printf "^off$|%s" $rule.pattern) -}}
{{- $_ := set $rule "expected" (printf "off, or %s" $rule.expected) -}}
{{- end -}}
{{- $_ := set $rules $name $rule -}}
{{- end -}}
{{- end -}}

{{- $settings := .Values.proxy.settings | default dict -}}
{{- $base := dict "threads" "1" "max-connections" "16384" "listen" "localhost:11211" "near-cache" "off" "bounded-load" "off" "near-cache-size" "16MiB" "max-value-size" "1KiB" -}}
{{- range $name, $_ := $base -}}
{{- with get $settings $name }}{{ $_ := set $base $name (include "memring.text" .) }}{{ end -}}
{{- end -}}
{{- range list "near-cache-size" "max-value-size" -}}
{{- $_ := set $base . (printf "%dKiB" (div (add (include "memring.bytes" (get $base .)) 1023) 1024)) -}}
{{- end -}}
{{- $_ := set $base "memory-limit" (printf "%dMiB" (int .Values.proxy.memoryLimitMiB)) -}}
{{- $_ := set $base "admin-port" (include "memring.adminPort" .) -}}

{{- $sidecar := include "memring.sidecar" . | fromYamlArray | first -}}
{{- $_ := merge $sidecar.resources (dict "requests" dict "limits" dict) -}}
{{- $definition := dict "sidecar" $sidecar "rules" $rules "base" $base "needs" $table.needs -}}
{{- $_ := set $definition "volume" (include "memring.volume" . | fromYamlArray | first) -}}
{{- /* The Cluster Autoscaler drains a node in spite of a volume that is in memory. */ -}}
{{- $_ := set $definition "socketVolume" (dict "name" "memring-socket" "emptyDir" (dict "medium" "Memory" "sizeLimit" "1Mi")) -}}
{{- $_ := set $definition "labels" (include "memring.podLabels" . | fromYaml) -}}
{{- $_ := set $definition "derivesLimit" (empty .Values.proxy.resources) -}}
{{- toJson $definition -}}
{{- end -}}

{{/*
Takes the definition above. The variables that both policies have: the pod's "annotations", the names of its "own" valid ones
and of the "invalid" ones, and for each name of "base" the "setting" that is in force.
*/}}
{{- define "memring.annotationVariables" -}}
{{- $patterns := dict -}}
{{- range $name, $rule := .rules }}{{ $_ := set $patterns (printf "memring/%s" $name) $rule.pattern }}{{ end -}}
{{- $settings := list -}}
{{- range $name, $value := .base -}}
{{- $key := printf "memring/%s" $name | toJson -}}
{{- $settings = append $settings (printf "%s: %s in variables.own ? string(variables.annotations[%s]) : %s" (toJson $name) $key $key (toJson $value)) -}}
{{- end -}}
- name: annotations
  expression: 'has(object.metadata.annotations) ? object.metadata.annotations : {}'
- name: patterns
  expression: {{ toJson $patterns | quote }}
- name: own
  expression: variables.annotations.filter(key, key in variables.patterns && variables.annotations[key].matches(variables.patterns[key]))
- name: invalid
  expression: variables.annotations.filter(key, key.startsWith("memring/") && !(key in variables.own))
- name: setting
  expression: {{ printf "{%s}" (join ", " $settings) | quote }}
{{- end -}}

{{/* Takes the name of a setting that is a size. It gives that in KiB, in CEL. */}}
{{- define "memring.celKibibytes" -}}
{{- $value := printf "variables.setting[%s]" (toJson .) -}}
(int({{ $value }}.replace("KiB", "").replace("MiB", "")) * ({{ $value }}.endsWith("MiB") ? 1024 : 1))
{{- end -}}
