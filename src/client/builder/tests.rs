use super::*;
use crate::discovery::Source;

fn service(name: &str) -> Builder {
    Client::builder().service(name)
}

fn error(builder: Builder) -> String {
    builder.configs().unwrap_err().to_string()
}

#[test]
fn a_time_out_has_the_range_of_the_flag() {
    let day = Duration::from_secs(24 * 3600);
    assert_eq!(service("a").timeout(day).configs().unwrap()[0].timeout, day);

    for wrong in [Duration::ZERO, day + Duration::from_millis(1)] {
        assert_eq!(
            error(service("a").timeout(wrong)),
            "the time-out must be between a millisecond and 24 hours"
        );
    }
}

#[test]
fn a_replica_inherits_the_port_name_unless_it_has_its_own() {
    let builder = Client::builder()
        .port_name("outer")
        .replica("a", service("a"))
        .replica("b", service("b").port_name("inner"));

    let mut ports = Vec::new();
    for config in builder.configs().unwrap() {
        if let Source::Service(service) = config.source {
            ports.extend(service.selection.port);
        }
    }
    assert_eq!(ports, ["outer", "inner"]);
}

#[test]
fn only_the_last_value_of_a_setting_counts() {
    let builder = service("Not A Name").service("a");
    assert_eq!(builder.configs().unwrap().len(), 1);
}

#[test]
fn errors_name_the_pool_and_the_methods() {
    let with_pool = |pool| service("a").pool("b", ["b:"], pool);
    assert_eq!(
        error(with_pool(service("b").member_tls_port(1))),
        "pool b: TLS to the members needs member_tls_ca"
    );
    assert_eq!(
        error(with_pool(Client::builder().replica("c", Client::builder()))),
        "pool b: replica c: give one source, and nothing else"
    );
    assert_eq!(
        error(with_pool(service("b").zone("c"))),
        "pool b: zone, pools and read_errors are settings of the whole client"
    );
}
