apiVersion: apps/v1
kind: Deployment
metadata: {name: own}
spec:
  selector:
    matchLabels: {app: own}
  template:
    metadata:
      labels:
        app: own
        {{- include "memring.podLabels" .Subcharts.memring | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 1
      initContainers:
        {{- include "memring.sidecar" .Subcharts.memring | nindent 8 }}
      volumes:
        {{- include "memring.volume" .Subcharts.memring | nindent 8 }}
      containers:
        - name: app
          image: e2e-app:e2e
          args: [stay]
          {{- include "memring.securityContext" 65532 | nindent 10 }}
