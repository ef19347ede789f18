//! The channel from a source to those who follow it: its latest listing, and its health.

use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tracing::{debug, error, info};

use crate::clock;
use crate::membership::Listing;
use crate::security::HostNames;
use crate::sync::lock;

/// How well a source is working.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Health {
    /// Why the listing may be out of date.
    pub error: Option<String>,
    /// How often the source has failed.
    pub errors: u64,
    /// When the source last confirmed the listing, in seconds since 1970.
    pub confirmed_at: Option<u64>,
}

/// The followers' end of the channel.
#[derive(Clone)]
pub struct Discovery {
    /// `None` until the first listing.
    pub listings: watch::Receiver<Option<Listing>>,
    health: Arc<Mutex<Health>>,
}

impl Discovery {
    pub fn health(&self) -> Health {
        lock(&self.health).clone()
    }

    pub fn listing(&self) -> Option<Listing> {
        self.listings.borrow().clone()
    }
}

/// The source's end of the channel.
pub(super) struct Reporter {
    /// The source adds the names that the members' certificates must have.
    pub names: Arc<HostNames>,
    sender: watch::Sender<Option<Listing>>,
    health: Arc<Mutex<Health>>,
}

impl Reporter {
    pub fn channel(names: Arc<HostNames>) -> (Self, Discovery) {
        let (sender, listings) = watch::channel(None);
        let health = Arc::<Mutex<Health>>::default();
        let discovery = Discovery {
            listings,
            health: health.clone(),
        };
        let reporter = Self {
            names,
            sender,
            health,
        };
        (reporter, discovery)
    }

    /// Wakes the followers only if `listing` differs from the last one.
    pub fn publish(&self, listing: Listing) {
        let is_new = self.sender.send_if_modified(|current| {
            let is_new = current.as_ref() != Some(&listing);
            *current = Some(listing.clone());
            is_new
        });
        if is_new {
            debug!(members = ?listing.members, "discovery has a new listing");
        }
    }

    pub fn has_published(&self) -> bool {
        self.sender.borrow().is_some()
    }

    /// Notes that the source works, and that the listing is current.
    pub fn confirm(&self) {
        let mut health = lock(&self.health);
        health.confirmed_at = Some(clock::unix().as_secs());
        if health.error.take().is_some() {
            info!("discovery works again");
        }
    }

    /// Notes a failure. Each cause is logged once, however often it recurs.
    pub fn fail(&self, message: String) {
        let mut health = lock(&self.health);
        health.errors += 1;
        if health.error.as_ref() != Some(&message) {
            error!(problem = message, "discovery failed");
        }
        health.error = Some(message);
    }

    /// Fails with `problem`, or confirms if there is none.
    pub fn report(&self, problem: Option<String>) {
        match problem {
            Some(message) => self.fail(message),
            None => self.confirm(),
        }
    }
}
