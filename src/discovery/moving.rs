//! The members of two caches together, while the keys are moved from one to the other.

use std::time::Duration;

use tokio::time::sleep;

use super::reporter::{Discovery, Reporter};
use crate::membership::{Listing, Status};

/// How often the two sources' health is passed on.
const HEALTH_INTERVAL: Duration = Duration::from_secs(1);

/// Who follows the listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Follower {
    /// A proxy routes to the old members until the keepers' records say otherwise. It needs the
    /// new ones only to find those records.
    Proxy,
    Keeper,
}

fn combine(old: Listing, new: Listing, follower: Follower) -> Listing {
    let old_identities = old.identities().cloned().collect();
    let mut members = old.members;
    for (member, status) in new.members {
        // A proxy reads the record of a member that is leaving, but gives it no keys by itself.
        let is_off_ring = follower == Follower::Proxy && status == Status::Ready;
        members.push((member, if is_off_ring { Status::Leaving } else { status }));
    }
    Listing {
        old: old_identities,
        ..Listing::new(members)
    }
}

/// Publishes nothing until both sources have answered. With only one of them, a follower could miss
/// the members that have the keys.
pub(super) async fn watch(
    mut old: Discovery,
    mut new: Discovery,
    follower: Follower,
    reporter: Reporter,
) {
    loop {
        let old_listing = old.listings.borrow_and_update().clone();
        let new_listing = new.listings.borrow_and_update().clone();
        let new_problem = new.health().error;
        let has_new_problem = new_problem.is_some();
        let problem = new_problem.or(old.health().error);
        if let Some((old_listing, new_listing)) = old_listing.zip(new_listing) {
            // A Service that is deleted lists nobody, and says why. One without pods says nothing.
            let is_leaving = |(_, status): &(_, Status)| *status == Status::Leaving;
            let is_new_cache_gone = has_new_problem && new_listing.members.iter().all(is_leaving);
            reporter.publish(Listing {
                is_new_cache_gone,
                ..combine(old_listing, new_listing, follower)
            });
            reporter.report(problem);
        } else if let Some(problem) = problem {
            reporter.fail(problem);
        }

        tokio::select! {
            Ok(()) = old.listings.changed() => {}
            Ok(()) = new.listings.changed() => {}
            () = sleep(HEALTH_INTERVAL) => {}
        }
    }
}
