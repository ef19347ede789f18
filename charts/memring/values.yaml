# Shared with a parent chart.
global:
  # Replaces the registry of every image, or is put in front of a name that has none.
  imageRegistry: ""
  # Added to imagePullSecrets. Names, or objects with a name.
  imagePullSecrets: []

# For every object. The labels go on the chart's pods too.
commonLabels: {}
commonAnnotations: {}

openshift:
  # Leave user and group ids to the cluster. Helm detects OpenShift itself, except in "helm template".
  enabled: false

# The name of the StatefulSet and its Service. Default: the release's name, plus "-memring" in a subchart.
# Keys are placed by the pods' names, so changing it empties the cache.
fullnameOverride: ""

# The image of the proxy and the keeper. None is published: build it, and push it where your cluster pulls from.
image:
  repository: memring
  # Default: the chart's appVersion.
  tag: ""
  # "sha256:...", which the runtime prefers to the tag.
  digest: ""
  pullPolicy: IfNotPresent
# For the chart's own pods. An application's pod needs its own pull secret for the sidecar.
imagePullSecrets: []

# Namespaces whose pods may use the cache. Default: the release's own.
clientNamespaces: []

injection:
  # Add the sidecar to pods labelled "memring/inject: <release name>".
  enabled: false
  # policy, webhook, or auto: a policy from Kubernetes 1.36 on, which needs no pods, and a webhook before that.
  method: auto
  webhook:
    replicas: 2
    # The API server must reach this port. A private GKE cluster allows this one.
    port: 10250
    # For an API server that cannot reach pods, as on EKS with another network plugin. Then choose another port.
    hostNetwork: false
    # Replaces the default.
    resources: {}
    priorityClassName: ""
    nodeSelector: {}
    tolerations: []

move:
  # Move the keys of proxy.settings.member into the chart's pods. Every application must have the sidecar by then. See
  # docs/moving.md.
  enabled: false

# With memcached.enabled=false: the Service of the memcached pods that you already run.
existingService:
  name: ""
  # Default: the release's namespace.
  namespace: ""
  # Default: its only port, or 11211.
  portName: ""

# Keeps a whole copy of the cache in each of these zones, such as [eu-west-1a, eu-west-1b, eu-west-1c]. Each gets a
# StatefulSet and a Service, "<name>-<zone>". Writes go through the first. See docs/replicas.md.
zones: []
replication:
  # With false, the zones are only names, and no two replicas share a node.
  pinned: true
  # Zones that are being added to a running cache, or removed from it. They are written to, and not read.
  standbyZones: []
  # For a cache that began without zones: the one that keeps its StatefulSet "<name>", and so its keys.
  originalZone: ""

# How keys map to pods, for proxies and keepers alike. Empty values mean the scheme's usual ones. With move.enabled, this
# is the placement of the old cache. See docs/placement.md.
placement:
  scheme: memring
  hash: ""
  virtualNodes: null
  hashTag: ""

logFormat: json

# TLS from proxies to the cache, and between keepers. See docs/security.md.
tls:
  enabled: false
  # A Secret with ca.crt, and a tls.crt and tls.key for "<name>.<namespace>.svc".
  existingSecret: ""
  # In its place: an issuer that provides ca.crt, such as {name: internal, kind: ClusterIssuer}.
  certManager:
    issuerRef: {}
    # Replaces the default, ECDSA with 256 bits. A default Vault role needs {algorithm: RSA, size: 2048}.
    privateKey: {}
  # The CAs to trust in place of ca.crt, from a ConfigMap or a Secret that is in this and in each client namespace.
  trustBundle:
    configMap: ""
    secret: ""
    key: ca.crt
  # Admit only proxies that have a certificate from the same CA.
  clientCertificates: false
  # A running cache goes through offer, use and require, with one upgrade for each.
  stage: require

# A password for the cache and its keepers.
auth:
  enabled: false
  # A Secret whose key "users" has lines of user:password.
  existingSecret: ""
  # A running cache first sets this to false, until every proxy has the password.
  required: true

# Copy the CA and the password from the existing Secrets to the client namespaces, at each install and upgrade.
copySecrets: true

proxy:
  # The cap on memory for requests and replies. The container's limit follows from it and from the settings
  # max-connections, threads and near-cache-size. See docs/kubernetes.md.
  memoryLimitMiB: 64
  # Further flags of "memring proxy", such as {timeout: 250ms, near-cache: 1s}.
  settings: {}
  # For the sidecar's probe and metrics. A pod on the host's network takes this port on its node.
  adminPort: 11290
  # Further caches, by key prefix, such as {name: sessions, prefixes: ["session:"], service: cache/sessions}. An item
  # takes any key of a pool, and also tlsSecret, clientCertificate and authSecret. See docs/pools.md.
  pools: []
  # Replaces the derived resources.
  resources: {}
  # Each field of a securityContext replaces the chart's, which meets the restricted Pod Security level.
  securityContext: {}
  extraEnv: []

