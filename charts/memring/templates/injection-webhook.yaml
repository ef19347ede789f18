{{- if eq (include "memring.injectionMethod" .) "webhook" }}
{{- $webhook := .Values.injection.webhook | default dict }}
{{- $name := printf "%s-webhook" (include "memring.fullname" .) }}
{{- $metadata := include "memring.metadataWith" (list . (dict "name" $name)) }}
{{- $port := $webhook.port | default 10250 | int }}
{{- $selector := include "memring.webhookSelector" . | fromYaml }}
{{- /*
The certificate is made once, and kept by every upgrade. Its CA's key is thrown away. A webhook that made its own would
need the right to change its configuration, and could then read and change every object of the cluster.
*/}}
{{- $secret := (lookup "v1" "Secret" .Release.Namespace $name).data }}
{{- if not $secret }}
{{- $ca := genCA "memring-webhook" 36500 }}
{{- $own := genSignedCert "memring-webhook" nil (list (printf "%s.%s.svc" $name .Release.Namespace)) 36500 $ca }}
{{- $secret = dict "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $own.Cert) "tls.key" (b64enc $own.Key) }}
{{- end }}
apiVersion: v1
kind: Secret
metadata:
  {{- $metadata | nindent 2 }}
type: kubernetes.io/tls
data:
  {{- toYaml $secret | nindent 2 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- $metadata | nindent 2 }}
spec:
  replicas: {{ $webhook.replicas | default 2 | int }}
  selector:
    matchLabels:
      {{- toYaml $selector | nindent 6 }}
  strategy:
    rollingUpdate: {maxSurge: 100%, maxUnavailable: 0}
  template:
    metadata:
      labels:
        {{- /* The API server is in no mesh. */}}
        {{- merge (dict "sidecar.istio.io/inject" "false" "istio.io/dataplane-mode" "none") $selector (.Values.commonLabels | default dict) | toYaml | nindent 8 }}
      annotations:
        linkerd.io/inject: disabled
    spec:
      {{- include "memring.podSpec" (list . $webhook) | nindent 6 }}
      {{- if $webhook.hostNetwork }}
      hostNetwork: true
      {{- end }}
      terminationGracePeriodSeconds: 10
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- toYaml $selector | nindent 14 }}
      containers:
        - name: webhook
          {{- include "memring.image" . | nindent 10 }}
          command: [memring, webhook]
          args:
            - --listen=[::]:{{ $port }}
            - --tls-cert=/memring/tls/tls.crt
            - --tls-key=/memring/tls/tls.key
            - --log-format={{ .Values.logFormat }}
          env:
            - name: MEMRING_SIDECAR
              value: {{ include "memring.injection" . | replace "$" "$$" | quote }}
          ports:
            - {name: https, containerPort: {{ $port }}}
          readinessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 1
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            {{- $webhook.resources | default (dict "requests" (dict "cpu" "10m" "memory" "16Mi") "limits" (dict "memory" "128Mi")) | toYaml | nindent 12 }}
          {{- include "memring.securityContextWith" (list . 65532 .Values.proxy.securityContext) | nindent 10 }}
          volumeMounts:
            - {name: tls, mountPath: /memring/tls, readOnly: true}
      volumes:
        - {name: tls, secret: {secretName: {{ $name | quote }}}}
---
apiVersion: v1
kind: Service
metadata:
  {{- $metadata | nindent 2 }}
spec:
  selector:
    {{- toYaml $selector | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- $metadata | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- toYaml $selector | nindent 6 }}
{{- if .Values.networkPolicy.enabled }}
---
{{- /* No selector can name the API server. The webhook tells a caller nothing but the sidecar's definition. */}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- $metadata | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- toYaml $selector | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: {{ $port }}}]
{{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  {{- include "memring.metadataWith" (list . (dict "name" (include "memring.globalName" .) "namespace" "")) | nindent 2 }}
webhooks:
  - name: {{ $name }}.{{ .Release.Namespace }}.svc
    admissionReviewVersions: [v1]
    sideEffects: None
    {{- /* A pod that ran without its sidecar would have no cache until somebody replaced it. */}}
    failurePolicy: Fail
    reinvocationPolicy: Never
    timeoutSeconds: 10
    clientConfig:
      service: {name: {{ $name | quote }}, namespace: {{ .Release.Namespace | quote }}, path: /inject}
      caBundle: {{ get $secret "ca.crt" }}
    {{- include "memring.injectionSelectors" . | nindent 4 }}
    rules:
      - {{ include "memring.podCreation" . }}
{{- end }}
