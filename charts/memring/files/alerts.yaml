# The chart narrows cache!="" to its own release. The PodMonitors add the label.
groups:
  - name: memring
    rules:
      - alert: MemringMemberDown
        expr: min by (cache, pool, zone, member) (memring_member_up{cache!=""}) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Some proxies cannot reach {{ $labels.member }} of {{ $labels.cache }}, so its keys miss or are read from another replica.
      - alert: MemringProxiesDisagree
        expr: max by (cache, pool, zone) (memring_ring_digest{cache!=""}) != min by (cache, pool, zone) (memring_ring_digest{cache!=""})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The proxies of {{ $labels.cache }} have different rings. Compare their /ring.
      - alert: MemringHandoffStuck
        expr: max by (cache) (memring_handoff_running_seconds{cache!=""}) > 600
        labels: {severity: warning}
        annotations:
          summary: A handoff of {{ $labels.cache }} has run for over ten minutes. See memring status.
      - alert: MemringDiscoveryStale
        expr: count by (cache, pool) (memring_discovery_up{cache!=""} == 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Some proxies or keepers of {{ $labels.cache }} cannot learn its members. Their logs say why.
      - alert: MemringKeysLost
        expr: sum by (cache, reason) (increase(memring_keys_lost_total{cache!=""}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The keepers of {{ $labels.cache }} have lost keys ({{ $labels.reason }}). Their logs say why.
      - alert: MemringKeeperStandingBy
        expr: count by (cache) (memring_keeper_standing_by{cache!=""} == 1)
        labels: {severity: warning}
        annotations:
          summary: A memcached setting rules out the keepers of {{ $labels.cache }}. Their logs name it.
      - alert: MemringEvictingYoungItems
        expr: min by (cache) (memring_memcached_evicted_age_seconds{cache!=""}) < 300
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The cache {{ $labels.cache }} evicts items that were used in the last five minutes. Give it more memory or pods.
      - alert: MemringReplicaNotTrusted
        expr: max by (cache, zone) (memring_replica_trusted{cache!=""} + memring_replica_standby{cache!=""}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A member in zone {{ $labels.zone }} of {{ $labels.cache }} is not read, since it is away or is still being repaired. See memring status.
      - alert: MemringNoHome
        expr: max by (cache) (memring_replica_home{cache!=""}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No replica of {{ $labels.cache }} takes writes. See memring status.
      - alert: MemringReplicaCold
        expr: sum by (cache, zone) (memring_replica_items{cache!=""}) < on (cache) group_left () (max by (cache) (sum by (cache, zone) (memring_replica_items{cache!=""})) / 2 > 1000)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Zone {{ $labels.zone }} of {{ $labels.cache }} has under half the items of the fullest, so it could not stand in for it.
      - alert: MemringReplicaWritesFailing
        expr: sum by (cache, pod) (rate(memring_replica_failed_writes_total{cache!=""}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Writes of {{ $labels.pod }} to {{ $labels.cache }} keep failing. Its sidecar's log says why.
      - alert: MemringSettingsOutdated
        expr: max by (cache, pod) (memring_settings_outdated{cache!=""}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The sidecar of {{ $labels.pod }} refuses all requests, since {{ $labels.cache }} has other zones than its settings. Give it the present ones.
      - alert: MemringOutdatedWriter
        expr: max by (cache, client) (memring_outdated_writer{cache!=""}) == 1
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.client }} writes to one zone of {{ $labels.cache }} alone, so the others serve old values. Give its sidecar the present settings, and then flush the cache.'
