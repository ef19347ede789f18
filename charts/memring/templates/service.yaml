{{- if .Values.memcached.enabled }}
{{- range $pool := include "memring.pools" . | fromJsonArray }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "memring.metadataWith" (list $ (pick $pool "name")) | nindent 2 }}
spec:
  clusterIP: None
  {{- if get ($.Values.proxy.settings | default dict) "ip-family" }}
  {{- /* A Service lists only the addresses of the cluster's first family, unless it asks for both. */}}
  ipFamilyPolicy: PreferDualStack
  {{- end }}
  {{- if eq ($.Values.mesh | default "") "istio" }}
  {{- /* Istio uses mTLS only towards the addresses that are published, and a pod takes its keys before it is ready. */}}
  publishNotReadyAddresses: true
  {{- end }}
  selector:
    {{- toYaml $pool.selector | nindent 4 }}
  ports:
    - {name: memcache, port: 11211, appProtocol: tcp}
    {{- if include "memring.tlsStage" $ }}
    - {name: memcache-tls, port: 11212, appProtocol: tcp}
    {{- end }}
    {{- if $.Values.keeper.enabled }}
    - {name: handoff, port: 11292, appProtocol: tcp}
    {{- end }}
{{- end }}
{{- end }}
