//! Members from a YAML file, which is read again when it changes.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use tokio::time::{Instant, sleep};

use super::hosts::{self, Host, RESOLVE_INTERVAL, Resolver};
use super::reporter::Reporter;
use crate::yaml;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// What the file holds.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with the key `members`")]
struct MembersDocument {
    members: Option<Vec<Host>>,
}

/// The file, and the members in its last content that was valid.
pub(super) struct MembersFile {
    file: yaml::Watch,
    hosts: Vec<Host>,
}

impl MembersFile {
    pub fn open(path: PathBuf) -> Result<Self, yaml::Error> {
        let mut members = Self {
            file: yaml::Watch::open(path),
            hosts: Vec::new(),
        };
        members.parse()?;
        Ok(members)
    }

    fn parse(&mut self) -> Result<(), yaml::Error> {
        let path = self.file.path();
        let text = self.file.text()?;
        let content: MembersDocument = yaml::parse(path, text, std::marker::PhantomData)?;
        let Some(hosts) = content.members else {
            let problem = "it lists no members; write `members: []` if that is meant";
            return Err(yaml::Error::content(path, problem));
        };
        let hosts = hosts::checked(hosts);
        self.hosts = hosts.map_err(|cause| yaml::Error::content(path, cause))?;
        Ok(())
    }
}

pub(super) async fn watch(mut members: MembersFile, reporter: Reporter) {
    let mut resolver = Resolver::default();
    let mut broken = None;
    loop {
        let (listing, unresolved) = resolver.resolve(&members.hosts, &reporter.names).await;
        reporter.publish(listing);
        reporter.report(broken.clone().or(unresolved));

        let resolve_at = Instant::now() + RESOLVE_INTERVAL;
        while Instant::now() < resolve_at {
            sleep(POLL_INTERVAL).await;
            if members.file.has_changed().await {
                broken = members.parse().err().map(|error| error.to_string());
                break;
            }
        }
    }
}
