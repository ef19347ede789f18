//! The search, on samples that a known ring has placed. `tests/clients` has the real clients.

use super::fit::{Candidate, Fit};
use super::sample::{Sample, SampledMember};
use super::search::best_fit;
use crate::membership::{Identity, Member};
use crate::ring::{Placement, Scheme};

/// The pods of the Service `old/mc`, as discovery lists them, without keys.
fn pods(count: u8) -> Sample {
    let pod = |index| SampledMember {
        member: Member {
            identity: Identity {
                name: format!("mc-{index}"),
                address: ([10, 0, 0, 200 - index], 11211).into(),
            },
            weight: 1,
        },
        host: Some(format!("mc-{index}.mc.old.svc")),
        host_resolves: true,
        keys: Vec::new(),
        keys_in_use: Vec::new(),
    };
    Sample {
        members: (0..count).map(pod).collect(),
    }
}

fn client(scheme: Scheme, names: &[&str]) -> Candidate {
    Candidate {
        placement: Placement::of(scheme),
        names: names.iter().map(|&name| name.into()).collect(),
        weights: vec![1; names.len()],
    }
}

fn store(sample: &mut Sample, client: &Candidate, prefix: &str, count: usize) {
    let ring = client.ring(sample).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..count {
        let key = format!("{prefix}{:x}", random.u64(..)).into_bytes();
        let owner = &ring.owner_identity(&key).unwrap().name;
        let index = client.names.iter().position(|name| name == owner).unwrap();
        sample.members[index].keys.push(key);
    }
}

#[track_caller]
fn assert_found(client: &Candidate, prefix: &str) -> Fit {
    let mut sample = pods(client.names.len() as u8);
    store(&mut sample, client, prefix, 1000);
    let fit = best_fit(&sample);
    assert_eq!(fit.candidate.placement, client.placement);
    assert!(fit.is_perfect(), "{}", client.placement);
    assert_eq!(fit.doubt(&sample), None);
    fit
}

#[test]
fn every_spelling_of_a_pods_address_is_found() {
    for domain in [
        "",
        ".mc",
        ".mc.old",
        ".mc.old.svc",
        ".mc.old.svc.cluster.local",
    ] {
        let names = [0, 1, 2].map(|index| format!("mc-{index}{domain}:11211"));
        let client = client(Scheme::Dalli, &names.each_ref().map(String::as_str));
        assert_eq!(assert_found(&client, "").candidate.names, client.names);
    }
    let by_ip = ["10.0.0.200:11211", "10.0.0.199:11211"];
    assert_found(&client(Scheme::Pymemcache, &by_ip), "");
    assert_found(
        &client(Scheme::Twemproxy, &["10.0.0.200", "10.0.0.199"]),
        "",
    );
}

#[test]
fn a_lists_order_is_found_and_names_that_are_in_order_are_kept() {
    for scheme in [Scheme::Jump, Scheme::Mcrouter, Scheme::Spymemcached] {
        let shuffled = ["member-2", "member-0", "member-3", "member-1"];
        let fit = assert_found(&client(scheme, &shuffled), "");
        assert_eq!(fit.candidate.names, shuffled);

        let fit = assert_found(&client(scheme, &["a", "b", "c"]), "");
        assert_eq!(fit.candidate.names, ["mc-0", "mc-1", "mc-2"]);
    }
}

#[test]
fn weights_and_an_unhashed_prefix_are_found() {
    let names = ["mc-0.mc:11211", "mc-1.mc:11211", "mc-2.mc:11211"];
    for scheme in [Scheme::Dalli, Scheme::Libmemcached, Scheme::PythonMemcached] {
        let mut client = client(scheme, &names);
        client.weights = vec![2, 5, 3];
        assert_eq!(assert_found(&client, "").candidate.weights, [2, 5, 3]);
    }

    let mut sessions = client(Scheme::LibmemcachedConsistent, &names);
    sessions.placement.hash_tag = "after:14".parse().ok();
    assert_found(&sessions, "memc.sess.key.");
    sessions.placement.hash_tag = "after:13".parse().ok();
    assert_found(&sessions, "myapplication");
}

#[test]
fn two_clients_that_disagree_have_no_placement() {
    let names = ["mc-0:11211", "mc-1:11211", "mc-2:11211"];
    let mut sample = pods(3);
    store(&mut sample, &client(Scheme::Pymemcache, &names), "a", 950);
    store(&mut sample, &client(Scheme::Dalli, &names), "b", 50);
    let fit = best_fit(&sample);
    assert_eq!(fit.candidate.placement.scheme, Scheme::Pymemcache);
    assert!(fit.doubt(&sample).unwrap().contains("different ways"));
}

#[test]
fn one_member_may_have_restarted_but_one_that_nobody_uses_is_named() {
    let mut sample = pods(4);
    let shuffled = client(Scheme::Gomemcache, &["c", "a", "d", "b"]);
    store(&mut sample, &shuffled, "", 1000);
    sample.members[3].keys.clear();
    let fit = best_fit(&sample);
    assert_eq!(fit.candidate.names[3], "member-1");
    assert_eq!(fit.doubt(&sample), None);
    sample.members[0].keys.clear();
    let doubt = best_fit(&sample).doubt(&sample).unwrap();
    assert!(doubt.contains("order is unknown"), "{doubt}");

    let mut sample = pods(3);
    let dalli = client(Scheme::Dalli, &["mc-0:11211", "mc-1:11211", "mc-2:11211"]);
    store(&mut sample, &dalli, "", 1000);
    sample.members.extend(pods(4).members.pop());
    let doubt = best_fit(&sample).doubt(&sample).unwrap();
    assert!(
        doubt.starts_with("mc-3 (10.0.0.197:11211) has no keys"),
        "{doubt}"
    );
}
