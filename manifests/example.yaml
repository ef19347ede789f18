# An application that counts in the cache. kustomization.yaml adds the sidecar to it.
apiVersion: apps/v1
kind: Deployment
metadata: {name: example, namespace: shop}
spec:
  selector:
    matchLabels: {app: example}
  template:
    metadata:
      labels: {app: example}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: example
          image: docker.io/library/busybox:1.37
          command: [sh, -c]
          args:
            - |
              trap exit TERM
              while sleep 1; do
                echo "visits: $(printf 'add visits 0 0 1 noreply\r\n0\r\nincr visits 1\r\nquit\r\n' | nc 127.0.0.1 11211)"
              done
          resources:
            requests: {cpu: 10m, memory: 8Mi}
            limits: {memory: 32Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
