- name: the defaults, rendered without a cluster as Argo CD does
  values: {}
  renders:
    StatefulSet/cache/spec/replicas: 3
    StatefulSet/cache/spec/template/metadata/annotations: {cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes: spool}
    StatefulSet/cache/spec/template/spec/containers/keeper/env/MEMRING_PREEMPTION_TIMEOUT/value: 15s
    Service/cache/spec/ports/handoff: {name: handoff, port: 11292, appProtocol: tcp}
    Service/cache/spec/publishNotReadyAddresses: null

- name: maps that are left empty
  values: {memcached: {podAnnotations: null}, proxy: {settings: null}, nodeProxy: {enabled: true}}
  renders:
    StatefulSet/cache/spec/template/metadata/annotations/cluster-autoscaler.kubernetes.io~1safe-to-evict-local-volumes: spool

- name: a registry replaces another or goes in front, and a digest follows the tag
  values:
    global: {imageRegistry: "mirror.example.com:5000/", imagePullSecrets: [a, {name: b}]}
    imagePullSecrets: [{name: b}, {name: c}]
    image: {repository: registry.example.com/team/memring, tag: v2, digest: "sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"}
    memcached: {image: {repository: library/memcached, tag: "1.6", digest: "sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"}}
  renders:
    StatefulSet/cache/spec/template/spec/containers/memcached/image: mirror.example.com:5000/library/memcached:1.6@sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
    StatefulSet/cache/spec/template/spec/containers/keeper/image: &image mirror.example.com:5000/team/memring:v2@sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
    Pod/cache-check/spec/initContainers/memring/image: *image
    StatefulSet/cache/spec/template/spec/imagePullSecrets: &secrets [{name: a}, {name: b}, {name: c}]
    Pod/cache-check/spec/imagePullSecrets: *secrets

- name: common labels reach the pods, and cannot replace the chart's
  values:
    commonLabels: {team: shop, app.kubernetes.io/name: other}
    commonAnnotations: {note: hello}
  renders:
    StatefulSet/cache/spec/template/metadata/labels/team: shop
    StatefulSet/cache/spec/template/metadata/labels/app.kubernetes.io~1name: memring
    Service/cache/metadata/annotations: {note: hello}

- name: OpenShift chooses the ids
  values:
    openshift: {enabled: true}
    memcached: {extstore: {enabled: true, storageClassName: fast}}
  renders:
    StatefulSet/cache/spec/template/spec/securityContext: null
    StatefulSet/cache/spec/template/spec/containers/memcached/securityContext: &restricted
      runAsNonRoot: true
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      capabilities: {drop: [ALL]}
      seccompProfile: {type: RuntimeDefault}
    StatefulSet/cache/spec/template/spec/containers/keeper/securityContext: *restricted
    Pod/cache-check/spec/initContainers/memring/securityContext: *restricted

- name: security contexts are overridden field by field
  values:
    proxy: {securityContext: {runAsUser: 1000660000}}
    keeper: {securityContext: {readOnlyRootFilesystem: false}}
    memcached: {securityContext: {capabilities: {add: [IPC_LOCK]}}, podSecurityContext: {supplementalGroups: [7]}}
  renders:
    Pod/cache-check/spec/initContainers/memring/securityContext/runAsUser: 1000660000
    StatefulSet/cache/spec/template/spec/containers/keeper/securityContext/readOnlyRootFilesystem: false
    StatefulSet/cache/spec/template/spec/containers/keeper/securityContext/runAsUser: 65532
    StatefulSet/cache/spec/template/spec/containers/memcached/securityContext/capabilities: {add: [IPC_LOCK]}
    StatefulSet/cache/spec/template/spec/securityContext: {supplementalGroups: [7]}

