# Generated from charts/memring by "make manifests". Do not edit.
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: "cache"
  namespace: "cache"
  labels:
    app.kubernetes.io/instance: cache
    app.kubernetes.io/name: memring
    app.kubernetes.io/version: 0.2.0
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: memring
      app.kubernetes.io/instance: "cache"
      app.kubernetes.io/component: cache
  policyTypes: [Ingress]
  ingress:
    - ports: [{"port":11211}]
      from:
        - {namespaceSelector: {matchExpressions: [{key: kubernetes.io/metadata.name, operator: In, values: ["shop"]}]}}
        - {podSelector: {matchLabels: {"app.kubernetes.io/component":"test","app.kubernetes.io/instance":"cache","app.kubernetes.io/name":"memring"}}}
    - ports: [{"port":11211},{"port":11292}]
      from:
        - {podSelector: {"matchLabels":{"app.kubernetes.io/component":"cache","app.kubernetes.io/instance":"cache","app.kubernetes.io/name":"memring"}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: "cache"
  namespace: "cache"
  labels:
    app.kubernetes.io/instance: cache
    app.kubernetes.io/name: memring
    app.kubernetes.io/version: 0.2.0
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: memring
      app.kubernetes.io/instance: "cache"
      app.kubernetes.io/component: cache
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: "cache"
  namespace: "cache"
  labels:
    app.kubernetes.io/instance: cache
    app.kubernetes.io/name: memring
    app.kubernetes.io/version: 0.2.0
automountServiceAccountToken: false
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: "cache-sidecar"
  namespace: "cache"
  labels:
    app.kubernetes.io/instance: cache
    app.kubernetes.io/name: memring
    app.kubernetes.io/version: 0.2.0
data:
  patch: |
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
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: "memring.cache.cache"
  namespace: "cache"
  labels:
    app.kubernetes.io/instance: cache
    app.kubernetes.io/name: memring
    app.kubernetes.io/version: 0.2.0
rules:
  - {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: "memring.cache.cache"
  namespace: "cache"
  labels:
    app.kubernetes.io/instance: cache
    app.kubernetes.io/name: memring
    app.kubernetes.io/version: 0.2.0
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: memring.cache.cache}
subjects:
  - {kind: ServiceAccount, name: "cache", namespace: "cache"}
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:serviceaccounts:shop"}
---
apiVersion: v1
kind: Service
metadata:
  name: "cache"
  namespace: "cache"
  labels:
    app.kubernetes.io/instance: cache
    app.kubernetes.io/name: memring
    app.kubernetes.io/version: 0.2.0
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/component: cache
    app.kubernetes.io/instance: cache
    app.kubernetes.io/name: memring
  ports:
    - {name: memcache, port: 11211, appProtocol: tcp}
    - {name: handoff, port: 11292, appProtocol: tcp}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: "cache"
  namespace: "cache"
  labels:
    app.kubernetes.io/instance: cache
    app.kubernetes.io/name: memring
    app.kubernetes.io/version: 0.2.0
spec:
  replicas: 3
  serviceName: "cache"
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/component: cache
      app.kubernetes.io/instance: cache
      app.kubernetes.io/name: memring
  template:
    metadata:
      labels:
        app.kubernetes.io/component: cache
        app.kubernetes.io/instance: cache
        app.kubernetes.io/name: memring
      annotations:
        cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes: spool
    spec:
      serviceAccountName: "cache"
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 180
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/component: cache
              app.kubernetes.io/instance: cache
              app.kubernetes.io/name: memring
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/component: cache
              app.kubernetes.io/instance: cache
              app.kubernetes.io/name: memring
      containers:
        - name: memcached
          image: "docker.io/library/memcached:1.6.45"
          imagePullPolicy: IfNotPresent
          command: [memcached]
          args:
            - --memory-limit=256
            - --max-item-size=1m
            - --conn-limit=16384
            - --threads=4
          ports:
            - {name: memcache, containerPort: 11211}
          readinessProbe:
            tcpSocket: {port: 11211}
            periodSeconds: 2
            failureThreshold: 5
          livenessProbe:
            tcpSocket: {port: 11211}
            failureThreshold: 6
          lifecycle:
            preStop:
              httpGet: {path: /drained, port: 11291}
          resources:
            limits:
              memory: 484Mi
            requests:
              cpu: 100m
              memory: 407Mi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop:
              - ALL
            readOnlyRootFilesystem: true
            runAsGroup: 11211
            runAsNonRoot: true
            runAsUser: 11211
            seccompProfile:
              type: RuntimeDefault
        - name: keeper
          image: "memring:0.2.0"
          imagePullPolicy: IfNotPresent
          command: [memring, keeper]
          env:
            - name: MEMRING_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: MEMRING_ADMIN
              value: "[::]:11291"
            - name: MEMRING_DRAIN_TIMEOUT
              value: "180s"
            - name: MEMRING_HANDOFF_LISTEN
              value: "11292"
            - name: MEMRING_LOG_FORMAT
              value: "json"
            - name: MEMRING_PLACEMENT
              value: "memring"
            - name: MEMRING_PREEMPTION_TIMEOUT
              value: "15s"
            - name: MEMRING_SERVICE
              value: "cache/cache"
            - name: MEMRING_STAND_BY
              value: "true"
          ports:
            - {name: keeper-admin, containerPort: 11291}
            - {name: handoff, containerPort: 11292}
          readinessProbe:
            httpGet: {path: /readyz, port: 11291}
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 10
          livenessProbe:
            httpGet: {path: /healthz, port: 11291}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            limits:
              memory: 128Mi
            requests:
              cpu: 20m
              memory: 32Mi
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
            - {name: spool, mountPath: /tmp}
      volumes:
        - name: memring-api-access
          projected:
            sources:
            - serviceAccountToken:
                path: token
            - configMap:
                items:
                - key: ca.crt
                  path: ca.crt
                name: kube-root-ca.crt
            - downwardAPI:
                items:
                - fieldRef:
                    fieldPath: metadata.namespace
                  path: namespace
        - emptyDir: {}
          name: spool