# A proxy on each node, at "<name>-proxy.<namespace>:11211", for clusters with too many pods for sidecars. It also takes
# the settings, securityContext and extraEnv of "proxy".
nodeProxy:
  enabled: false
  # The container's limit follows from it, as for the sidecar.
  memoryLimitMiB: 256
  # Merged over proxy.settings, such as {threads: 2}.
  settings: {}
  # Replaces the derived resources.
  resources: {}
  # A Secret with a tls.crt and tls.key for "<name>-proxy.<namespace>.svc". With it, clients must use TLS.
  tlsSecret: ""
  # Admit only clients that have a certificate from that Secret's ca.crt.
  clientCertificates: false
  # A Secret whose key "users" has lines of user:password. With it, clients must give one.
  authSecret: ""
  # How long it serves on after SIGTERM.
  shutdownDelaySeconds: 15
  podAnnotations: {}
  podLabels: {}
  priorityClassName: ""
  nodeSelector: {}
  # Default: every taint, because a pod on a node without a proxy has no cache.
  tolerations: []
  affinity: {}

keeper:
  # Hand keys over when the ring changes. Without keepers, scaling loses the keys that move.
  enabled: true
  # Keys a second per pod; 0 for no limit.
  copyRate: 0
  # The time that a pod gets when its node shuts down or is preempted: the kubelet's shutdownGracePeriod, less
  # shutdownGracePeriodCriticalPods.
  preemptionSeconds: 15
  # A limit of 128Mi is raised to fit a memcached.maxItemSizeMiB above 16. Any other is kept.
  resources:
    requests: {cpu: 20m, memory: 32Mi}
    limits: {memory: 128Mi}
  securityContext: {}
  extraEnv: []
  # Of memcached.extraVolumes.
  extraVolumeMounts: []

memcached:
  enabled: true
  image:
    # This name alone stands for docker.io/library/memcached, or with global.imageRegistry for REGISTRY/memcached.
    repository: memcached
    tag: 1.6.45
    digest: ""
    pullPolicy: IfNotPresent
  # Pins the number of pods: each "helm upgrade" then restores it.
  replicas: null
  # The number at the first install; upgrades keep whatever "kubectl scale" has made it. For Argo CD, which renders
  # without a cluster, see docs/clusters.md. null leaves the field out, which starts one pod.
  initialReplicas: 3
  # memcached's -m, from which the container's request and limit are derived.
  memoryMiB: 256
  maxItemSizeMiB: 1
  # Each proxy thread holds one connection to each pod, and two more while a quarter of these is free.
  maxConnections: 16384
  threads: 4
  extraArgs: []
  # Lets memcached move large, idle values to a file.
  extstore:
    enabled: false
    sizeGiB: 10
    # For a volume of each pod's own. Default: the node's disk.
    storageClassName: ""
  # Merged over the derived resources.
  resources: {}
  # Should cover a handoff. If it does not, the hottest keys are handed over and the rest become misses.
  terminationGracePeriodSeconds: 180
  # Without keepers: how long a leaving pod serves on, so that every proxy has heard.
  preStopSeconds: 5
  securityContext: {}
  podSecurityContext: {}
  extraEnv: []
  extraVolumeMounts: []
  extraVolumes: []
  extraContainers: []
  extraInitContainers: []
  podAnnotations: {}
  podLabels: {}
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # Replaces the default, which prefers to spread over nodes and zones.
  topologySpreadConstraints: []

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

autoscaling:
  enabled: false
  # Make it enough pods to hold your keys: CPU says nothing of that.
  minReplicas: 3
  maxReplicas: 12
  # What each memcached may use. Raise its request to this.
  targetCPU: 500m
  # In place of targetCPU: a percentage of the memcached container's CPU request.
  targetCPUUtilizationPercentage: null
  # For each pod; 0 for none. This target needs a metrics adapter, and turns scaling down off.
  targetEvictionsPerSecond: 0
  # A scaleUp or scaleDown here replaces the default: half as many pods again in ten minutes, and after a quiet hour
  # one fewer in thirty.
  behavior: {}

rbac:
  # A Role that may list and watch EndpointSlices, bound to the keepers and to the client namespaces.
  create: true

networkPolicy:
  enabled: true
  # With podMonitor.enabled: the namespaces that may scrape the keepers and node proxies. Default: all.
  monitoringNamespaces: []
  # Further rules for the cache pods and the node proxies, such as an ipBlock for pods on the host's network.
  extraIngress: []
  # For namespaces that deny egress by default: lets the chart's pods, and the client namespaces' pods that have the
  # sidecar, reach the cache and the API server. Anywhere else it would cut those pods off from all the rest.
  egress:
    enabled: false
    # As in "kubectl get endpointslice kubernetes --namespace default". Default: any address.
    apiServerCIDRs: []
    apiServerPorts: [443, 6443]
    # Such as one for a mesh's control plane.
    extraRules: []

# The service mesh that the namespaces are in: "", istio, istio-ambient or linkerd.
mesh: ""

# These two need the Prometheus Operator.
podMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  # Where your people can read docs/runbooks.md. Each alert links to a section of it.
  runbookUrl: ""
  labels: {}

# A ConfigMap for Grafana's dashboard sidecar.
grafanaDashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