- name: extra containers, volumes and variables
  values:
    proxy: {extraEnv: [{name: A, value: "1"}]}
    keeper: {extraEnv: [{name: B, value: "2"}], extraVolumeMounts: [{name: own, mountPath: /k}], preemptionSeconds: 25}
    memcached:
      extraEnv: [{name: C, value: "3"}]
      extraVolumeMounts: [{name: own, mountPath: /m}]
      extraVolumes: [{name: own, secret: {secretName: s}}]
      extraContainers: [{name: beside, image: b}]
      extraInitContainers: [{name: before, image: i}]
  renders:
    Pod/cache-check/spec/initContainers/memring/env/A/value: "1"
    StatefulSet/cache/spec/template/spec/containers/keeper/env/B/value: "2"
    StatefulSet/cache/spec/template/spec/containers/keeper/env/MEMRING_PREEMPTION_TIMEOUT/value: 25s
    StatefulSet/cache/spec/template/spec/containers/keeper/volumeMounts/own/mountPath: /k
    StatefulSet/cache/spec/template/spec/containers/memcached/env/C/value: "3"
    StatefulSet/cache/spec/template/spec/containers/memcached/volumeMounts/own/mountPath: /m
    StatefulSet/cache/spec/template/spec/volumes/own/secret/secretName: s
    StatefulSet/cache/spec/template/spec/containers/beside/image: b
    StatefulSet/cache/spec/template/spec/initContainers/before/image: i

- name: extstore on the node's disk, without keepers
  values:
    keeper: {enabled: false}
    memcached: {extstore: {enabled: true, sizeGiB: 20}}
  renders:
    StatefulSet/cache/spec/template/spec/containers/memcached/args/4: --extended=ext_path=/extstore/data:20G
    StatefulSet/cache/spec/template/spec/containers/memcached/volumeMounts: [{name: extstore, mountPath: /extstore}]
    StatefulSet/cache/spec/template/spec/containers/memcached/resources/requests/ephemeral-storage: 21Gi
    StatefulSet/cache/spec/template/spec/volumes: [{name: extstore, emptyDir: {}}]
    StatefulSet/cache/spec/template/metadata/annotations: {cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes: extstore}

- name: extstore on a volume
  values:
    memcached: {extstore: {enabled: true, storageClassName: fast}}
  renders:
    StatefulSet/cache/spec/template/spec/volumes/extstore/ephemeral/volumeClaimTemplate/spec:
      {storageClassName: fast, accessModes: [ReadWriteOnce], resources: {requests: {storage: 11Gi}}}
    StatefulSet/cache/spec/template/spec/securityContext: {fsGroup: 11211}

- name: the HPA goes by cores, and shrinks slowly
  values: {autoscaling: {enabled: true}}
  renders:
    HorizontalPodAutoscaler/cache/spec/metrics/0/containerResource/target: {type: AverageValue, averageValue: 500m}
    HorizontalPodAutoscaler/cache/spec/behavior/scaleDown:
      {stabilizationWindowSeconds: 3600, policies: [{type: Pods, value: 1, periodSeconds: 1800}]}

- name: with evictions it never shrinks
  values: {autoscaling: {enabled: true, targetCPU: 2, targetEvictionsPerSecond: 0.5, behavior: {scaleUp: {selectPolicy: Min}}}}
  renders:
    HorizontalPodAutoscaler/cache/spec/metrics/0/containerResource/target/averageValue: "2"
    HorizontalPodAutoscaler/cache/spec/metrics/1/pods/target: {type: AverageValue, averageValue: "0.5"}
    HorizontalPodAutoscaler/cache/spec/behavior: {scaleUp: {selectPolicy: Min}, scaleDown: {selectPolicy: Disabled}}

- name: a percentage still works
  values: {autoscaling: {enabled: true, targetCPUUtilizationPercentage: 70}}
  renders:
    HorizontalPodAutoscaler/cache/spec/metrics/0/containerResource/target: {type: Utilization, averageUtilization: 70}

