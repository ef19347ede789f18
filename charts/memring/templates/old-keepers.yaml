{{- /* A keeper for each member of the old cache. A StatefulSet never runs two pods for the same one. */}}
{{- if include "memring.isMoving" . }}
{{- $name := include "memring.oldKeepersName" . }}
{{- $metadata := include "memring.metadataWith" (list . (dict "name" $name)) }}
{{- $members := include "memring.oldMembers" . | fromJsonArray }}
{{- $selector := include "memring.oldKeeperSelector" . | fromYaml }}
{{- $security := include "memring.memberSecurity" . | fromJson }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $metadata | nindent 2 }}
data:
  {{- range $index, $member := $members }}
  {{- $address := regexReplaceAll "^.*=(.+?:[0-9]+)(:[0-9]+)?$" $member "${1}" }}
  {{ $name }}-{{ $index }}: {{ dict "name" (regexReplaceAll "=[^=]*$" $member "") "memcached" $address | toJson | quote }}
  {{- end }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- $metadata | nindent 2 }}
spec:
  replicas: {{ len $members }}
  serviceName: {{ quote $name }}
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- toYaml $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge dict $selector (.Values.commonLabels | default dict) | toYaml | nindent 8 }}
      annotations:
        {{- set (include "memring.meshAnnotations" . | fromYaml) "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes" "spool" | toYaml | nindent 8 }}
    spec:
      {{- include "memring.podSpec" (list . (pick .Values.memcached "priorityClassName" "nodeSelector" "tolerations")) | nindent 6 }}
      {{- /* When the move is undone, these keepers stay until the chart's pods have handed the keys back. */}}
      {{- $grace := add .Values.memcached.terminationGracePeriodSeconds 20 }}
      terminationGracePeriodSeconds: {{ add $grace 10 }}
      containers:
        {{- $flags := set $security.flags "drain-timeout" (printf "%ds" $grace) }}
        {{- $pod := dict "name" "POD_NAME" "valueFrom" (dict "fieldRef" (dict "fieldPath" "metadata.name")) }}
        {{- $config := dict "name" "MEMRING_CONFIG" "value" "/memring/members/$(POD_NAME)" }}
        {{- $mounts := append $security.mounts (dict "name" "members" "mountPath" "/memring/members" "readOnly" true) }}
        {{- /* Its member has no keys once they have moved, so readiness cannot mean warm. */}}
        {{- include "memring.keeper" (list . (dict "env" (list $pod $config) "flags" $flags "mounts" $mounts "ready" "/healthz")) | nindent 8 }}
      volumes:
        {{- include "memring.volumeWith" list | nindent 8 }}
        - {name: spool, emptyDir: {}}
        - {name: members, configMap: {name: {{ quote $name }}}}
        {{- range $security.volumes }}
        - {{ toJson . }}
        {{- end }}
{{- end }}
