{{/* The members of a cache that the chart does not run, from proxy.settings.member, as a JSON list. */}}
{{- define "memring.oldMembers" -}}
{{- (.Values.proxy.settings).member | default list | include "memring.text" | splitList "," | compact | toJson -}}
{{- end -}}

{{/* Not empty while the keys of those members are moved into the chart's pods. */}}
{{- define "memring.isMoving" -}}
{{- $hasMembers := not (empty (.Values.proxy.settings).member) -}}
{{- if and $hasMembers (or .Values.existingService.name .Values.zones) -}}
{{- fail "proxy.settings.member names the members itself, so it goes with neither existingService.name nor zones" -}}
{{- end -}}
{{- if (.Values.move).enabled -}}
{{- if not (and $hasMembers .Values.memcached.enabled .Values.keeper.enabled) -}}
{{- fail "move.enabled needs proxy.settings.member, memcached.enabled and keeper.enabled. See docs/moving.md" -}}
{{- end -}}
{{- if (.Values.tls).enabled -}}
{{- fail "move.enabled cannot be used with tls.enabled: turn TLS on after the move. See docs/moving.md" -}}
{{- end -}}
true
{{- else if and $hasMembers .Values.memcached.enabled -}}
{{- fail "proxy.settings.member needs memcached.enabled=false, or move.enabled to move the keys into the chart's pods. See docs/moving.md" -}}
{{- end -}}
{{- end -}}

{{- define "memring.oldKeeperSelector" -}}
{{ include "memring.selector" . }}
app.kubernetes.io/component: old-keeper
{{- end -}}

{{/* The flags of the placement, as JSON. In a move the values describe the old cache, and the new one has memring's own. */}}
{{- define "memring.placementFlags" -}}
{{- $placement := .Values.placement -}}
{{- $flags := dict "virtual-nodes" $placement.virtualNodes -}}
{{- if and $placement.virtualNodes (ne $placement.scheme "memring") (not (include "memring.isMoving" .)) -}}
{{- fail "placement.virtualNodes needs placement.scheme=memring" -}}
{{- end -}}
{{- $prefix := ternary "" "old-" (empty (include "memring.isMoving" .)) -}}
{{- range $flag, $value := dict "placement" $placement.scheme "hash" $placement.hash "hash-tag" $placement.hashTag -}}
{{- $_ := set $flags (print $prefix $flag) $value -}}
{{- end -}}
{{- toJson $flags -}}
{{- end -}}

{{/* The flags that a move adds to every keeper, as JSON. */}}
{{- define "memring.moveFlags" -}}
{{- $flags := dict -}}
{{- if include "memring.isMoving" . -}}
{{- $initial := ternary .Values.autoscaling.minReplicas .Values.memcached.initialReplicas .Values.autoscaling.enabled -}}
{{- $_ := set $flags "min-new-members" (.Values.memcached.replicas | default $initial | default 1 | int) -}}
{{- end -}}
{{- toJson $flags -}}
{{- end -}}

{{/* Refuses an upgrade that would end a move before the chart's pods have the keys. */}}
{{- define "memring.checkMove" -}}
{{- $name := include "memring.fullname" . -}}
{{- if and .Release.IsUpgrade .Values.memcached.enabled (not (include "memring.isMoving" .)) -}}
{{- if lookup "apps/v1" "StatefulSet" .Release.Namespace (include "memring.oldKeepersName" .) -}}
{{- if not ((lookup "apps/v1" "StatefulSet" .Release.Namespace $name).status).readyReplicas -}}
{{- fail (printf "no pod of %s has its keys yet, so the move cannot end: keep move.enabled until they are ready. See docs/moving.md" $name) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{- define "memring.oldKeepersName" -}}
{{ include "memring.fullname" . | trunc 40 | trimSuffix "-" }}-old-keeper
{{- end -}}
