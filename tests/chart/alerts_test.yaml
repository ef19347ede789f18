rule_files: [rules.yaml]
tests:
  - name: each fault fires its alert, for this release only
    interval: 1m
    input_series:
      - {series: 'memring_member_up{cache="cache/cache", member="cache-1", pod="a"}', values: 0x20}
      - {series: 'memring_member_up{cache="cache/cache", member="cache-1", pod="b"}', values: 1x20}
      - {series: 'memring_member_up{cache="other/cache", member="cache-1", pod="c"}', values: 0x20}
      - {series: 'memring_ring_digest{cache="cache/cache", pod="a"}', values: 61079417850090x20}
      - {series: 'memring_ring_digest{cache="cache/cache", pod="b"}', values: 61079417850091x20}
      - {series: 'memring_handoff_running_seconds{cache="cache/cache", pod="cache-0"}', values: 0+60x20}
      - {series: 'memring_discovery_up{cache="cache/cache", pod="a"}', values: 0x20}
      - {series: 'memring_keys_lost_total{cache="cache/cache", pod="cache-0", reason="refused"}', values: 0x12 40x8}
      - {series: 'memring_keeper_standing_by{cache="cache/cache", pod="cache-0"}', values: 1x20}
      - {series: 'memring_keeper_stray_writes{cache="cache/cache", pod="cache-old-keeper-0"}', values: 1x20}
      - {series: 'memring_memcached_certificate_outdated{cache="cache/cache", pod="cache-0"}', values: 1x20}
      - {series: 'memring_memcached_evicted_age_seconds{cache="cache/cache", pod="cache-0"}', values: 40x20}
      - {series: 'memring_replica_trusted{cache="cache/cache", pod="a", zone="b"}', values: 0x20}
      - {series: 'memring_replica_standby{cache="cache/cache", pod="a", zone="b"}', values: 0x20}
      - {series: 'memring_replica_home{cache="cache/cache", pod="a", zone="b"}', values: 0x20}
      - {series: 'memring_replica_failed_writes_total{cache="cache/cache", pod="a", zone="a"}', values: 0+5x20}
      - {series: 'memring_settings_outdated{cache="cache/cache", pod="a"}', values: 1x20}
      - {series: 'memring_outdated_writer{cache="cache/cache", pod="cache-0", client="10.0.0.7"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="MemringMemberDown"}', value: 1}
          - {labels: '{alertname="MemringProxiesDisagree"}', value: 1}
          - {labels: '{alertname="MemringHandoffStuck"}', value: 1}
          - {labels: '{alertname="MemringDiscoveryStale"}', value: 1}
          - {labels: '{alertname="MemringKeysLost"}', value: 1}
          - {labels: '{alertname="MemringKeeperStandingBy"}', value: 1}
          - {labels: '{alertname="MemringStrayWrites"}', value: 1}
          - {labels: '{alertname="MemringCertificateOutdated"}', value: 1}
          - {labels: '{alertname="MemringEvictingYoungItems"}', value: 1}
          - {labels: '{alertname="MemringReplicaNotTrusted"}', value: 1}
          - {labels: '{alertname="MemringNoHome"}', value: 1}
          - {labels: '{alertname="MemringReplicaWritesFailing"}', value: 1}
          - {labels: '{alertname="MemringSettingsOutdated"}', value: 1}
          - {labels: '{alertname="MemringOutdatedWriter"}', value: 1}
  - name: of three zones with different rings and a standby among them, only the cold one fires
    interval: 1m
    input_series:
      - {series: 'memring_ring_digest{cache="cache/cache", pod="x", zone="a"}', values: 1x40}
      - {series: 'memring_ring_digest{cache="cache/cache", pod="x", zone="b"}', values: 2x40}
      - {series: 'memring_replica_trusted{cache="cache/cache", pod="x", zone="b"}', values: 0x40}
      - {series: 'memring_replica_standby{cache="cache/cache", pod="x", zone="b"}', values: 1x40}
      - {series: 'memring_replica_items{cache="cache/cache", pod="a-0", zone="a"}', values: 9000x40}
      - {series: 'memring_replica_items{cache="cache/cache", pod="b-0", zone="b"}', values: 8000x40}
      - {series: 'memring_replica_items{cache="cache/cache", pod="c-0", zone="c"}', values: 10x40}
    promql_expr_test:
      - expr: count by (alertname, zone) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples: [{labels: '{alertname="MemringReplicaCold", zone="c"}', value: 1}]
  - name: two releases fire after a day, and not during a rollout
    interval: 1m
    input_series:
      - {series: 'memring_build_info{cache="cache/cache", pod="a", version="1"}', values: 1x1500}
      - {series: 'memring_build_info{cache="cache/cache", pod="b", version="2"}', values: 1x1500}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 2h, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 24h5m
        exp_samples: [{labels: '{alertname="MemringReleasesDiffer"}', value: 1}]
  - name: a crash that both a keeper and a proxy have counted fires one alert
    interval: 1m
    input_series:
      - {series: 'memring_members_lost_total{cache="cache/cache", pod="a"}', values: 0x5 1x25}
      - {series: 'memring_keys_lost_total{cache="cache/cache", pod="cache-0", reason="crashed"}', values: 0x5 900x25}
    promql_expr_test:
      - expr: count by (alertname) (max_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples: [{labels: '{alertname="MemringKeysLost"}', value: 1}]
  - name: a healthy cache and a short handoff fire nothing
    interval: 1m
    input_series:
      - {series: 'memring_member_up{cache="cache/cache", member="cache-1", pod="a"}', values: 1x20}
      - {series: 'memring_ring_digest{cache="cache/cache", pod="a"}', values: 1x12 2x8}
      - {series: 'memring_ring_digest{cache="cache/cache", pod="b"}', values: 1x13 2x7}
      - {series: 'memring_handoff_running_seconds{cache="cache/cache", pod="cache-0"}', values: 0x12 30 0x6}
      - {series: 'memring_discovery_up{cache="cache/cache", pod="a"}', values: 1x20}
      - {series: 'memring_replica_failed_writes_total{cache="cache/cache", pod="a", zone="a"}', values: 0x11 3x9}
      - {series: 'memring_keys_lost_total{cache="cache/cache", pod="cache-0", reason="refused"}', values: 40x20}
      - {series: 'memring_keys_lost_total{cache="cache/cache", pod="cache-0", reason="no_room"}', values: 0x10 500x10}
      - {series: 'memring_memcached_evicted_age_seconds{cache="cache/cache", pod="cache-0"}', values: 7200x10 5 5 5 7200x6}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 14m, exp_samples: []}
