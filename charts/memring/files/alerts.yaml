# The chart narrows cache!="" to its own release, and puts prometheusRule.runbookUrl in place of the runbooks' path.
# The PodMonitors add the labels cache and workload.
groups:
  - name: memring
    rules:
      # What applications feel.
      - alert: MemringRequestsFailing
        expr: >-
          sum by (cache, namespace, workload, reason) (rate(memring_client_errors_total{cache!="", reason!~"bad_request|too_large|forbidden|reserved_key|no_pool"}[2m]))
          / on (cache, namespace, workload) group_left () sum by (cache, namespace, workload) (rate(memring_client_requests_total{cache!=""}[2m])) > 0.01
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of the requests of {{ $labels.namespace }}/{{ $labels.workload }} to {{ $labels.cache }} fail ({{ $labels.reason }}).
          runbook_url: docs/runbooks.md#requests-failing
      - alert: MemringRequestsRefused
        expr: >-
          sum by (cache, namespace, workload, reason) (rate(memring_client_errors_total{cache!="", reason=~"bad_request|too_large|forbidden|reserved_key|no_pool"}[5m]))
          / on (cache, namespace, workload) group_left () sum by (cache, namespace, workload) (rate(memring_client_requests_total{cache!=""}[5m])) > 0.01
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the requests of {{ $labels.namespace }}/{{ $labels.workload }} to {{ $labels.cache }} are refused, for a mistake in the application ({{ $labels.reason }}).
          runbook_url: docs/runbooks.md#requests-failing
      - alert: MemringRequestsSlow
        expr: >-
          sum by (cache, namespace, workload) (rate(memring_client_request_duration_seconds_bucket{cache!="", le="0.131072"}[2m]))
          / sum by (cache, namespace, workload) (rate(memring_client_request_duration_seconds_count{cache!=""}[2m])) < 0.99
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the requests of {{ $labels.namespace }}/{{ $labels.workload }} to {{ $labels.cache }} take more than 130 ms.
          runbook_url: docs/runbooks.md#requests-slow
      - alert: MemringHitsFalling
        expr: >-
          sum by (cache, namespace, workload) (rate(memring_client_requests_total{cache!="", command=~"get|gat", outcome="hit"}[2m]))
          / (sum by (cache, namespace, workload) (rate(memring_client_requests_total{cache!="", command=~"get|gat"}[2m])) > 1)
          < sum by (cache, namespace, workload) (rate(memring_client_requests_total{cache!="", command=~"get|gat", outcome="hit"}[30m] offset 5m))
          / sum by (cache, namespace, workload) (rate(memring_client_requests_total{cache!="", command=~"get|gat"}[30m] offset 5m)) - 0.2
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: The hit rate of {{ $labels.namespace }}/{{ $labels.workload }} in {{ $labels.cache }} is over 20 points below that of the last half hour.
          runbook_url: docs/runbooks.md#hits-falling
      - alert: MemringFlushed
        expr: sum by (cache, namespace, pod) (increase(memring_flushes_total{cache!=""}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The pod {{ $labels.namespace }}/{{ $labels.pod }} has sent flush_all, which empties {{ $labels.cache }}.
          runbook_url: docs/runbooks.md#flushed
      - alert: MemringProxyPaused
        expr: max by (cache, namespace, pod) (rate(memring_paused_seconds_total{cache!=""}[2m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The sidecar of {{ $labels.namespace }}/{{ $labels.pod }} gets no CPU for over a tenth of the time, so its requests wait.
          runbook_url: docs/runbooks.md#proxy-paused
      # The state of the cache.
      - alert: MemringNoRing
        expr: count by (cache, pool, zone) (memring_ring_members{cache!=""} == 0)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some proxies know no member of {{ $labels.cache }}, so they can serve no request from it.
          runbook_url: docs/runbooks.md#no-ring
      - alert: MemringMemberStalls
        expr: max by (cache, pool, zone, member) (rate(memring_member_stalled_seconds_total{cache!=""}[2m])) > 0.05
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} of {{ $labels.cache }} keeps requests waiting for over 100 ms at a time."
          runbook_url: docs/runbooks.md#member-stalls
      - alert: MemringMemberSlow
        expr: count by (cache) (memring_problems{cache!="", kind="member_slow"})
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: Some proxies find a member of {{ $labels.cache }} ten times slower than another. Their status names it.
          runbook_url: docs/runbooks.md#member-slow
      - alert: MemringSeveralServers
        expr: max by (cache, pool, zone, member) (memring_member_several_servers{cache!=""}) == 1
        labels: {severity: critical}
        annotations:
          summary: The address of {{ $labels.member }} in {{ $labels.cache }} leads to several memcached, so reads miss or are stale.
          runbook_url: docs/runbooks.md#several-servers
      - alert: MemringNoKeepers
        expr: >-
          max by (cache, pool, zone) (memring_member_keeper_up{cache!=""}) == 0
          or max by (cache, pool, zone) (memring_ring_keepers{cache!=""}) < max by (cache, pool, zone) (max_over_time(memring_ring_keepers{cache!=""}[1h]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No keeper of {{ $labels.cache }} is at work, so it cannot be scaled or restarted safely.
          runbook_url: docs/runbooks.md#no-keepers
      - alert: MemringKeeperDown
        expr: >-
          max by (cache, pool, zone, member) (memring_member_keeper_up{cache!=""}) == 0
          and on (cache, pool, zone) max by (cache, pool, zone) (memring_member_keeper_up{cache!=""}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The keeper of {{ $labels.member }} in {{ $labels.cache }} is down, so scaling would lose its keys.
          runbook_url: docs/runbooks.md#keeper-down
      - alert: MemringReleasesDiffer
        expr: count by (cache) (count by (cache, version) (memring_build_info{cache!=""})) > 1
        for: 24h
        labels: {severity: info}
        annotations:
          summary: Sidecars and keepers of {{ $labels.cache }} have run different releases for a day.
          runbook_url: docs/runbooks.md#releases-differ
      - alert: MemringMemberDown
        expr: min by (cache, pool, zone, member) (memring_member_up{cache!=""}) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Some proxies cannot reach {{ $labels.member }} of {{ $labels.cache }}, so its keys miss or are read from another replica.
          runbook_url: docs/runbooks.md#member-down
      - alert: MemringProxiesDisagree
        expr: max by (cache, pool, zone) (memring_ring_digest{cache!=""}) != min by (cache, pool, zone) (memring_ring_digest{cache!=""})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The proxies of {{ $labels.cache }} have different rings. Compare their /ring.
          runbook_url: docs/runbooks.md#proxies-disagree
      - alert: MemringHandoffStuck
        expr: max by (cache) (memring_handoff_running_seconds{cache!=""}) > 600
        labels: {severity: warning}
        annotations:
          summary: A handoff of {{ $labels.cache }} has run for over ten minutes. See memring status.
          runbook_url: docs/runbooks.md#handoff-stuck
      - alert: MemringDiscoveryStale
        expr: count by (cache, pool) (memring_discovery_up{cache!=""} == 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Some proxies or keepers of {{ $labels.cache }} cannot learn its members. Their logs say why.
          runbook_url: docs/runbooks.md#discovery-failing
      - alert: MemringKeysLost
        expr: sum by (cache, reason) (increase(memring_keys_lost_total{cache!="", reason!="no_room"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The keepers of {{ $labels.cache }} have lost keys ({{ $labels.reason }}). Their logs say why.
          runbook_url: docs/runbooks.md#keys-lost
      - alert: MemringMemberLost
        expr: >-
          max by (cache) (increase(memring_members_lost_total{cache!=""}[10m])) > 0
          unless max by (cache) (increase(memring_keys_lost_total{cache!="", reason="crashed"}[15m])) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A member of {{ $labels.cache }} has lost all its keys, and no keeper was there to count them.
          runbook_url: docs/runbooks.md#keys-lost
      - alert: MemringKeeperStandingBy
        expr: count by (cache) (memring_keeper_standing_by{cache!=""} == 1)
        labels: {severity: warning}
        annotations:
          summary: A memcached setting rules out the keepers of {{ $labels.cache }}. Their logs name it.
          runbook_url: docs/runbooks.md#keeper-standing-by
      - alert: MemringStrayWrites
        expr: count by (cache) (memring_keeper_stray_writes{cache!=""} == 1)
        labels: {severity: critical}
        annotations:
          summary: A client still uses the old members of {{ $labels.cache }}, whose keys have moved, so applications read old values.
          runbook_url: docs/runbooks.md#stray-writes
      - alert: MemringCertificateOutdated
        expr: count by (cache) (memring_memcached_certificate_outdated{cache!=""} == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Members of {{ $labels.cache }} still show their old certificate, and need a restart before it expires.
          runbook_url: docs/runbooks.md#certificate-outdated
      - alert: MemringEvictingYoungItems
        expr: min by (cache) (memring_memcached_evicted_age_seconds{cache!=""}) < 300
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The cache {{ $labels.cache }} evicts items that were used in the last five minutes. Give it more memory or pods.
          runbook_url: docs/runbooks.md#evicting-young-items
      - alert: MemringReplicaNotTrusted
        expr: max by (cache, zone) (memring_replica_trusted{cache!=""} + memring_replica_standby{cache!=""}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A member in zone {{ $labels.zone }} of {{ $labels.cache }} is not read, since it is away or is still being repaired. See memring status.
          runbook_url: docs/runbooks.md#not-trusted
      - alert: MemringNoHome
        expr: max by (cache) (memring_replica_home{cache!=""}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No replica of {{ $labels.cache }} takes writes. See memring status.
          runbook_url: docs/runbooks.md#no-home
      - alert: MemringReplicaCold
        expr: sum by (cache, zone) (memring_replica_items{cache!=""}) < on (cache) group_left () (max by (cache) (sum by (cache, zone) (memring_replica_items{cache!=""})) / 2 > 1000)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Zone {{ $labels.zone }} of {{ $labels.cache }} has under half the items of the fullest, so it could not stand in for it.
          runbook_url: docs/runbooks.md#replica-cold
      - alert: MemringReplicaWritesFailing
        expr: sum by (cache, pod) (rate(memring_replica_failed_writes_total{cache!=""}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Writes of {{ $labels.pod }} to {{ $labels.cache }} keep failing. Its sidecar's log says why.
          runbook_url: docs/runbooks.md#requests-failing
      - alert: MemringSettingsOutdated
        expr: max by (cache, pod) (memring_settings_outdated{cache!=""}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The sidecar of {{ $labels.pod }} refuses all requests, since {{ $labels.cache }} has other zones than its settings. Give it the present ones.
          runbook_url: docs/runbooks.md#outdated-settings
      - alert: MemringOutdatedWriter
        expr: max by (cache, client) (memring_outdated_writer{cache!=""}) == 1
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.client }} writes to one zone of {{ $labels.cache }} alone, so the others serve old values. Give its sidecar the present settings, and then flush the cache.'
          runbook_url: docs/runbooks.md#outdated-writer