- name: the node proxy's defaults
  values: {nodeProxy: {enabled: true}, podMonitor: {enabled: true}, clientNamespaces: [shop]}
  renders:
    DaemonSet/cache-proxy/spec/updateStrategy/rollingUpdate/maxUnavailable: 0
    DaemonSet/cache-proxy/spec/template/spec/tolerations: [{operator: Exists}]
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_LISTEN/value: "[::]:11211"
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/resources/limits/memory: 336Mi
    Service/cache-proxy/spec/internalTrafficPolicy: Local
    NetworkPolicy/cache-proxy/spec/ingress/0/from/0/namespaceSelector/matchExpressions/0/values: [shop]
    NetworkPolicy/cache/spec/ingress/0/from/2/podSelector/matchLabels/app.kubernetes.io~1component: proxy
    PodMonitor/cache-node-proxies/spec/podMetricsEndpoints/0/port: memring-admin

- name: a near cache adds to the memory limits
  values:
    proxy: {settings: {near-cache: 1s, near-cache-prefix: ["a:", "b:"], near-cache-cas: true}}
    nodeProxy: {enabled: true, settings: {near-cache-size: 1GiB}}
  renders:
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_NEAR_CACHE_PREFIX/value: "a:,b:"
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_NEAR_CACHE_CAS/value: "true"
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/resources/limits/memory: 1360Mi

- name: clients and threads add to the memory limits
  values:
    nodeProxy: {enabled: true, settings: {max-connections: 1048576, threads: "3"}}
  renders:
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/resources/limits/memory: 3392Mi

- name: clients with TLS add more
  values: {nodeProxy: {enabled: true, tlsSecret: listener}}
  renders:
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/resources/limits/memory: 544Mi

- name: the keeper's usual limit holds items of 16 MiB
  values: {memcached: {maxItemSizeMiB: 16}}
  renders:
    StatefulSet/cache/spec/template/spec/containers/keeper/resources/limits/memory: 128Mi

- name: larger items raise it
  values: {memcached: {maxItemSizeMiB: 64}, proxy: {memoryLimitMiB: 256}}
  renders:
    StatefulSet/cache/spec/template/spec/containers/keeper/resources/limits/memory: 368Mi

- name: a limit of one's own for the keeper stays
  values: {memcached: {maxItemSizeMiB: 64}, proxy: {memoryLimitMiB: 256}, keeper: {resources: {limits: {memory: 200Mi}}}}
  renders:
    StatefulSet/cache/spec/template/spec/containers/keeper/resources/limits/memory: 200Mi

- name: the node proxy's values
  values:
    proxy: {settings: {timeout: 250ms, read-errors: true}}
    nodeProxy:
      enabled: true
      memoryLimitMiB: 512
      settings: {threads: 2, read-errors: false}
      resources: {limits: {memory: 1Gi}}
      shutdownDelaySeconds: 40
      podAnnotations: {a: b}
      podLabels: {c: d}
      priorityClassName: high
      nodeSelector: {pool: web}
      tolerations: [{key: spot, operator: Exists}]
      affinity: {nodeAffinity: {}}
  renders:
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_MEMORY_LIMIT/value: 512MiB
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_THREADS/value: "2"
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_TIMEOUT/value: 250ms
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_READ_ERRORS: null
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_SHUTDOWN_DELAY/value: 40s
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/resources: {limits: {memory: 1Gi}}
    DaemonSet/cache-proxy/spec/template/spec/terminationGracePeriodSeconds: 50
    DaemonSet/cache-proxy/spec/template/metadata/annotations: {a: b}
    DaemonSet/cache-proxy/spec/template/metadata/labels/c: d
    DaemonSet/cache-proxy/spec/template/spec/priorityClassName: high
    DaemonSet/cache-proxy/spec/template/spec/nodeSelector: {pool: web}
    DaemonSet/cache-proxy/spec/template/spec/tolerations: [{key: spot, operator: Exists}]
    DaemonSet/cache-proxy/spec/template/spec/affinity: {nodeAffinity: {}}
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_THREADS: null

- name: Istio's sidecars
  values: {mesh: istio}
  renders:
    Service/cache/spec/publishNotReadyAddresses: true
    StatefulSet/cache/spec/template/metadata/annotations/sidecar.istio.io~1nativeSidecar: "true"
    StatefulSet/cache/spec/template/metadata/annotations/traffic.sidecar.istio.io~1excludeInboundPorts: "11291"
    Pod/cache-check/metadata/annotations/sidecar.istio.io~1nativeSidecar: "true"

