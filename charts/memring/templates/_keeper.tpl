{{/*
Takes (list $ OPTIONS): the keeper's container. The options are its first variables as "env", further "flags", further
"mounts", and the route that shows it to be "ready".
*/}}
{{- define "memring.keeper" -}}
{{- $ := first . -}}
{{- $options := last . -}}
{{- $flags := dict "admin" "[::]:11291" "handoff-listen" "11292" "stand-by" true "copy-rate" $.Values.keeper.copyRate -}}
{{- $_ := merge $flags $options.flags (include "memring.moveFlags" $ | fromJson) (pick ($.Values.proxy.settings | default dict) "ip-family") -}}
- name: keeper
  {{- include "memring.image" $ | nindent 2 }}
  command: [memring, keeper]
  env:
    {{- toYaml $options.env | nindent 4 }}
    {{- include "memring.env" (list $ $flags) | trim | nindent 4 }}
    {{- with $.Values.keeper.extraEnv }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  ports:
    - {name: keeper-admin, containerPort: 11291}
    - {name: handoff, containerPort: 11292}
  readinessProbe:
    httpGet: {path: {{ $options.ready }}, port: 11291}
    periodSeconds: 1
    timeoutSeconds: 3
    failureThreshold: 10
  livenessProbe:
    httpGet: {path: /healthz, port: 11291}
    timeoutSeconds: 5
    failureThreshold: 6
  resources:
    {{- /* A keeper holds up to three of the largest items as it takes keys, and two as it gives them. */}}
    {{- $resources := deepCopy ($.Values.keeper.resources | default dict) }}
    {{- if eq (toString ($resources.limits).memory) "128Mi" }}
    {{- $_ := set $resources.limits "memory" (printf "%dMi" (max 128 (add 48 (mul 5 $.Values.memcached.maxItemSizeMiB)))) }}
    {{- end }}
    {{- toYaml $resources | nindent 4 }}
  {{- include "memring.securityContextWith" (list $ 65532 $.Values.keeper.securityContext) | nindent 2 }}
  volumeMounts:
    - {name: memring-api-access, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
    - {name: spool, mountPath: /tmp}
    {{- with $options.mounts }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end -}}
