//! A Service's EndpointSlices or Endpoints -> its members, from their content alone.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use k8s_openapi::api::core::v1::{Endpoints, ObjectReference};
use k8s_openapi::api::discovery::v1::EndpointSlice;

use crate::membership::{Identity, Listing, Member, Status};

pub const DEFAULT_PORT: u16 = 11211;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Family {
    #[default]
    Ipv4,
    Ipv6,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    /// A port's name or number.
    pub port: Option<String>,
    /// For a pod that has an address of each.
    pub family: Family,
}

/// Pods that share their ports: a slice, or a subset of an Endpoints.
#[derive(Debug)]
pub(super) struct Group {
    ports: Vec<(String, u16)>,
    pods: Vec<(String, IpAddr, Status)>,
}

fn pod(
    target: Option<&ObjectReference>,
    hostname: Option<&String>,
    ip: &str,
    status: Status,
) -> Option<(String, IpAddr, Status)> {
    let name = target
        .and_then(|target| target.name.as_ref())
        .or(hostname)
        .map_or(ip, String::as_str);
    Some((name.into(), ip.parse().ok()?, status))
}

fn port(
    name: Option<&String>,
    number: Option<i32>,
    protocol: Option<&str>,
) -> Option<(String, u16)> {
    let number = number
        .filter(|_| protocol.is_none_or(|protocol| protocol == "TCP"))?
        .try_into()
        .ok()?;
    Some((name.cloned().unwrap_or_default(), number))
}

pub(super) fn of_slice(slice: &EndpointSlice) -> Vec<Group> {
    let pods = slice.endpoints.iter().flatten().filter_map(|endpoint| {
        let conditions = endpoint.conditions.clone().unwrap_or_default();
        // `publishNotReadyAddresses` forces `ready`; the other two stay honest.
        let status = match (conditions.terminating, conditions.ready, conditions.serving) {
            (Some(true), ..) => Status::Leaving,
            (_, Some(false), _) | (_, _, Some(false)) => Status::NotReady,
            _ => Status::Ready,
        };
        pod(
            endpoint.target_ref.as_ref(),
            endpoint.hostname.as_ref(),
            endpoint.addresses.first()?,
            status,
        )
    });
    let ports = slice
        .ports
        .iter()
        .flatten()
        .filter_map(|p| port(p.name.as_ref(), p.port, p.protocol.as_deref()));
    vec![Group {
        ports: ports.collect(),
        pods: pods.collect(),
    }]
}

pub(super) fn of_endpoints(endpoints: &Endpoints) -> Vec<Group> {
    let groups = endpoints.subsets.iter().flatten().map(|subset| {
        let lists = [
            (&subset.addresses, Status::Ready),
            (&subset.not_ready_addresses, Status::NotReady),
        ];
        let addresses = lists
            .into_iter()
            .flat_map(|(list, status)| list.iter().flatten().map(move |a| (a, status)));
        let pods = addresses.filter_map(|(a, status)| {
            pod(a.target_ref.as_ref(), a.hostname.as_ref(), &a.ip, status)
        });
        let ports = subset
            .ports
            .iter()
            .flatten()
            .filter_map(|p| port(p.name.as_ref(), Some(p.port), p.protocol.as_deref()));
        Group {
            ports: ports.collect(),
            pods: pods.collect(),
        }
    });
    groups.collect()
}

impl Selection {
    fn port_in(&self, ports: &[(String, u16)]) -> Option<u16> {
        let find = |wanted: &dyn Fn(&str, u16) -> bool| {
            ports
                .iter()
                .find(|(name, number)| wanted(name, *number))
                .map(|p| p.1)
        };
        match (&self.port, ports) {
            (Some(wanted), []) => wanted.parse().ok(),
            (Some(wanted), _) => {
                find(&|name, number| name == wanted || number.to_string() == *wanted)
            }
            (None, []) => Some(DEFAULT_PORT),
            (None, [(_, only)]) => Some(*only),
            (None, _) => find(&|_, number| number == DEFAULT_PORT),
        }
    }

