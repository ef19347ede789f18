# Generated from charts/memring by "make manifests". Do not edit.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: example
# Adds the memring sidecar to a workload, with "kubectl patch --patch-file" or kustomize.
spec:
  template:
    metadata:
      labels:
        memring/cache: "cache"
    spec:
      initContainers:
        - name: memring
          image: "memring:0.2.0"
          imagePullPolicy: IfNotPresent
          restartPolicy: Always
          command: [memring, proxy]
          env:
            - name: MEMRING_ADMIN
              value: "[::]:11290"
            - name: MEMRING_LOG_FORMAT
              value: "json"
            - name: MEMRING_MEMORY_LIMIT
              value: "64MiB"
            - name: MEMRING_PLACEMENT
              value: "memring"
            - name: MEMRING_SERVICE
              value: "cache/cache"
          ports:
            - {name: memring-admin, containerPort: 11290}
          startupProbe:
            httpGet: {path: /startupz, port: 11290}
            periodSeconds: 1
            failureThreshold: 60
          resources:
            limits:
              memory: 144Mi
            requests:
              cpu: 20m
              memory: 24Mi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop:
              - ALL
            readOnlyRootFilesystem: true
            runAsGroup: 65532
            runAsNonRoot: true
            runAsUser: 65532
            seccompProfile:
              type: RuntimeDefault
          volumeMounts:
            - {name: memring-api-access, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
      volumes:
        - name: memring-api-access
          projected:
            sources:
              - serviceAccountToken: {path: token}
              - configMap:
                  name: kube-root-ca.crt
                  items: [{key: ca.crt, path: ca.crt}]
              - downwardAPI:
                  items: [{path: namespace, fieldRef: {fieldPath: metadata.namespace}}]
