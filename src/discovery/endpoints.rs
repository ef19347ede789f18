//! Turns a Service's EndpointSlices or Endpoints into its members. The result depends on their
//! content alone.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use k8s_openapi::api::core::v1::{EndpointSubset, Endpoints, ObjectReference};
use k8s_openapi::api::discovery::v1::EndpointSlice;

use crate::membership::{Identity, Listing, Member, Status};

pub const DEFAULT_PORT: u16 = 11211;

/// An IP version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Family {
    #[default]
    Ipv4,
    Ipv6,
}

/// Which of a pod's ports and addresses is its memcached.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    /// A port's name or number.
    pub port: Option<String>,
    /// The family to use for a pod that has an address of each.
    pub family: Family,
}

/// Pods that share their ports: a slice, or a subset of an Endpoints.
#[derive(Debug)]
pub(super) struct Group {
    ports: Vec<ServicePort>,
    pods: Vec<Pod>,
}

#[derive(Debug)]
struct Pod {
    name: String,
    ip: IpAddr,
    status: Status,
}

impl Pod {
    /// A pod is named by its object, or failing that by its host name or its address. Returns
    /// `None` if `ip` is no address.
    fn new(
        target: Option<&ObjectReference>,
        hostname: Option<&String>,
        ip: &str,
        status: Status,
    ) -> Option<Self> {
        let object_name = target.and_then(|target| target.name.as_ref());
        let name = object_name.or(hostname).map_or(ip, String::as_str);
        Some(Self {
            name: name.into(),
            ip: ip.parse().ok()?,
            status,
        })
    }
}

/// A TCP port of a Service.
#[derive(Debug)]
struct ServicePort {
    name: String,
    number: u16,
}

impl ServicePort {
    fn new(name: Option<&String>, number: Option<i32>, protocol: Option<&str>) -> Option<Self> {
        if protocol.is_some_and(|protocol| protocol != "TCP") {
            return None;
        }
        Some(Self {
            name: name.cloned().unwrap_or_default(),
            number: number?.try_into().ok()?,
        })
    }
}

pub(super) fn of_slice(slice: &EndpointSlice) -> Vec<Group> {
    let pods = slice.endpoints.iter().flatten().filter_map(|endpoint| {
        let conditions = endpoint.conditions.clone().unwrap_or_default();
        // `publishNotReadyAddresses` forces `ready`; the other two stay honest.
        let status = if conditions.terminating == Some(true) {
            // The pods of a lost node stay in this state until somebody deletes them by force.
            if conditions.serving == Some(false) {
                return None;
            }
            Status::Leaving
        } else if conditions.ready == Some(false) || conditions.serving == Some(false) {
            Status::NotReady
        } else {
            Status::Ready
        };
        Pod::new(
            endpoint.target_ref.as_ref(),
            endpoint.hostname.as_ref(),
            endpoint.addresses.first()?,
            status,
        )
    });
    let ports = slice.ports.iter().flatten().filter_map(|port| {
        ServicePort::new(port.name.as_ref(), port.port, port.protocol.as_deref())
    });
    vec![Group {
        ports: ports.collect(),
        pods: pods.collect(),
    }]
}

pub(super) fn of_endpoints(endpoints: &Endpoints) -> Vec<Group> {
    endpoints.subsets.iter().flatten().map(of_subset).collect()
}

fn of_subset(subset: &EndpointSubset) -> Group {
    let lists = [
        (&subset.addresses, Status::Ready),
        (&subset.not_ready_addresses, Status::NotReady),
    ];
    let mut pods = Vec::new();
    for (addresses, status) in lists {
        for address in addresses.iter().flatten() {
            let target = address.target_ref.as_ref();
            if let Some(pod) = Pod::new(target, address.hostname.as_ref(), &address.ip, status) {
                pods.push(pod);
            }
        }
    }
    let ports = subset.ports.iter().flatten().filter_map(|port| {
        ServicePort::new(
            port.name.as_ref(),
            Some(port.port),
            port.protocol.as_deref(),
        )
    });
    Group {
        ports: ports.collect(),
        pods,
    }
}

/// One way to reach a pod. Of several, the least is chosen, so that every proxy chooses the same.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PodAddress {
    is_other_family: bool,
    ip: IpAddr,
    port: u16,
}

impl Selection {
    /// The number of memcached's port among a group's `ports`.
    fn port_in(&self, ports: &[ServicePort]) -> Option<u16> {
        let port = match (&self.port, ports) {
            (Some(wanted), []) => return wanted.parse().ok(),
            (Some(wanted), _) => ports
                .iter()
                .find(|port| port.name == *wanted || port.number.to_string() == *wanted)?,
            (None, []) => return Some(DEFAULT_PORT),
            (None, [only]) => only,
            (None, _) => ports.iter().find(|port| port.number == DEFAULT_PORT)?,
        };
        Some(port.number)
    }

    /// The members among the pods of `groups`. Fails, with the ports that there are, if there are
    /// pods and none has the wanted port.
    pub(super) fn listing<'a>(
        &self,
        groups: impl Iterator<Item = &'a Group>,
    ) -> Result<Listing, BTreeSet<String>> {
        let mut best = BTreeMap::new();
        let mut has_unmatched_pods = false;
        let mut other_ports = BTreeSet::new();
        for group in groups.filter(|group| !group.pods.is_empty()) {
            let Some(port) = self.port_in(&group.ports) else {
                has_unmatched_pods = true;
                for ServicePort { name, number } in &group.ports {
                    other_ports.insert(format!("{name} ({number})"));
                }
                continue;
            };
            for pod in &group.pods {
                let address = PodAddress {
                    is_other_family: pod.ip.is_ipv6() != (self.family == Family::Ipv6),
                    ip: pod.ip,
                    port,
                };
                let chosen = best.entry((&pod.name, pod.status)).or_insert(address);
                *chosen = address.min(*chosen);
            }
        }
        if best.is_empty() && has_unmatched_pods {
            return Err(other_ports);
        }

        let mut members = Vec::new();
        for ((name, status), PodAddress { ip, port, .. }) in best {
            let identity = Identity {
                name: name.clone(),
                address: (ip, port).into(),
            };
            let member = Member {
                identity,
                weight: 1,
            };
            members.push((member, status));
        }
        Ok(Listing::new(members))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn endpoint(name: &str, ip: &str, conditions: Value) -> Value {
        json!({"addresses": [ip], "targetRef": {"name": name}, "conditions": conditions})
    }

    /// The members that `slices` name, which must be the same whichever way round the slices come.
    fn members(
        selection: &Selection,
        slices: &[(Value, Vec<Value>)],
    ) -> Result<Vec<String>, BTreeSet<String>> {
        let slice = |(ports, endpoints): &(Value, Vec<Value>)| {
            let json = json!({"addressType": "IPv4", "ports": ports, "endpoints": endpoints});
            of_slice(&serde_json::from_value(json).unwrap())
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
            endpoint(
                "on-a-lost-node",
                "10.0.0.9",
                json!({"ready": true, "serving": false, "terminating": true}),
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
