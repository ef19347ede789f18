//! Tells memcached's counters, which only grow, from its other figures.

const COUNTER_PREFIXES: [&str; 5] = ["cmd_", "get_", "hits_to_", "moves_", "extstore_compact_"];
const COUNTER_SUFFIXES: [&str; 9] = [
    "_hits",
    "_misses",
    "_oom",
    "_errors",
    "_dropped",
    "_evicted",
    "_read",
    "_written",
    "_from_extstore",
];
const OTHER_COUNTERS: &[&str] = &[
    "auth_cmds",
    "cas_badval",
    "conn_yields",
    "crawler_items_checked",
    "crawler_reclaimed",
    "direct_reclaims",
    "evicted",
    "evicted_active",
    "evicted_nonzero",
    "evicted_unfetched",
    "evictions",
    "expired_unfetched",
    "extstore_page_allocs",
    "extstore_page_evictions",
    "extstore_page_reclaims",
    "idle_kicks",
    "listen_disabled_num",
    "log_watcher_sent",
    "log_watcher_skipped",
    "lru_crawler_starts",
    "lru_maintainer_juggles",
    "lrutail_reflocked",
    "malloc_fails",
    "outofmemory",
    "reclaimed",
    "rejected_connections",
    "round_robin_fallback",
    "rusage_system",
    "rusage_user",
    "slab_reassign_busy_deletes",
    "slab_reassign_busy_items",
    "slab_reassign_chunk_rescues",
    "slab_reassign_evictions_nomem",
    "slab_reassign_inline_reclaim",
    "slab_reassign_rescues",
    "slabs_moved",
    "ssl_new_sessions",
    "store_no_memory",
    "store_too_large",
    "tailrepairs",
    "time_in_listen_disabled_us",
    "total_connections",
    "total_items",
    "unexpected_napi_ids",
];

/// A figure's name without its slab class.
pub fn field_of(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name)
}

/// Whether the figure with this name in `stats`, `stats items` or `stats slabs` is a counter.
pub fn is_counter(name: &str) -> bool {
    let field = field_of(name);
    COUNTER_PREFIXES.iter().any(|it| field.starts_with(it))
        || COUNTER_SUFFIXES.iter().any(|it| field.ends_with(it))
        || OTHER_COUNTERS.contains(&field)
}
