//! The names that a client may have given the members, for the schemes that hash them.

use std::net::Ipv4Addr;

use super::sample::{Sample, SampledMember};
use crate::ring::Scheme;

/// What completes a pod's name in Kubernetes's DNS, with the usual cluster domain.
const CLUSTER_SUFFIXES: [&str; 2] = [".cluster.local", ".cluster.local."];

/// Each naming has a name for every member of the sample. The likeliest come first.
pub fn namings(sample: &Sample, scheme: Scheme) -> Vec<Vec<String>> {
    let mut namings = Vec::new();
    let given = name_each(sample, |member| member.member.identity.name.clone());
    // Only proxies let a member have a name that is not its address.
    let takes_any_name = matches!(scheme, Scheme::Memring | Scheme::Twemproxy);
    if takes_any_name || given.iter().all(|name| name.contains(':')) {
        namings.push(given);
    }

    for hosts in spellings(sample) {
        let mut with_port = Vec::new();
        let mut with_ip = Vec::new();
        for (host, sampled) in hosts.iter().zip(&sample.members) {
            let address = sampled.member.identity.address;
            with_port.push(format!("{host}:{}", address.port()));
            with_ip.push(format!("{host}/{address}"));
        }

        if takes_any_name {
            let without_default = |name: &String| name.trim_end_matches(":11211").to_owned();
            namings.push(with_port.iter().map(without_default).collect());
            namings.push(hosts);
        }
        if scheme == Scheme::SpymemcachedKetama {
            namings.push(with_ip);
        }
        namings.push(with_port);
    }
    without_repeats(namings)
}

/// The ways to spell all members' hosts.
fn spellings(sample: &Sample) -> Vec<Vec<String>> {
    let ip = |member: &SampledMember| member.member.identity.address.ip();
    let host = |member: &SampledMember| match &member.host {
        Some(host) => host.clone(),
        None => ip(member).to_string(),
    };

    let hosts = name_each(sample, host);
    let mut spellings = vec![hosts.clone(), name_each(sample, |it| ip(it).to_string())];
    if sample
        .members
        .iter()
        .all(|it| ip(it) == Ipv4Addr::LOCALHOST)
    {
        spellings.push(name_each(sample, |_| "localhost".into()));
    }
    if sample.members.iter().any(|member| member.host.is_none()) {
        return without_repeats(spellings);
    }

    // A resolver's search path lets a client leave labels out.
    let most_labels = hosts.iter().map(|host| host.split('.').count()).max();
    for count in (1..most_labels.unwrap_or(0)).rev() {
        let shorten = |host: &String| host.split('.').take(count).collect::<Vec<_>>().join(".");
        spellings.push(hosts.iter().map(shorten).collect());
    }
    for suffix in CLUSTER_SUFFIXES {
        let complete = |host: &String| {
            let stem = host.trim_end_matches(".cluster.local");
            format!("{}.svc{suffix}", stem.trim_end_matches(".svc"))
        };
        spellings.push(hosts.iter().map(complete).collect());
    }
    without_repeats(spellings)
}

fn name_each(sample: &Sample, name: impl Fn(&SampledMember) -> String) -> Vec<String> {
    sample.members.iter().map(name).collect()
}

fn without_repeats(lists: Vec<Vec<String>>) -> Vec<Vec<String>> {
    let mut unique = Vec::new();
    for list in lists {
        if !unique.contains(&list) {
            unique.push(list);
        }
    }
    unique
}
