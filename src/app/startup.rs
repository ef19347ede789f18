//! What the proxy and the keeper both begin with.

use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::debug;

use super::logging::LogArgs;
use crate::admin::Listeners;
use crate::net::TcpAddress;

/// Sets up the logs, and raises the limit on open files.
pub fn prepare(log: &LogArgs) {
    log.install();

    let limit = getrlimit(Resource::Nofile);
    let raised = Rlimit {
        current: limit.maximum,
        ..limit
    };
    if let Err(error) = setrlimit(Resource::Nofile, raised) {
        debug!(%error, "cannot raise the limit on open files, so fewer clients may fit");
    }
}

pub fn bind_admin(admin: TcpAddress) -> anyhow::Result<Listeners> {
    Listeners::bind(admin).with_context(|| format!("cannot listen on {admin} (--admin)"))
}
