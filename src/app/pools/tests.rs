//! From flags and a config file to the configs of pools.

use clap::{Command, FromArgMatches, arg, value_parser};

use super::*;
use crate::app::invocation::Invocation;
use crate::discovery::Source;
use crate::pools::PoolConfig;

const TWO_REPLICAS: &str = "[{zone: a, dns: a}, {zone: b, dns: b}]";

/// What a proxy makes of `flags`, and of `file` as the content of `f.yaml`.
fn configs(flags: &[&str], file: &str) -> anyhow::Result<Vec<PoolConfig>> {
    let config = arg!(--config <FILE>).value_parser(value_parser!(PathBuf));
    let proxy = PoolsArgs::augment_args(Command::new("proxy").arg(config));
    let arguments = ["memring", "proxy", "--config=f.yaml"].iter().chain(flags);
    let invocation = Invocation::new(
        Command::new("memring").subcommand(proxy),
        arguments.map(Into::into).collect(),
    );

    let mut settings = invocation.parse(Some(file))?;
    let (_, matches) = settings.matches.remove_subcommand().unwrap();
    let spec = PoolsArgs::from_arg_matches(&matches)?.spec(settings.lists)?;
    Ok(spec.configs()?)
}

/// The pool that has `keys` beside its name and its prefix.
fn pool(keys: &str) -> PoolConfig {
    let file = format!("pools: [{{name: p, prefixes: p, {keys}}}]");
    configs(&[], &file).unwrap().remove(0)
}

#[test]
fn each_flag_of_the_default_pool_is_a_key_of_the_others_with_the_same_meaning() {
    let tls = "dns: a, member-tls-ca: ca, member-tls-cert: cert, member-tls-key: key, \
               member-tls-name: a.test, member-tls-port: 11212, member-auth-file: users";
    let cases = [
        "service: a/b, port-name: 11211, ip-family: ipv6, endpoints: true, timeout: 24h",
        "members-file: m.yaml, placement: modulo, hash: fnv1a_64, hash-tag: '{}'",
        "member: 'a=h:1', virtual-nodes: 10",
        "dns: a, dns-server: '127.0.0.1:53'",
        "config-endpoint: 'h:1'",
        "dns: a, old-member: 'a=h:1', old-placement: modulo, old-hash: md5, old-hash-tag: '{}'",
        &format!("replicas: {TWO_REPLICAS}"),
        tls,
    ];
    for keys in cases {
        let default = configs(&[], &format!("{{{keys}}}")).unwrap().remove(0);
        let expected = PoolConfig {
            name: "p".into(),
            prefixes: vec!["p".into()],
            ..default
        };
        assert_eq!(pool(keys), expected, "{keys}");
    }

    for arg in PoolsArgs::augment_args(Command::new("proxy")).get_arguments() {
        let flag = arg.get_long().unwrap();
        if flag == "pools" || flag == "zone" {
            // These two are settings of the whole proxy.
            continue;
        }
        let is_tried = cases.iter().any(|keys| keys.contains(&format!("{flag}: ")));
        assert!(is_tried, "{flag}");
    }
}

#[test]
fn a_value_may_be_spelt_in_several_ways() {
    let members = ["a=h:1", "b=h:2"].map(|member| member.parse().unwrap());
    for member in ["[a=h:1, b=h:2]", "'a=h:1,b=h:2'", "['a=h:1,b=h:2']"] {
        let source = pool(&format!("member: {member}")).source;
        assert_eq!(source, Source::Members(members.to_vec()), "{member}");
    }

    for keys in [
        "virtual-nodes: 10",
        "virtual_nodes: '10'",
        "virtual-nodes: 010",
    ] {
        let placement = pool(&format!("dns: a, {keys}")).placement;
        assert_eq!(placement.virtual_nodes, 10, "{keys}");
    }

    assert_eq!(
        pool("service: a, endpoints: 'true'"),
        pool("service: a, endpoints: True")
    );
    assert_eq!(pool("dns: a, member_tls-port: 0"), pool("dns: a"));
}

#[test]
fn names_and_prefixes_keep_their_spelling() {
    let file = "pools: [{name: 010, prefixes: [1.50, 'a,b'], dns: a}]";
    let pool = configs(&[], file).unwrap().remove(0);
    assert_eq!(pool.name, "010");
    assert_eq!(pool.prefixes, ["1.50", "a,b"]);
}

#[test]
fn a_replica_that_is_given_the_default_values_does_not_inherit() {
    let file = "replicas:
        - {zone: a, service: a, ip-family: ipv4, endpoints: false}
        - {zone: b, service: b}";
    let replicas = configs(&["--ip-family=ipv6", "--endpoints"], file).unwrap();

    assert_eq!(replicas[0].source, pool("service: a").source);
    assert_eq!(
        replicas[1].source,
        pool("service: b, ip-family: ipv6, endpoints: true").source
    );
}

#[test]
fn a_flag_replaces_the_list_or_the_source_in_the_file() {
    let replicas_flag = format!("--replicas={TWO_REPLICAS}");
    assert_eq!(configs(&[&replicas_flag], "dns: c").unwrap().len(), 2);

    let file = format!("replicas: {TWO_REPLICAS}");
    assert_eq!(configs(&["--dns=c"], &file).unwrap().len(), 1);

    let file = "{dns: a, pools: [{name: p, prefixes: p, dns: b}]}";
    assert_eq!(configs(&[], file).unwrap().len(), 2);
    assert_eq!(configs(&["--pools=[]"], file).unwrap().len(), 1);
}

#[test]
fn a_mistake_is_named_with_its_file_line_and_key() {
    let start = "pools:\n- name: p\n  prefixes: p\n  replicas:\n  - zone: a\n    dns: a\n";
    for (rest, expected) in [
        (
            "    ip-family: ipv5",
            "f.yaml:7: pools[0].replicas[0].ip-family: invalid value \"ipv5\": expected one of",
        ),
        (
            "    dns: b",
            "f.yaml:7: pools[0].replicas[0]: \"dns\" is set twice",
        ),
        (
            "  - zone: b",
            "f.yaml:7: pools[0].replicas[1]: name the members",
        ),
        (
            "  virtual-nodes: 0",
            "f.yaml:7: pools[0].virtual-nodes: invalid value \"0\": virtual nodes must be 1 to",
        ),
        (
            "  timeout:",
            "f.yaml:7: pools[0].timeout: the value is missing",
        ),
        ("", "f.yaml:2: pools[0]: a cache needs 2 to 5 replicas"),
    ] {
        let error = configs(&[], &format!("{start}{rest}")).unwrap_err();
        assert!(error.to_string().starts_with(expected), "{error}");
    }
}
