//! An engine with two members, 0 and 1, whose every reply the test writes.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::event::Lane;
use crate::engine::harness::{DEFAULT_POOL, Harness, MemberEnd};
use crate::engine::{ConnectionId, SessionId, Settings};
use crate::membership::{Identity, Member};
use crate::ring::{Hash, Placement, Ring, RingCache, Roster, Scheme};
use crate::time::Time;

pub const READ_RECORD: &str = "me __memring:record\r\n";
pub const FAILED_WRITE: &str = "SERVER_ERROR out of memory storing object\r\n";

pub fn identity(member: u16) -> Identity {
    Identity {
        name: format!("cache-{member}"),
        address: ([127, 0, 0, 1], member).into(),
    }
}

pub fn roster(members: &[u16]) -> Arc<Roster> {
    let placement = Placement {
        hash: Hash::Xxh3,
        ..Placement::of(Scheme::Modulo)
    };
    Arc::new(Roster::new(
        placement,
        members.iter().map(|&member| Member {
            identity: identity(member),
            weight: 1,
        }),
    ))
}

/// Keys that belong to `member`.
pub fn keys_of<const N: usize>(member: u16) -> [String; N] {
    let ring = Ring::new(roster(&[0, 1]));
    let mut keys = (0..)
        .map(|index| format!("k{index}"))
        .filter(|key| ring.owner(key.as_bytes()) == Some(member.into()));
    [(); N].map(|()| keys.next().unwrap())
}

pub fn hit(key: &str, value: &str) -> String {
    format!("VALUE {key} 0 {}\r\n{value}\r\n", value.len())
}

pub struct Scene {
    pub harness: Harness,
    pub now: Time,
    pub client: SessionId,
}

impl Scene {
    /// Both members have been asked for their record.
    pub fn connecting(settings: &Settings, timeout: Duration) -> Self {
        let now = Time::START;
        let mut harness = Harness::new(settings, timeout, RingCache::default(), Time::START);
        harness.engine.handle_listing(
            DEFAULT_POOL,
            Arc::new(Ring::new(roster(&[0, 1]))),
            Vec::new(),
            now,
        );
        harness.engine.handle_timeout(now);
        let client = harness.open_session();
        harness.run(now);
        Self {
            harness,
            now,
            client,
        }
    }

    /// Both members have said that they have no keeper.
    pub fn plain(settings: &Settings) -> Self {
        let mut scene = Self::connecting(settings, Settings::DEFAULT_TIMEOUT);
        for member in [0, 1] {
            scene.answer(member, READ_RECORD, "EN\r\n");
            scene.answer(
                member,
                "stats settings\r\n",
                "STAT lru_crawler_tocrawl 0\r\nEND\r\n",
            );
        }
        scene
    }

    /// The member's main connection.
    pub fn connection(&mut self, member: u16) -> Option<(ConnectionId, &mut MemberEnd)> {
        self.lane(member, Lane::Main)
    }

    pub fn lane(&mut self, member: u16, lane: Lane) -> Option<(ConnectionId, &mut MemberEnd)> {
        self.harness
            .members
            .iter_mut()
            .find(|(id, end)| end.address.port() == member && id.lane == lane)
            .map(|(&id, end)| (id, end))
    }

    pub fn send_as(&mut self, client: SessionId, bytes: &str) {
        self.harness
            .clients
            .get_mut(&client)
            .unwrap()
            .unsent
            .extend(bytes.as_bytes());
        self.harness.run(self.now);
    }

    pub fn send(&mut self, bytes: &str) {
        self.send_as(self.client, bytes);
    }

    pub fn received_by(&mut self, client: SessionId) -> String {
        String::from_utf8(std::mem::take(
            &mut self.harness.clients.get_mut(&client).unwrap().received,
        ))
        .unwrap()
    }

    /// What the client has received since the last call.
    pub fn received(&mut self) -> String {
        self.received_by(self.client)
    }

    /// What the member has been sent on its main connection since the last call.
    pub fn asked(&mut self, member: u16) -> String {
        assert!(self.connection(member).is_some());
        self.asked_on(member, Lane::Main)
    }

    pub fn asked_on(&mut self, member: u16, lane: Lane) -> String {
        match self.lane(member, lane) {
            Some((_, end)) => String::from_utf8_lossy(&std::mem::take(&mut end.received)).into(),
            None => String::new(),
        }
    }

    pub fn reply(&mut self, member: u16, bytes: &str) {
        self.reply_on(member, Lane::Main, bytes);
    }

    pub fn reply_on(&mut self, member: u16, lane: Lane, bytes: &str) {
        let (_, end) = self.lane(member, lane).unwrap();
        end.unsent.extend(bytes.as_bytes());
        self.harness.run(self.now);
    }

    /// Checks that the member has been sent exactly `request`, and replies.
    #[track_caller]
    pub fn answer(&mut self, member: u16, request: &str, reply: &str) {
        self.answer_on(member, Lane::Main, request, reply);
    }

    #[track_caller]
    pub fn answer_on(&mut self, member: u16, lane: Lane, request: &str, reply: &str) {
        assert_eq!(self.asked_on(member, lane), request);
        self.reply_on(member, lane, reply);
    }

    /// Lets time pass, with a turn whenever the engine asks for one.
    pub fn wait(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while self.now < end {
            self.now = self.harness.engine.poll_timeout().clamp(self.now, end);
            self.harness.run(self.now);
        }
    }
}