- name: ambient Istio, whose port is not opened to all for the sake of metrics
  values: {mesh: istio-ambient, podMonitor: {enabled: true}}
  renders:
    NetworkPolicy/cache/spec/ingress/0/ports: [{port: 11211}, {port: 15008}]
    NetworkPolicy/cache/spec/ingress/1/ports: [{port: 11211}, {port: 11292}, {port: 15008}]
    NetworkPolicy/cache/spec/ingress/2: {ports: [{port: 11291}]}
    NetworkPolicy/cache/spec/ingress/3/from/0: {ipBlock: {cidr: 169.254.7.127/32}}

- name: Linkerd, with egress denied by default
  values:
    mesh: linkerd
    clientNamespaces: [shop]
    networkPolicy:
      egress: {enabled: true, apiServerCIDRs: [10.0.0.1/32], apiServerPorts: [8443], extraRules: [{ports: [{port: 53}]}]}
  renders:
    StatefulSet/cache/spec/template/metadata/annotations/config.linkerd.io~1opaque-ports: 11211,11292
    StatefulSet/cache/spec/template/metadata/annotations/config.linkerd.io~1skip-inbound-ports: "11291"
    NetworkPolicy/cache/spec/ingress/0/ports: [{port: 11211}, {port: 4143}]
    NetworkPolicy/cache-egress/spec/egress/0/ports: [{port: 11211}, {port: 11292}, {port: 4143}]
    NetworkPolicy/cache-egress/spec/egress/1: {ports: [{port: 8443}], to: [{ipBlock: {cidr: 10.0.0.1/32}}]}
    NetworkPolicy/cache-egress/spec/egress/2: {ports: [{port: 53}]}
    NetworkPolicy/memring.cache.cache/metadata/namespace: shop
    NetworkPolicy/memring.cache.cache/spec/podSelector: {matchLabels: {memring/cache: cache}}
    NetworkPolicy/memring.cache.cache/spec/egress/0/ports: [{port: 11211}, {port: 4143}]

- name: egress to somebody else's memcached
  values:
    memcached: {enabled: false}
    existingService: {name: memcached, namespace: data}
    networkPolicy: {egress: {enabled: true}}
  renders:
    NetworkPolicy/memring.cache.cache/spec/egress/1/to/0/namespaceSelector/matchExpressions/0/values: [data]
    NetworkPolicy/memring.cache.cache/spec/egress/2: {ports: [{port: 443}, {port: 6443}]}

- name: TLS and a password from existing Secrets
  values:
    tls: {enabled: true, existingSecret: certificate}
    auth: {enabled: true, existingSecret: password}
    copySecrets: false
  renders:
    StatefulSet/cache/metadata/annotations: {memring/tls-stage: require, memring/auth-stage: required}
    StatefulSet/cache/spec/template/spec/containers/memcached/args/5: --listen=*:11211,*:11212
    StatefulSet/cache/spec/template/spec/containers/memcached/args/7: --auth-file=/memring/auth/users
    StatefulSet/cache/spec/template/spec/containers/keeper/env/MEMRING_TLS_STAGE/value: require
    StatefulSet/cache/spec/template/spec/containers/keeper/env/MEMRING_AUTH_OPTIONAL: null
    StatefulSet/cache/spec/template/spec/volumes/memring-tls/secret/secretName: certificate
    StatefulSet/cache/spec/template/spec/volumes/memring-api-access/projected/sources/3: null
    NetworkPolicy/cache/spec/ingress/0/ports: [{port: 11211}, {port: 11212}]
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_MEMBER_TLS_PORT/value: "11212"
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_MEMBER_AUTH_FILE/value: /var/run/secrets/kubernetes.io/serviceaccount/pools/default/users
    Pod/cache-check/spec/volumes/memring-api-access/projected/sources/4/secret:
      {name: memring.cache.cache.tls, optional: true, items: [{key: ca.crt, path: pools/default/ca.crt}]}

