{{- if (.Values.nodeProxy).enabled }}
{{- $proxy := .Values.nodeProxy }}
{{- $metadata := include "memring.metadataWith" (list . (dict "name" (printf "%s-proxy" (include "memring.fullname" .)))) }}
{{- $memory := $proxy.memoryLimitMiB | default 256 | int }}
{{- $delay := $proxy.shutdownDelaySeconds | default 15 | int }}
{{- if and .Values.memcached.enabled (gt (mul .Values.memcached.maxItemSizeMiB 4) $memory) }}
{{- fail "nodeProxy.memoryLimitMiB must be at least four times memcached.maxItemSizeMiB" }}
{{- end }}
{{- if ($proxy.settings).member }}
{{- fail "nodeProxy.settings.member would make two caches of one: set proxy.settings.member" }}
{{- end }}
{{- $files := dict "tlsSecret" (dict "tls-cert" "tls.crt" "tls-key" "tls.key") "authSecret" (dict "auth-file" "users") }}
{{- if $proxy.clientCertificates }}
{{- $_ := set $files.tlsSecret "tls-client-ca" "ca.crt" }}
{{- $_ := required "nodeProxy.clientCertificates needs nodeProxy.tlsSecret" $proxy.tlsSecret }}
{{- end }}
{{- $own := include "memring.mounted" (list $proxy $files "listener") | fromJson }}
{{- if $proxy.tlsSecret }}
{{- $_ := merge $own.flags (dict "tls-listen" "[::]:11211" "listen" "localhost:11212") }}
{{- end }}
{{- $pools := include "memring.proxyCredentials" . | fromJson }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- $metadata | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "memring.nodeProxySelector" . | nindent 6 }}
  {{- /* A node's old proxy is stopped only when its new one has been in the Service for a while. */}}
  minReadySeconds: 5
  updateStrategy:
    rollingUpdate: {maxSurge: 10%, maxUnavailable: 0}
  template:
    metadata:
      labels:
        {{- merge (include "memring.nodeProxySelector" . | fromYaml) ($proxy.podLabels | default dict) (.Values.commonLabels | default dict) | toYaml | nindent 8 }}
      {{- with merge dict ($proxy.podAnnotations | default dict) (include "memring.meshAnnotations" . | fromYaml) }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "memring.podSpec" (list . (set (deepCopy $proxy) "tolerations" ($proxy.tolerations | default (list (dict "operator" "Exists"))))) | nindent 6 }}
      terminationGracePeriodSeconds: {{ add $delay 10 }}
      containers:
        - name: memring
          {{- include "memring.image" . | nindent 10 }}
          command: [memring, proxy]
          env:
            {{- $flags := mergeOverwrite (.Values.proxy.settings | default dict | deepCopy) ($proxy.settings | default dict) }}
            {{- include "memring.checkSettings" (list . "nodeProxy" $flags $memory) }}
            {{- $_ := mergeOverwrite $flags (dict "listen" "[::]:11211" "admin" "[::]:11290" "port-name" .Values.existingService.portName) }}
            {{- $_ := mergeOverwrite $flags (dict "memory-limit" (printf "%dMiB" $memory) "shutdown-delay" (printf "%ds" $delay)) }}
            {{- include "memring.env" (list . (merge (mergeOverwrite $flags $own.flags) $pools.flags)) | trim | nindent 12 }}
            {{- with .Values.proxy.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: memcache, containerPort: 11211}
            - {name: memring-admin, containerPort: 11290}
          readinessProbe:
            httpGet: {path: /readyz, port: 11290}
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 10
          livenessProbe:
            httpGet: {path: /healthz, port: 11290}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            {{- $derived := dict "requests" (dict "cpu" "100m" "memory" "64Mi") "limits" (dict "memory" (printf "%dMi" (add $memory (include "memring.besideCapMiB" $flags)))) }}
            {{- $proxy.resources | default $derived | toYaml | nindent 12 }}
          {{- include "memring.securityContextWith" (list . 65532 .Values.proxy.securityContext) | nindent 10 }}
          volumeMounts:
            - {name: memring-api-access, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
      volumes:
        {{- include "memring.volumeWith" (concat $pools.sources $own.sources) | nindent 8 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- $metadata | nindent 2 }}
spec:
  internalTrafficPolicy: Local
  selector:
    {{- include "memring.nodeProxySelector" . | nindent 4 }}
  ports:
    - {name: memcache, port: 11211, appProtocol: tcp}
{{- end }}
