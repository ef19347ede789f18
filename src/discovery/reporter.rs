//! The channel from a source to those who follow it: its latest listing, and its health.

use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tracing::{debug, error, info};

use crate::clock;
use crate::membership::Listing;
use crate::security::HostNames;
use crate::sync::lock;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Health {
    /// Why the listing may be out of date.
    pub error: Option<String>,
    pub errors: u64,
    /// When the source last confirmed the listing, in seconds since 1970.
    pub confirmed_at: Option<u64>,
}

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

pub(super) struct Reporter {
    pub names: Arc<HostNames>,
    sender: watch::Sender<Option<Listing>>,
    health: Arc<Mutex<Health>>,
}

impl Reporter {
    pub fn channel(names: Arc<HostNames>) -> (Self, Discovery) {
        let (sender, listings) = watch::channel(None);
        let health = Arc::<Mutex<Health>>::default();
        (
            Self {
                names,
                sender,
                health: health.clone(),
            },
            Discovery { listings, health },
        )
    }

    pub fn publish(&self, listing: Listing) {
        if self
            .sender
            .send_if_modified(|current| current.replace(listing.clone()).as_ref() != Some(&listing))
        {
            debug!(members = ?listing.members, "discovery has a new listing");
        }
    }

    pub fn has_published(&self) -> bool {
        self.sender.borrow().is_some()
    }

    pub fn confirm(&self) {
        let mut health = lock(&self.health);
        health.confirmed_at = Some(clock::unix().as_secs());
        if health.error.take().is_some() {
            info!("discovery works again");
        }
    }

    /// Logs each cause once, however often it recurs.
    pub fn fail(&self, message: String) {
        let mut health = lock(&self.health);
        health.errors += 1;
        if health.error.as_ref() != Some(&message) {
            error!(problem = message, "discovery failed");
        }
        health.error = Some(message);
    }

    pub fn report(&self, problem: Option<String>) {
        problem.map_or_else(|| self.confirm(), |message| self.fail(message));
    }
}
