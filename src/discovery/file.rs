//! The members file. It is polled by path, which survives every way of replacing it, a ConfigMap's included.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use tokio::time::{Instant, sleep};

use super::Reporter;
use super::hosts::{self, Host, RESOLVE_EVERY, Resolver};
use crate::config::yaml;

const POLL: Duration = Duration::from_millis(200);
/// A file that is being written in place can be valid and incomplete, so a change must stand for this long.
const SETTLE: Duration = Duration::from_millis(50);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with the key `members`")]
struct Content {
    members: Option<Vec<Host>>,
}

pub(super) struct Members {
    path: PathBuf,
    text: Result<String, String>,
    hosts: Vec<Host>,
}

impl Members {
    pub fn open(path: PathBuf) -> Result<Self, String> {
        let mut members = Self { text: yaml::read(&path), path, hosts: Vec::new() };
        members.parse().map(|()| members)
    }

    fn parse(&mut self) -> Result<(), String> {
        let content: Content = yaml::parse(&self.path, self.text.as_ref()?, std::marker::PhantomData)?;
        let hosts = content.members.ok_or_else(|| "it lists no members; write `members: []` if that is meant".into());
        self.hosts = hosts.and_then(hosts::checked).map_err(|why| format!("{}: {why}", self.path.display()))?;
        Ok(())
    }
}

pub(super) async fn watch(mut members: Members, reporter: Reporter) {
    let (mut resolver, mut broken) = (Resolver::default(), None);
    loop {
        let (listing, unresolved) = resolver.resolve(&members.hosts).await;
        reporter.publish(listing);
        reporter.report(broken.clone().or(unresolved));
        let resolve_at = Instant::now() + RESOLVE_EVERY;
        while Instant::now() < resolve_at {
            sleep(POLL).await;
            let text = yaml::read(&members.path);
            if text != members.text {
                sleep(SETTLE).await;
                if text == yaml::read(&members.path) {
                    members.text = text;
                    broken = members.parse().err();
                    break;
                }
            }
        }
    }
}
