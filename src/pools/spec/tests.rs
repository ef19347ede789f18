use super::*;

fn service(name: &str) -> SourceSpec {
    SourceSpec {
        service: Some(name.parse().unwrap()),
        ..SourceSpec::default()
    }
}

fn replica(zone: &str, source: SourceSpec) -> ReplicaSpec {
    ReplicaSpec {
        zone: zone.into(),
        is_standby: false,
        source,
    }
}

fn replicated(outer: SourceSpec, replicas: Vec<ReplicaSpec>) -> PoolsSpec {
    let mut spec = PoolsSpec::default();
    spec.default.source = outer;
    spec.default.replicas = Some(replicas);
    spec
}

fn named(name: &str, timeout: Option<Duration>) -> NamedPoolSpec {
    NamedPoolSpec {
        name: name.into(),
        prefixes: vec![name.into()],
        pool: PoolSpec {
            source: service(name),
            timeout,
            ..PoolSpec::default()
        },
    }
}

fn service_of(config: &PoolConfig) -> &Service {
    let Source::Service(service) = &config.source else {
        panic!("{config:?} has no Service");
    };
    service
}

#[test]
fn a_replica_inherits_only_the_options_that_it_leaves_out() {
    let outer = SourceSpec {
        port_name: Some("outer".into()),
        ip_family: Some(Family::Ipv6),
        endpoints: Some(true),
        ..SourceSpec::default()
    };
    let explicit = SourceSpec {
        port_name: Some("inner".into()),
        ip_family: Some(Family::Ipv4),
        endpoints: Some(false),
        ..service("a")
    };
    let replicas = vec![replica("a", explicit), replica("b", service("b"))];
    let configs = replicated(outer, replicas).configs().unwrap();

    let explicit = service_of(&configs[0]);
    assert_eq!(explicit.selection.port.as_deref(), Some("inner"));
    assert_eq!(explicit.selection.family, Family::Ipv4);
    assert!(!explicit.endpoints);

    let silent = service_of(&configs[1]);
    assert_eq!(silent.selection.port.as_deref(), Some("outer"));
    assert_eq!(silent.selection.family, Family::Ipv6);
    assert!(silent.endpoints);
}

#[test]
fn replicas_must_have_different_sources_once_they_have_inherited() {
    let configs = |outer_family| {
        let outer = SourceSpec {
            ip_family: outer_family,
            ..SourceSpec::default()
        };
        let ipv4 = SourceSpec {
            ip_family: Some(Family::Ipv4),
            ..service("same")
        };
        let replicas = vec![replica("a", ipv4), replica("b", service("same"))];
        replicated(outer, replicas).configs()
    };

    let shared = ConfigError::SharedSource("a".into(), "b".into());
    assert_eq!(configs(None), Err(shared));
    assert_eq!(configs(Some(Family::Ipv6)).unwrap().len(), 2);
}

#[test]
fn a_pool_inherits_the_time_out_unless_it_has_its_own() {
    let outer = Duration::from_secs(2);
    let mut spec = PoolsSpec::default();
    spec.default.timeout = Some(outer);
    spec.named = vec![
        named("a", None),
        named("b", Some(Settings::DEFAULT_TIMEOUT)),
    ];

    let configs = spec.configs().unwrap();
    let timeouts: Vec<_> = configs.iter().map(|config| config.timeout).collect();
    assert_eq!(timeouts, [outer, Settings::DEFAULT_TIMEOUT]);
}

#[test]
fn the_default_pool_comes_first_and_is_needed_only_without_others() {
    let mut spec = PoolsSpec::default();
    assert_eq!(spec.configs(), Err(ConfigError::NoSource));

    spec.named = vec![named("a", None)];
    assert_eq!(spec.configs().unwrap()[0].name, "a");

    spec.default.source = service("other");
    assert_eq!(spec.configs().unwrap()[0].name, DEFAULT_POOL);
}

#[test]
fn a_tls_port_of_zero_is_no_port() {
    let mut spec = CredentialsSpec {
        tls_port: Some(0),
        ..CredentialsSpec::default()
    };
    assert_eq!(spec.credentials(), Ok(Credentials::default()));

    spec.tls_port = Some(11212);
    assert_eq!(spec.credentials(), Err(ConfigError::NoTlsCa));
}
