{{- include "memring.checkMove" . }}
{{- if .Values.memcached.enabled }}
{{- include "memring.checkZones" . }}
{{- $memcached := .Values.memcached }}
{{- $pinned := not (kindIs "invalid" $memcached.replicas) }}
{{- if and $pinned .Values.autoscaling.enabled }}
{{- fail "memcached.replicas would fight autoscaling.enabled: set only one" }}
{{- end }}
{{- if gt (mul $memcached.maxItemSizeMiB 4) (int .Values.proxy.memoryLimitMiB) }}
{{- fail "proxy.memoryLimitMiB must be at least four times memcached.maxItemSizeMiB" }}
{{- end }}
{{- $podSecurity := $memcached.podSecurityContext | default dict | deepCopy }}
{{- $security := include "memring.memberSecurity" . | fromJson }}
{{- $volumes := concat $security.volumes ($memcached.extraVolumes | default list) }}
{{- $mounts := concat $security.mounts ($memcached.extraVolumeMounts | default list) }}
{{- $localVolumes := list }}
{{- if .Values.keeper.enabled }}
{{- $volumes = concat (include "memring.volumeWith" list | fromYamlArray) (list (dict "name" "spool" "emptyDir" dict)) $volumes }}
{{- $localVolumes = list "spool" }}
{{- end }}
{{- $requests := dict "cpu" "100m" }}
{{- $extstoreGiB := ternary (($memcached.extstore).sizeGiB | default 10 | int) 0 (($memcached.extstore).enabled | default false) }}
{{- if $extstoreGiB }}
{{- if and (gt (int $memcached.maxItemSizeMiB) 4) (not (contains "ext_wbuf_size" (toJson $memcached.extraArgs))) }}
{{- fail "with memcached.extstore, a maxItemSizeMiB above 4 needs as large an ext_wbuf_size in memcached.extraArgs" }}
{{- end }}
{{- $size := printf "%dGi" (add1 $extstoreGiB) }}
{{- $mounts = prepend $mounts (dict "name" "extstore" "mountPath" "/extstore") }}
{{- with $memcached.extstore.storageClassName }}
{{- /* memcached starts empty whatever the file holds, so the claim goes with the pod. */}}
{{- $claim := dict "storageClassName" . "accessModes" (list "ReadWriteOnce") "resources" (dict "requests" (dict "storage" $size)) }}
{{- $volumes = append $volumes (dict "name" "extstore" "ephemeral" (dict "volumeClaimTemplate" (dict "spec" $claim))) }}
{{- if not (include "memring.openshift" $) }}
{{- $_ := merge $podSecurity (dict "fsGroup" 11211) }}
{{- end }}
{{- else }}
{{- $volumes = append $volumes (dict "name" "extstore" "emptyDir" dict) }}
{{- $localVolumes = append $localVolumes "extstore" }}
{{- $_ := set $requests "ephemeral-storage" $size }}
{{- end }}
{{- end }}
{{- $annotations := include "memring.meshAnnotations" . | fromYaml }}
{{- with $localVolumes }}
{{- $_ := set $annotations "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes" (join "," .) }}
{{- end }}
{{- range $pool := include "memring.pools" . | fromJsonArray }}
{{- $zone := dict }}
{{- $own := include "memring.stages" (list $ $pool.name) | fromJson }}
{{- with $pool.zone }}
{{- $zone = dict "memring/zone" . }}
{{- $_ := merge $own (dict "memring/replica-of" (include "memring.fullname" $) "memring/standby" (toString $pool.standby)) }}
{{- end }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "memring.metadataWith" (list $ (dict "name" $pool.name "labels" $zone "annotations" $own)) | nindent 2 }}
spec:
  {{- if $pinned }}
  replicas: {{ int $memcached.replicas }}
  {{- else if not (kindIs "invalid" $memcached.initialReplicas) }}
  {{- /* Stating the live count conflicts with nobody. Leaving the field out would have Helm reset it to one. */}}
  {{- $initial := ternary $.Values.autoscaling.minReplicas $memcached.initialReplicas $.Values.autoscaling.enabled }}
  replicas: {{ lookup "apps/v1" "StatefulSet" $.Release.Namespace $pool.name | dig "spec" "replicas" $initial | int }}
  {{- end }}
  serviceName: {{ $pool.name | quote }}
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- toYaml $pool.selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (deepCopy $pool.selector) $zone $memcached.podLabels ($.Values.commonLabels | default dict) | toYaml | nindent 8 }}
      {{- with merge dict ($memcached.podAnnotations | default dict) $annotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "memring.podSpec" (list $ (include "memring.placementOf" (list $ $pool) | fromJson)) | nindent 6 }}
      terminationGracePeriodSeconds: {{ int $memcached.terminationGracePeriodSeconds }}
      {{- with $podSecurity }}
      securityContext:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      topologySpreadConstraints:
        {{- with $memcached.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- toYaml $pool.selector | nindent 14 }}
        {{- end }}
        {{- end }}
      {{- with $memcached.extraInitContainers }}
      initContainers:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      containers:
        - name: memcached
          {{- include "memring.imageOf" (list $ $memcached.image) | nindent 10 }}
          command: [memcached]
          args:
            - --memory-limit={{ int $memcached.memoryMiB }}
            - --max-item-size={{ int $memcached.maxItemSizeMiB }}m
            - --conn-limit={{ int $memcached.maxConnections }}
            - --threads={{ int $memcached.threads }}
            {{- with $extstoreGiB }}
            - --extended=ext_path=/extstore/data:{{ . }}G
            {{- end }}
            {{- range concat $security.args ($memcached.extraArgs | default list) }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: memcache, containerPort: 11211}
            {{- if include "memring.tlsStage" $ }}
            - {name: memcache-tls, containerPort: 11212}
            {{- end }}
          readinessProbe:
            tcpSocket: {port: 11211}
            periodSeconds: 2
            failureThreshold: 5
          livenessProbe:
            tcpSocket: {port: 11211}
            failureThreshold: 6
          lifecycle:
            preStop:
              {{- if $.Values.keeper.enabled }}
              httpGet: {path: /drained, port: 11291}
              {{- else }}
              sleep: {seconds: {{ int $memcached.preStopSeconds }}}
              {{- end }}
          resources:
            {{- /* -m covers items only. The hash table, connections and each slab class's first page come on top. */}}
            {{- $_ := set $requests "memory" (printf "%dMi" (add (div (mul $memcached.memoryMiB 6) 5) 100)) }}
            {{- /* Every sidecar connects to every member, so all members would reach a limit that left this out together. */}}
            {{- $tlsConnectionKiB := 40 }}
            {{- $tlsMiB := ternary 0 (div (mul $memcached.maxConnections $tlsConnectionKiB) 1024) (empty (include "memring.tlsStage" $)) }}
            {{- $limits := dict "memory" (printf "%dMi" (add (div (mul $memcached.memoryMiB 3) 2) 100 $tlsMiB)) }}
            {{- merge (deepCopy $memcached.resources) (dict "requests" $requests "limits" $limits) | toYaml | nindent 12 }}
          {{- include "memring.securityContextWith" (list $ 11211 $memcached.securityContext) | nindent 10 }}
          {{- range $key, $value := dict "env" $memcached.extraEnv "volumeMounts" $mounts }}
          {{- with $value }}
          {{- dict $key . | toYaml | nindent 10 }}
          {{- end }}
          {{- end }}
        {{- if $.Values.keeper.enabled }}
        {{- $flags := dict "zone" $pool.zone "drain-timeout" (printf "%ds" (int $memcached.terminationGracePeriodSeconds)) }}
        {{- $_ := set $flags "preemption-timeout" (printf "%ds" ($.Values.keeper.preemptionSeconds | default 15 | int)) }}
        {{- $name := dict "name" "MEMRING_NAME" "valueFrom" (dict "fieldRef" (dict "fieldPath" "metadata.name")) }}
        {{- $keeperMounts := concat $security.mounts ($.Values.keeper.extraVolumeMounts | default list) }}
        {{- /* Ready means warm, which holds a rolling restart back. */}}
        {{- include "memring.keeper" (list $ (dict "env" (list $name) "flags" (merge $flags $security.flags) "mounts" $keeperMounts "ready" "/readyz")) | nindent 8 }}
        {{- end }}
        {{- with $memcached.extraContainers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with $volumes }}
      volumes:
        {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
{{- end }}