- name: the first step for a running cache
  values:
    tls: {enabled: true, existingSecret: certificate, stage: offer}
    auth: {enabled: true, existingSecret: password, required: false}
  renders:
    StatefulSet/cache/spec/template/spec/containers/memcached/args/5: --listen=notls:*:11211,*:11212
    StatefulSet/cache/spec/template/spec/containers/memcached/args/7: null
    StatefulSet/cache/spec/template/spec/containers/keeper/env/MEMRING_AUTH_OPTIONAL/value: "true"
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_MEMBER_TLS_CA: null

- name: client certificates from cert-manager
  values:
    clientNamespaces: [shop]
    tls: {enabled: true, clientCertificates: true, certManager: {issuerRef: {name: internal, kind: ClusterIssuer}}}
  renders:
    Certificate/cache-tls/spec/dnsNames: [cache.cache.svc]
    Certificate/memring.cache.cache.tls/metadata/namespace: shop
    Certificate/memring.cache.cache.tls/spec/usages: [digital signature, client auth]
    Certificate/memring.cache.cache.tls/spec/dnsNames: null
    StatefulSet/cache/spec/template/spec/containers/memcached/args/7: --extended=ssl_ca_cert=/memring/tls/ca.crt,ssl_verify_mode=2
    StatefulSet/cache/spec/template/spec/volumes/memring-tls/secret/secretName: cache-tls
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_MEMBER_TLS_KEY/value: /var/run/secrets/kubernetes.io/serviceaccount/pools/default/tls.key

- name: the cache of another release as a pool
  values:
    networkPolicy: {egress: {enabled: true}}
    proxy:
      pools: [{name: sessions, prefixes: ["$(s),"], service: other/sessions, authSecret: memring.other.sessions.auth}]
  renders:
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_POOLS/value:
      '[{"member-auth-file":"/var/run/secrets/kubernetes.io/serviceaccount/pools/sessions/users","name":"sessions","prefixes":["$$(s),"],"service":"other/sessions"}]'
    Pod/cache-check/spec/volumes/memring-api-access/projected/sources/3/secret/name: memring.other.sessions.auth
    StatefulSet/cache/spec/template/spec/containers/keeper/env/MEMRING_POOLS: null
    NetworkPolicy/memring.cache.cache/spec/egress/1/to/0/namespaceSelector/matchExpressions/0/values: [other]

- name: a node proxy that wants TLS and a password
  values:
    nodeProxy: {enabled: true, tlsSecret: certificate, clientCertificates: true, authSecret: password}
  renders:
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_TLS_LISTEN/value: "[::]:11211"
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_LISTEN/value: localhost:11212
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_TLS_CLIENT_CA/value: /var/run/secrets/kubernetes.io/serviceaccount/listener/ca.crt
    DaemonSet/cache-proxy/spec/template/spec/containers/memring/env/MEMRING_AUTH_FILE/value: /var/run/secrets/kubernetes.io/serviceaccount/listener/users
    DaemonSet/cache-proxy/spec/template/spec/volumes/memring-api-access/projected/sources/4/secret/name: certificate

- name: each zone has a pinned StatefulSet and a Service, under one budget
  values:
    zones: [a, b, C.1]
    replication: {standbyZones: [C.1]}
    memcached: {nodeSelector: {pool: cache}}
    autoscaling: {enabled: true}
    tls: {enabled: true, existingSecret: own}
  renders:
    StatefulSet/cache-a/spec/template/spec/nodeSelector: {topology.kubernetes.io/zone: a, pool: cache}
    StatefulSet/cache-c-1/spec/template/spec/nodeSelector/topology.kubernetes.io~1zone: C.1
    StatefulSet/cache-b/spec/template/spec/containers/keeper/env/MEMRING_ZONE/value: b
    StatefulSet/cache-b/spec/template/spec/containers/keeper/env/MEMRING_SERVICE: null
    StatefulSet/cache-b/spec/template/spec/containers/keeper/env/MEMRING_MEMBER_TLS_NAME/value: cache.cache.svc
    Service/cache-b/spec/selector/memring~1zone: b
    HorizontalPodAutoscaler/cache-b/spec/scaleTargetRef/name: cache-b
    PodDisruptionBudget/cache/spec/selector/matchExpressions: &members [{key: app.kubernetes.io/component, operator: In, values: [cache, replica]}]
    NetworkPolicy/cache/spec/podSelector/matchExpressions: *members
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_ZONE/valueFrom/fieldRef/fieldPath: metadata.labels['topology.kubernetes.io/zone']
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_REPLICAS/value: '[{"service":"cache/cache-a","standby":false,"zone":"a"},{"service":"cache/cache-b","standby":false,"zone":"b"},{"service":"cache/cache-c-1","standby":true,"zone":"C.1"}]'

