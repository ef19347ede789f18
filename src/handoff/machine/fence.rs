//! Fences the members that hold a handoff up, and whose own keeper will not release.
//!
//! A fence is an empty record, written into the other member. Once it has stood for a whole lease,
//! no proxy uses that member any more, and its keys can go to others. Those keys then miss.

use std::time::Duration;

use tracing::debug;

use super::cluster::KnownCluster;
use super::switch::HandoffAttempt;
use crate::handoff::publication::{Publication, RecordWrite};
use crate::handoff::record::{Handoff, Phase, Record};
use crate::time::Time;

/// How long members that have released wait for one that has not, before they fence it.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(4);
/// The least time between two tries to fence one member.
const FENCE_INTERVAL: Duration = Duration::from_millis(200);
/// Keepers that fence at the same moment overwrite each other's serial, so they try again at
/// different times.
const FENCE_JITTER_PER_PEER: Duration = Duration::from_millis(10);

/// The fences that the keeper with the record `own` is to write now.
pub(super) fn due_fences(
    own: &Record,
    attempt: &HandoffAttempt,
    cluster: &mut KnownCluster,
    publication: &mut Publication,
    now: Time,
) -> Vec<RecordWrite> {
    let Some(Handoff { to, phase }) = &own.handoff else {
        return Vec::new();
    };
    let jitter = FENCE_JITTER_PER_PEER * cluster.peers().len() as u32;

    let mut fences = Vec::new();
    for identity in attempt.unreleased(own, to) {
        let Some(peer) = cluster.peer_mut(identity) else {
            continue;
        };
        if !peer.is_reachable() || peer.is_fenced_for(to) {
            continue;
        }
        let is_due = if *phase == Phase::Released {
            let waited = peer.seen().asked.since(attempt.phase_since());
            peer.is_keeper_dead() || waited >= RELEASE_TIMEOUT
        } else {
            peer.is_keeper_dead() && !to.roster.contains(identity)
        };
        if !is_due || peer.since_last_fence(now) < FENCE_INTERVAL {
            continue;
        }

        debug!(member = %identity, "fencing a member");
        peer.handle_fence(now + publication.random_delay(jitter));
        let record = Record::empty(identity.clone(), own.decided().cloned());
        let cas = peer.seen().cas;
        // The member of a keeper of format 1.0 gets no serial, because that keeper would leave the
        // serial as it is when it changes the record.
        let fence = if peer.seen().has_serial() {
            publication.new_version(record, cas)
        } else {
            RecordWrite::without_serial(record, cas)
        };
        fences.push(fence);
    }
    fences
}
