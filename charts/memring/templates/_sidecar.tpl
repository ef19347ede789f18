{{/*
The one definition of the sidecar, used by the admission policy, the webhook, the patch and the test.
In your own chart, with this one as a dependency, pass .Subcharts.memring to each of these three.
*/}}

{{/* An item for initContainers. Put it first. */}}
{{- define "memring.sidecar" -}}
{{- $memory := int .Values.proxy.memoryLimitMiB -}}
{{- $port := include "memring.adminPort" . -}}
{{- include "memring.checkSettings" (list . "proxy" .Values.proxy.settings $memory) -}}
{{- $flags := dict "admin" (printf "[::]:%s" $port) "memory-limit" (printf "%dMiB" $memory) "port-name" .Values.existingService.portName -}}
- name: memring
  {{- include "memring.image" . | nindent 2 }}
  restartPolicy: Always
  command: [memring, proxy]
  env:
    {{- include "memring.env" (list . (merge $flags (.Values.proxy.settings | default dict) (include "memring.proxyCredentials" . | fromJson).flags)) | trim | nindent 4 }}
    {{- with .Values.proxy.extraEnv }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  ports:
    - {name: memring-admin, containerPort: {{ $port }}}
  {{- /* There is no readiness probe: it would make the application unready with the cache. */}}
  startupProbe:
    httpGet: {path: /startupz, port: {{ $port }}}
    periodSeconds: 1
    failureThreshold: 60
  resources:
    {{- $derived := dict "requests" (dict "cpu" "20m" "memory" "24Mi") "limits" (dict "memory" (printf "%dMi" (add $memory (include "memring.besideCapMiB" .Values.proxy.settings)))) }}
    {{- .Values.proxy.resources | default $derived | toYaml | nindent 4 }}
  {{- include "memring.securityContextWith" (list . 65532 .Values.proxy.securityContext) | nindent 2 }}
  volumeMounts:
    - {name: memring-api-access, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
{{- end -}}

{{- define "memring.adminPort" -}}
{{- .Values.proxy.adminPort | default 11290 | int -}}
{{- end -}}

{{/* An item for volumes: a token for the sidecar alone, whatever automountServiceAccountToken says, and its Secrets. */}}
{{- define "memring.volume" -}}
{{- include "memring.volumeWith" (include "memring.proxyCredentials" . | fromJson).sources -}}
{{- end -}}

{{/* Takes a list of further sources. */}}
{{- define "memring.volumeWith" -}}
- name: memring-api-access
  projected:
    sources:
      - serviceAccountToken: {path: token}
      - configMap:
          name: kube-root-ca.crt
          items: [{key: ca.crt, path: ca.crt}]
      - downwardAPI:
          items: [{path: namespace, fieldRef: {fieldPath: metadata.namespace}}]
      {{- range . }}
      - {{ toJson . }}
      {{- end }}
{{- end -}}

{{/* The pod label by which the PodMonitor finds the sidecar. */}}
{{- define "memring.podLabels" -}}
memring/cache: {{ include "memring.fullname" . | quote }}
{{- end -}}

{{/*
The memory that a proxy with these flags may take beside its cap: 32 MiB, 16 MiB for each further thread, its near
cache, and for each client that it may have 3 KiB, or 16 KiB with TLS.
*/}}
{{- define "memring.besideCapMiB" -}}
{{- $flags := . | default dict -}}
{{- $threads := get $flags "threads" | default 1 | include "memring.text" | atoi | max 1 -}}
{{- $clients := get $flags "max-connections" | default 16384 | include "memring.text" | atoi -}}
{{- $kibibytes := mul $clients (ternary 3 16 (empty (get $flags "tls-listen"))) -}}
{{- add 32 (mul 16 (sub $threads 1)) (include "memring.nearCacheMiB" $flags) (div (add $kibibytes 1023) 1024) -}}
{{- end -}}

{{/* The memory that a proxy with these flags may take for its near cache, rounded up. */}}
{{- define "memring.nearCacheMiB" -}}
{{- $flags := . | default dict -}}
{{- $bytes := get $flags "near-cache-size" | default "16MiB" | include "memring.bytes" -}}
{{- if get $flags "near-cache" }}{{ div (add $bytes 1048575) 1048576 }}{{ else }}0{{ end -}}
{{- end -}}
