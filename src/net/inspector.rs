//! Asks a proxy's workers what only they can find out, on behalf of the operator.

use tokio::sync::oneshot;

use super::mailbox::{Mailbox, WorkerMessage};
use crate::engine::{LocalCopies, PoolId};
use crate::membership::Identity;

#[derive(Clone)]
pub struct Inspector {
    mailboxes: Vec<Mailbox>,
}

impl Inspector {
    pub(super) fn new(mailboxes: Vec<Mailbox>) -> Self {
        Self { mailboxes }
    }

    /// Has the first worker look for the keepers of these `members`, on the connections that it has
    /// anyway. The result goes to the members' metrics.
    pub fn check_pulses(&self, pool: PoolId, members: Vec<Identity>) {
        self.mailboxes[0].send(WorkerMessage::CheckPulses(pool, members));
    }

    /// What each worker has of `key`. One that has stopped has nothing.
    pub async fn local_copies(&self, key: &[u8]) -> Vec<LocalCopies> {
        let mut all = Vec::new();
        for mailbox in &self.mailboxes {
            let (sender, answer) = oneshot::channel();
            mailbox.send(WorkerMessage::DescribeCopies(key.into(), sender));
            all.push(answer.await.unwrap_or_default());
        }
        all
    }
}
