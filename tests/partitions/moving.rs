//! Keepers serve members on another host.

use crate::support::hosts::Hosts;
use crate::support::load::Load;
use crate::support::moving::OldCache;
use crate::support::{Cache, words};

const OLD_MEMBERS: usize = 0;
const OLD_KEEPERS: usize = 1;
const NEW_PODS: usize = 2;

#[test]
fn keys_move_in_and_back_while_a_keeper_on_another_host_is_cut_off_and_replaced() {
    let hosts = Hosts::new(3);
    let mut old = hosts.on(OLD_MEMBERS, || OldCache::start(2));
    let mut flags = old.keeper_flags(2);
    // The copy is slow, so that the faults fall into it.
    flags.push("--copy-rate=500".into());
    let mut new = hosts.on(NEW_PODS, || Cache::new(2, 0, Some(&words(&flags))));
    let proxy = hosts.on(NEW_PODS, || old.proxy());
    let load = Load::start(&[proxy.address], "key", 4000);
    for index in 0..2 {
        hosts.on(OLD_KEEPERS, || old.start_keeper(index, &mut new));
    }
    old.await_ring(&proxy);

    new.scale(2);
    new.await_target(0, 2);
    hosts.cut(OLD_KEEPERS, OLD_MEMBERS);
    load.await_many_rounds();
    hosts.heal();
    new.settle(&[&proxy]);

    new.scale(0);
    new.await_copying(0, 0.0);
    hosts.on(OLD_KEEPERS, || old.start_keeper(0, &mut new));
    old.await_ring(&proxy);
    load.finish().assert_warm_and_fresh();
}