    /// Fails, with the ports that there are, if there are pods and none has the wanted port.
    pub(super) fn listing<'a>(
        &self,
        groups: impl Iterator<Item = &'a Group>,
    ) -> Result<Listing, BTreeSet<String>> {
        let mut best = BTreeMap::new();
        let mut unmatched = None::<BTreeSet<_>>;
        for group in groups.filter(|group| !group.pods.is_empty()) {
            let Some(port) = self.port_in(&group.ports) else {
                unmatched.get_or_insert_default().extend(
                    group
                        .ports
                        .iter()
                        .map(|(name, number)| format!("{name} ({number})")),
                );
                continue;
            };
            for (name, ip, status) in &group.pods {
                let candidate = (ip.is_ipv6() != (self.family == Family::Ipv6), *ip, port);
                let chosen = best.entry((name, *status)).or_insert(candidate);
                *chosen = candidate.min(*chosen);
            }
        }
        match unmatched {
            Some(ports) if best.is_empty() => Err(ports),
            _ => Ok(Listing::new(best.into_iter().map(
                |((name, status), (_, ip, port))| {
                    (
                        Member {
                            identity: Identity {
                                name: name.clone(),
                                address: (ip, port).into(),
                            },
                            weight: 1,
                        },
                        status,
                    )
                },
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn endpoint(name: &str, ip: &str, conditions: Value) -> Value {
        json!({"addresses": [ip], "targetRef": {"name": name}, "conditions": conditions})
    }

    /// The same whichever way round the slices come.
    fn members(
        selection: &Selection,
        slices: &[(Value, Vec<Value>)],
    ) -> Result<Vec<String>, BTreeSet<String>> {
        let slice = |(ports, endpoints): &(Value, Vec<Value>)| {
            of_slice(
                &serde_json::from_value(
                    json!({"addressType": "IPv4", "ports": ports, "endpoints": endpoints}),
                )
                .unwrap(),
            )
        };
        let groups: Vec<_> = slices.iter().flat_map(slice).collect();
        assert_eq!(
            selection.listing(groups.iter()),
            selection.listing(groups.iter().rev())
        );
        let listing = selection.listing(groups.iter())?;
        Ok(listing
            .members
            .iter()
            .map(|(member, status)| format!("{} {status:?}", member.identity))
            .collect())
    }

    #[test]
    fn conditions_duplicates_and_missing_names() {
        let first = vec![
            endpoint("nil", "10.0.0.1", json!({})),
            endpoint(
                "published",
                "10.0.0.2",
                json!({"ready": true, "serving": false}),
            ),
            endpoint(
                "ending",
                "10.0.0.3",
                json!({"ready": true, "serving": true, "terminating": true}),
            ),
            endpoint("moving", "10.0.0.4", json!({"ready": false})),
            json!({"addresses": ["10.0.0.5"], "hostname": "host"}),
            json!({"addresses": ["10.0.0.6"]}),
        ];
        let second = vec![
            endpoint("moving", "10.0.0.4", json!({"ready": true})),
            endpoint("reuser", "10.0.0.3", json!({})),
        ];
        let ports = json!([{"port": 7}]);
        let expected = [
            "10.0.0.6 (10.0.0.6:7) Ready",
            "ending (10.0.0.3:7) Leaving",
            "host (10.0.0.5:7) Ready",
            "moving (10.0.0.4:7) Ready",
            "nil (10.0.0.1:7) Ready",
            "published (10.0.0.2:7) NotReady",
            "reuser (10.0.0.3:7) Ready",
        ];
        assert_eq!(
            members(
                &Selection::default(),
                &[(ports.clone(), first), (ports, second)]
            )
            .unwrap(),
            expected
        );
    }

    #[test]
    fn a_dual_stack_pod_counts_once() {
        let slices =
            ["10.0.0.1", "fd00::1"].map(|ip| (json!([]), vec![endpoint("a", ip, json!({}))]));
        assert_eq!(
            members(&Selection::default(), &slices).unwrap(),
            ["a (10.0.0.1:11211) Ready"]
        );
        assert_eq!(
            members(
                &Selection {
                    family: Family::Ipv6,
                    port: None
                },
                &slices
            )
            .unwrap(),
            ["a ([fd00::1]:11211) Ready"]
        );
    }

    #[test]
    fn the_port_is_resolved_in_each_slice() {
        let slice = |name, port| {
            (
                json!([{"name": "metrics", "port": 9150}, {"name": "mc", "port": port}]),
                vec![endpoint(name, "10.0.0.1", json!({}))],
            )
        };
        let slices = [slice("a", 11211), slice("b", 11212)];
        let named = |port: &str| {
            members(
                &Selection {
                    port: Some(port.into()),
                    ..Selection::default()
                },
                &slices,
            )
        };
        assert_eq!(
            named("mc").unwrap(),
            ["a (10.0.0.1:11211) Ready", "b (10.0.0.1:11212) Ready"]
        );
        assert!(named("memcache").unwrap_err().contains("metrics (9150)"));
        assert_eq!(
            members(&Selection::default(), &slices[..1]).unwrap(),
            ["a (10.0.0.1:11211) Ready"]
        );
    }
}
