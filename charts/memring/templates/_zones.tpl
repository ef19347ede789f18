{{/*
The cache's pools as a JSON list: one, or one for each zone. Each has the "name" of its StatefulSet and Service, and the
"selector" of its pods. A replica also has its "zone", and may be a "standby".
*/}}
{{- define "memring.pools" -}}
{{- $name := include "memring.fullname" . -}}
{{- $options := .Values.replication | default dict -}}
{{- $zones := .Values.zones | default list -}}
{{- $standbys := $options.standbyZones | default list -}}
{{- $original := dict "name" $name "selector" (include "memring.cacheSelector" . | fromYaml) -}}
{{- $pools := list -}}
{{- if and $zones (not (and .Values.memcached.enabled .Values.keeper.enabled)) -}}
{{- fail "zones needs memcached.enabled and keeper.enabled" -}}
{{- end -}}
{{- range concat $standbys (list $options.originalZone | compact) -}}
{{- if not (has . $zones) }}{{ fail (printf "replication names the zone %q, which is not in zones" .) }}{{ end -}}
{{- end -}}
{{- if and $zones (eq (len $zones) (len $standbys)) }}{{ fail "replication.standbyZones leaves no zone to read from" }}{{ end -}}
{{- range $zones -}}
{{- /* The original selector cannot be changed, so the other zones' pods must not match it. */ -}}
{{- $selector := merge (dict "app.kubernetes.io/component" "replica" "memring/zone" .) $original.selector -}}
{{- $pool := ternary $original (dict "name" (printf "%s-%s" $name (lower . | replace "." "-" | replace "_" "-")) "selector" $selector) (eq . ($options.originalZone | default "")) -}}
{{- if gt (len $pool.name) 52 }}{{ fail (printf "%s is longer than the 52 characters that a StatefulSet's name may have: set fullnameOverride" $pool.name) }}{{ end -}}
{{- $pools = append $pools (merge (dict "zone" . "standby" (has . $standbys)) $pool) -}}
{{- end -}}
{{- $pools | default (list $original) | toJson -}}
{{- end -}}

{{/* A label selector for the pods of all pools. */}}
{{- define "memring.membersSelector" -}}
{{- if .Values.zones -}}
matchLabels:
  {{- include "memring.selector" . | nindent 2 }}
matchExpressions:
  - {key: app.kubernetes.io/component, operator: In, values: [cache, replica]}
{{- else -}}
matchLabels:
  {{- include "memring.cacheSelector" . | nindent 2 }}
{{- end -}}
{{- end -}}

{{/* The flags that name the members, as JSON. All zones share one certificate, which has the cache's own name. */}}
{{- define "memring.sourceFlags" -}}
{{- $replicas := list -}}
{{- range ternary (include "memring.pools" . | fromJsonArray) list (not (empty .Values.zones)) -}}
{{- $replicas = append $replicas (dict "zone" .zone "service" (printf "%s/%s" $.Release.Namespace .name) "standby" .standby) -}}
{{- end -}}
{{- $service := include "memring.service" . -}}
{{- $members := include "memring.oldMembers" . | fromJsonArray -}}
{{- if include "memring.isMoving" . -}}
{{- dict "service" $service "old-member" $members | toJson -}}
{{- else if $members -}}
{{- dict "member" $members | toJson -}}
{{- else if $replicas -}}
{{- dict "replicas" (toJson $replicas) | toJson -}}
{{- else -}}
{{- dict "service" $service | toJson -}}
{{- end -}}
{{- end -}}

{{/*
Takes (list $ POOL): the scheduling rules of its pods. They are kept in their zone, or else off the other replicas' nodes.
*/}}
{{- define "memring.placementOf" -}}
{{- $ := first . -}}
{{- $pool := last . -}}
{{- $spec := pick $.Values.memcached "priorityClassName" "nodeSelector" "tolerations" "affinity" | deepCopy -}}
{{- if and $pool.zone (dig "pinned" true ($.Values.replication | default dict)) -}}
{{- $_ := set $spec "nodeSelector" (merge (dict "topology.kubernetes.io/zone" $pool.zone) ($spec.nodeSelector | default dict)) -}}
{{- else if and $pool.zone (not ($spec.affinity).podAntiAffinity) -}}
{{- $others := list (dict "key" "memring/zone" "operator" "Exists") (dict "key" "memring/zone" "operator" "NotIn" "values" (list $pool.zone)) -}}
{{- $term := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" (dict "matchLabels" (include "memring.selector" $ | fromYaml) "matchExpressions" $others) -}}
{{- $_ := set $spec "affinity" (merge (dict "podAntiAffinity" (dict "requiredDuringSchedulingIgnoredDuringExecution" (list $term))) ($spec.affinity | default dict)) -}}
{{- end -}}
{{- toJson $spec -}}
{{- end -}}

{{/*
Refuses an upgrade that adds or removes a zone which is not a standby. Sidecars that have not restarted yet would not
write to it, or not to the others.
*/}}
{{- define "memring.checkZones" -}}
{{- $name := include "memring.fullname" . -}}
{{- $pools := include "memring.pools" . | fromJsonArray -}}
{{- $live := dict -}}
{{- if and .Release.IsUpgrade (or .Values.zones (not (lookup "apps/v1" "StatefulSet" .Release.Namespace $name))) -}}
{{- range (lookup "apps/v1" "StatefulSet" .Release.Namespace "").items -}}
{{- $annotations := .metadata.annotations | default dict -}}
{{- if and (dig "status" "replicas" 0 .) (has $name (list .metadata.name (get $annotations "memring/replica-of"))) -}}
{{- $_ := set $live .metadata.name (get $annotations "memring/standby") -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- $left := deepCopy $live -}}
{{- range $pools -}}
{{- if and $live (not (hasKey $live .name)) (not .standby) -}}
{{- fail (printf "%s is new to a running cache, so its zone must first be in replication.standbyZones. An unreplicated cache also needs replication.originalZone. See docs/replicas.md" .name) -}}
{{- end -}}
{{- $_ := unset $left .name -}}
{{- end -}}
{{- range $set, $isStandby := $left -}}
{{- if ne $isStandby "true" -}}
{{- fail (printf "%s is in use, so its zone must be in replication.standbyZones before it is removed. See docs/replicas.md" $set) -}}
{{- end -}}
{{- end -}}
{{- end -}}