- name: replicas without zones keep off each other's nodes, and one can keep the original StatefulSet
  values:
    zones: [one, two]
    replication: {pinned: false, originalZone: one}
    proxy: {settings: {zone: two}}
  renders:
    StatefulSet/cache/spec/selector/matchLabels: {app.kubernetes.io/name: memring, app.kubernetes.io/instance: cache, app.kubernetes.io/component: cache}
    StatefulSet/cache/spec/template/metadata/labels/memring~1zone: one
    StatefulSet/cache-two/spec/template/spec/nodeSelector: null
    StatefulSet/cache-two/spec/template/spec/affinity/podAntiAffinity/requiredDuringSchedulingIgnoredDuringExecution:
      - topologyKey: kubernetes.io/hostname
        labelSelector:
          matchLabels: {app.kubernetes.io/name: memring, app.kubernetes.io/instance: cache}
          matchExpressions: [{key: memring/zone, operator: Exists}, {key: memring/zone, operator: NotIn, values: [two]}]
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_ZONE: {name: MEMRING_ZONE, value: two}

- name: the alerts link to the runbooks where they are published
  values: {prometheusRule: {enabled: true, runbookUrl: "https://wiki.example.com/it's: {here}"}}
  renders:
    PrometheusRule/cache/spec/groups/memring/rules/0/annotations/runbook_url: "https://wiki.example.com/it's: {here}#requests-failing"

- name: a sidecar can keep a slow log
  values: {proxy: {settings: {slow-request: 100ms}}}
  renders:
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_SLOW_REQUEST: {name: MEMRING_SLOW_REQUEST, value: 100ms}

- name: memcached's image has its registry, which CRI-O wants
  values: {}
  renders:
    StatefulSet/cache/spec/template/spec/containers/memcached/image: docker.io/library/memcached:1.6.45
    Service/cache/spec/ipFamilyPolicy: null

- name: a private registry has memcached at its top
  values: {global: {imageRegistry: mirror.example.com}}
  renders:
    StatefulSet/cache/spec/template/spec/containers/memcached/image: mirror.example.com/memcached:1.6.45

- name: a family of addresses is chosen from a Service that has both
  values: {proxy: {settings: {ip-family: ipv6}}, zones: [a, b]}
  renders:
    Service/cache-a/spec/ipFamilyPolicy: PreferDualStack
    StatefulSet/cache-b/spec/template/spec/containers/keeper/env/MEMRING_IP_FAMILY/value: ipv6

- name: applications on the host's network get another port, and a rule of their own
  values:
    proxy: {adminPort: 21290}
    networkPolicy: {extraIngress: [&nodes {ports: [{port: 11211}], from: [{ipBlock: {cidr: 10.0.0.0/16}}]}]}
  renders:
    NetworkPolicy/cache/spec/ingress/2: *nodes
    Pod/cache-check/spec/initContainers/memring/ports/memring-admin/containerPort: 21290
    Pod/cache-check/spec/initContainers/memring/startupProbe/httpGet/port: 21290
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_ADMIN/value: "[::]:21290"

- name: the webhook can be chosen, and placed
  values:
    injection:
      enabled: true
      method: webhook
      webhook: {replicas: 3, port: 9443, hostNetwork: true, resources: &small {limits: {memory: 64Mi}}, priorityClassName: high, nodeSelector: {}, tolerations: [{operator: Exists}]}
  renders:
    Deployment/cache-webhook/spec/replicas: 3
    Deployment/cache-webhook/spec/template/spec/hostNetwork: true
    Deployment/cache-webhook/spec/template/spec/priorityClassName: high
    Deployment/cache-webhook/spec/template/spec/tolerations: [{operator: Exists}]
    Deployment/cache-webhook/spec/template/spec/containers/webhook/resources: *small
    Deployment/cache-webhook/spec/template/spec/containers/webhook/ports/https/containerPort: 9443
    NetworkPolicy/cache-webhook/spec/ingress: [{ports: [{port: 9443}]}]

- name: sidecars use the members that adopt has found
  values:
    memcached: {enabled: false}
    placement: &oldPlacement {scheme: pymemcache, hashTag: "after:5"}
    proxy: &adopted {settings: {member: ["mc-0.mc:11211=mc-0.mc.old.svc:11211", "a=b=[fd00::1]:11212:3"]}}
  renders:
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_MEMBER/value: &oldList "mc-0.mc:11211=mc-0.mc.old.svc:11211,a=b=[fd00::1]:11212:3"
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_PLACEMENT/value: pymemcache
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_SERVICE: null

- name: in a move each of them has a keeper, and the chart's pods have memring's placement
  values:
    move: {enabled: true}
    placement: *oldPlacement
    proxy: *adopted
    memcached: {initialReplicas: 5}
    networkPolicy: {egress: {enabled: true}}
  renders:
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_MEMBER: null
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_PLACEMENT: null
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_OLD_MEMBER/value: *oldList
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_OLD_HASH_TAG/value: "after:5"
    StatefulSet/cache/spec/template/spec/containers/keeper/env/MEMRING_MIN_NEW_MEMBERS/value: "5"
    StatefulSet/cache-old-keeper/spec/replicas: 2
    StatefulSet/cache-old-keeper/spec/template/spec/containers/keeper/env/MEMRING_OLD_PLACEMENT/value: pymemcache
    ConfigMap/cache-old-keeper/data/cache-old-keeper-0: '{"memcached":"mc-0.mc.old.svc:11211","name":"mc-0.mc:11211"}'
    ConfigMap/cache-old-keeper/data/cache-old-keeper-1: '{"memcached":"[fd00::1]:11212","name":"a=b"}'
    NetworkPolicy/cache/spec/ingress/1/from/1/podSelector/matchLabels/app.kubernetes.io~1component: old-keeper
    NetworkPolicy/cache-egress/spec/egress/1/ports: [{port: 53}, {port: 53, protocol: UDP}, {port: 11211}, {port: 11212}]

- name: a trust bundle takes the place of ca.crt, and a Vault role gets RSA and a common name
  values:
    clientNamespaces: [shop]
    tls:
      enabled: true
      trustBundle: {configMap: roots, secret: "", key: all.pem}
      certManager: {issuerRef: {name: vault}, privateKey: {algorithm: RSA, size: 2048}}
  renders:
    Certificate/cache-tls/spec/commonName: cache.cache.svc
    Certificate/cache-tls/spec/privateKey: {algorithm: RSA, size: 2048, rotationPolicy: Always}
    StatefulSet/cache/spec/template/spec/volumes/memring-tls/projected/sources/1/configMap: {name: roots, optional: true, items: [{key: all.pem, path: ca.crt}]}
    Pod/cache-check/spec/volumes/memring-api-access/projected/sources/3/configMap/items: [{key: all.pem, path: pools/default/ca.crt}]
    Pod/cache-check/spec/volumes/memring-api-access/projected/sources/4: null
    Pod/cache-check/spec/initContainers/memring/env/MEMRING_MEMBER_TLS_CA/value: /var/run/secrets/kubernetes.io/serviceaccount/pools/default/ca.crt

- name: with TLS, memcached's limit has room for all its connections
  values: {tls: {enabled: true, existingSecret: own}, memcached: {maxConnections: 10240}}
  renders:
    StatefulSet/cache/spec/template/spec/containers/memcached/resources/limits/memory: 884Mi
