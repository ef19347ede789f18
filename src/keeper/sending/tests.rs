//! The sender's timing rules, on paused time. The keeper's memcached and the one new owner are
//! fakes behind in-memory streams.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, DuplexStream, duplex};
use tokio::time::{Instant, sleep, timeout};

use super::backlog::Backlog;
use super::copier::Copier;
use super::owner_stream::OwnerStream;
use super::owner_streams::OwnerStreams;
use super::sender::Sender;
use crate::clock;
use crate::handoff::{
    Delivery, Epoch, Handoff, Job, Ownership, Phase, Pulse, Record, Stage, Standing, Work,
};
use crate::keeper::context::JobContext;
use crate::keeper::key_sets::spool::Spool;
use crate::keeper::link::port::{Port, PortSettings, TlsStage};
use crate::keeper::link::transfer::{ACK, MessageHeader, MessageKind};
use crate::keeper::memcached::Memcached;
use crate::keeper::memcached::control::Pinning;
use crate::keeper::memcached::dump::ListedKeys;
use crate::keeper::memcached::options::MemcachedOptions;
use crate::keeper::receiving::arrival::Arrival;
use crate::keeper::receiving::value_room::ValueRoom;
use crate::keeper::status::losses::Loss;
use crate::membership::{Identity, Member};
use crate::net::{Connection, Credentials};
use crate::ring::{Placement, Ring, Roster};
use crate::sync::lock;
use crate::time::Time;

const MAX_ITEM_SIZE: usize = 1 << 20;
const BUFFER_SIZE: usize = 4 << 20;
/// The fake memcached takes this long for each key.
const READ_TIME: Duration = Duration::from_millis(10);

/// The kind and the key of each message that the new owner has got.
type Received = Arc<Mutex<Vec<(MessageKind, String)>>>;
/// The cas of each key that has been written again. All others have the cas 1.
type Rewritten = Arc<Mutex<BTreeMap<String, u64>>>;

/// A member that leaves, and gives all its keys to one new owner.
struct Departing {
    context: Arc<JobContext>,
    work: Arc<Mutex<Work>>,
    record: Record,
    ownership: Ownership,
    backlog: Mutex<Backlog>,
    pulse: Pulse,
    received: Received,
    rewritten: Rewritten,
    /// Every address leads here, where nothing answers unless a test does.
    listener: TcpListener,
}

impl Departing {
    fn new(copy_rate: Option<NonZeroU32>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let [me, heir] = ["old", "new"].map(|name| Identity {
            name: name.into(),
            address,
        });
        let record = Record {
            standing: Standing::Holding,
            handoff: Some(Handoff {
                to: ring_of(2, &heir),
                phase: Phase::Copying,
            }),
            ..Record::empty(me.clone(), Some(ring_of(1, &me)))
        };

        let port = Port::open(PortSettings {
            credentials: Credentials::default(),
            own: None,
            tls_stage: TlsStage::Require,
            is_password_optional: false,
        });
        let port = Arc::new(port.unwrap());
        let options = MemcachedOptions {
            max_item_size: MAX_ITEM_SIZE,
            pinning: Pinning::Never,
        };
        let memcached = Memcached::new(port.connector.endpoint(address), options);
        let context = JobContext::new(me, memcached, copy_rate, port, Arc::default());
        let pulse = Pulse {
            handoff_port: address.port(),
            beat: Some(Default::default()),
            ..Pulse::default()
        };
        context.set_pulses(BTreeMap::from([(heir, pulse.clone())]));

        let job = Job {
            id: 1,
            record: record.clone(),
        };
        Self {
            context: Arc::new(context),
            work: Arc::new(Mutex::new(Work::new(&job, false, clock::now()))),
            ownership: Ownership::new(&record, |roster| Arc::new(Ring::new(roster.clone()))),
            record,
            backlog: Mutex::default(),
            pulse,
            received: Received::default(),
            rewritten: Rewritten::default(),
            listener,
        }
    }

    /// Returns the streams, and the new owner's end of the only one.
    fn streams(&self) -> (OwnerStreams, DuplexStream) {
        let handoff = self.record.handoff.as_ref().unwrap().to.id;
        let new_ring = self.ownership.to.clone().unwrap();
        let mut streams =
            OwnerStreams::new(self.context.clone(), self.work.clone(), handoff, new_ring);
        let (near, far) = duplex(BUFFER_SIZE);
        streams.insert(0, OwnerStream::accepted(&self.pulse, near));
        (streams, far)
    }

    fn sender(&self) -> Sender<'_> {
        let (streams, far) = self.streams();
        tokio::spawn(play_new_owner(far, self.received.clone()));
        self.sender_with(streams)
    }

    fn sender_with(&self, streams: OwnerStreams) -> Sender<'_> {
        let (near, far) = duplex(BUFFER_SIZE);
        tokio::spawn(play_memcached(far, self.rewritten.clone()));
        let mut copier = Copier::new(self.context.clone(), streams);
        copier.keep_connection(Connection::new(near, Duration::from_secs(10)));
        Sender::new(
            copier,
            &self.ownership,
            &self.backlog,
            &self.context,
            &self.work,
        )
    }

    fn received(&self, wanted: MessageKind) -> Vec<String> {
        let received = lock(&self.received);
        let messages = received.iter().filter(|(kind, _)| *kind == wanted);
        messages.map(|(_, key)| key.clone()).collect()
    }

    fn lost(&self, loss: Loss) -> u64 {
        self.context.status.losses.count(loss)
    }

    /// Sends one copy to a new owner that never answers. Returns how long the sender waits.
    async fn wait_for_silent_owner(&self, expected: Delivery) -> Duration {
        let (mut streams, _silent) = self.streams();
        let began = Instant::now();
        streams
            .store(MessageHeader::of(MessageKind::Store), b"key", b"value")
            .await;
        assert_eq!(streams.confirm(MessageKind::Sync).await, expected);
        assert_eq!(streams.undelivered(), 1);
        began.elapsed()
    }
}

fn ring_of(number: u64, identity: &Identity) -> Epoch {
    let member = Member {
        identity: identity.clone(),
        weight: 1,
    };
    Epoch::new(
        number,
        Arc::new(Roster::new(Placement::default(), [member])),
    )
}

fn listed(count: usize) -> ListedKeys {
    let mut keys = Spool::new(1 << 20);
    for number in 0..count {
        keys.push(format!("key{number}").as_bytes()).unwrap();
    }
    ListedKeys { keys, unlisted: 0 }
}

fn time_until(deadline: Instant) -> impl Fn() -> Duration {
    move || deadline.saturating_duration_since(Instant::now())
}

/// Answers every `mg` with a hit. A key that begins with "large" has a large value.
async fn play_memcached(stream: DuplexStream, rewritten: Rewritten) {
    let mut lines = BufReader::new(stream).lines();
    while let Ok(Some(line)) = lines.next_line().await {
        sleep(READ_TIME).await;
        let words: Vec<_> = line.split(' ').collect();
        let key = words[1];
        let cas = lock(&rewritten).get(key).copied().unwrap_or(1);
        let size = if key.starts_with("large") { 20_000 } else { 1 };
        let reply = if words.contains(&"v") {
            format!("VA {size} f0 t-1 h0 l0 c{cas}\r\n{}\r\n", "x".repeat(size))
        } else {
            format!("HD c{cas} t-1\r\n")
        };
        lines.get_mut().write_all(reply.as_bytes()).await.unwrap();
    }
}

async fn play_new_owner(stream: DuplexStream, received: Received) {
    let room = ValueRoom::new(MAX_ITEM_SIZE);
    let mut stream = BufReader::new(stream);
    while let Ok(arrival) = Arrival::read(&mut stream, &room).await {
        let kind = arrival.header.kind;
        lock(&received).push((kind, String::from_utf8(arrival.key).unwrap()));
        if kind.needs_ack() {
            stream.write_all(&[ACK]).await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_owner_that_lives_but_is_silent_is_given_up_after_ten_seconds() {
    let member = Departing::new(None);
    let waited = member.wait_for_silent_owner(Delivery::Resendable).await;
    assert_eq!(waited, Duration::from_secs(10));
}

#[tokio::test(start_paused = true)]
async fn in_the_switch_a_silent_new_owner_is_given_up_after_two_seconds() {
    let member = Departing::new(None);
    lock(&member.work).set_stage(&Stage::Seal, clock::now());
    let waited = member.wait_for_silent_owner(Delivery::Resendable).await;
    assert_eq!(waited, Duration::from_secs(2));
}

#[tokio::test(start_paused = true)]
async fn a_member_that_is_out_of_time_waits_one_second_for_a_new_owner_without_a_pulse() {
    let member = Departing::new(None);
    member.context.set_pulses(BTreeMap::new());
    lock(&member.work).deadline = Time::LONG_AGO;
    let waited = member.wait_for_silent_owner(Delivery::Final).await;
    assert_eq!(waited, Duration::from_secs(1));
}

#[tokio::test(start_paused = true)]
async fn copies_run_a_mebibyte_ahead_of_their_confirmation_and_no_further() {
    let member = Departing::new(None);
    let (mut streams, _silent) = member.streams();
    let header = MessageHeader::of(MessageKind::Store);
    let value = vec![0; 300_000];
    let began = Instant::now();
    for _ in 0..3 {
        streams.store(header, b"key", &value).await;
    }
    assert_eq!(began.elapsed(), Duration::ZERO);

    streams.store(header, b"key", &value).await;
    assert_eq!(began.elapsed(), Duration::from_secs(10));
    assert_eq!(streams.undelivered(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_copy_ends_with_the_batch_that_meets_its_deadline_and_reports_the_rest() {
    let member = Departing::new(None);
    let mut sender = member.sender();
    let time_left = time_until(Instant::now() + 50 * READ_TIME);
    let copied = sender.copy_listed(listed(1000), time_left, || false).await;
    assert_eq!(copied.unwrap(), 8 + 16 + 32);

    sender.copy_last_writes(MessageKind::Done).await.unwrap();
    assert_eq!(member.received(MessageKind::Store).len(), 56);
    assert_eq!(member.lost(Loss::Deadline), 944);
    assert_eq!(member.lost(Loss::Undelivered), 0);
}

#[tokio::test(start_paused = true)]
async fn the_keys_of_a_copy_that_the_switch_stops_are_undelivered() {
    let member = Departing::new(None);
    let mut sender = member.sender();
    let switch = Instant::now() + 5 * READ_TIME;
    let should_stop = || Instant::now() >= switch;
    let copied = sender
        .copy_listed(listed(100), || Duration::MAX, should_stop)
        .await;
    assert_eq!(copied.unwrap(), 8);

    sender.copy_last_writes(MessageKind::Done).await.unwrap();
    assert_eq!(member.lost(Loss::Undelivered), 92);
    assert_eq!(member.lost(Loss::Deadline), 0);
}

#[tokio::test(start_paused = true)]
async fn a_switch_that_is_given_up_reports_the_keys_that_the_deadline_has_left() {
    let member = Departing::new(None);
    let mut sender = member.sender();
    let time_left = time_until(Instant::now() + READ_TIME);
    let copied = sender.copy_listed(listed(100), time_left, || false).await;
    assert_eq!(copied.unwrap(), 8);

    sender.report_undelivered();
    assert_eq!(member.lost(Loss::Deadline), 92);
}

#[tokio::test(start_paused = true)]
async fn a_last_copy_that_is_cut_off_reports_the_keys_that_it_has_not_sent() {
    let member = Departing::new(None);
    for number in 0..100 {
        let key = format!("key{number}");
        lock(&member.backlog).push(key.as_bytes()).unwrap();
    }
    let mut sender = member.sender();
    let last_copy = sender.copy_last_writes(MessageKind::Done);
    timeout(10 * READ_TIME, last_copy).await.unwrap_err();

    // The first batch, of eight keys, was through.
    sender.report_undelivered();
    assert_eq!(member.lost(Loss::Undelivered), 92);
}

#[tokio::test]
async fn a_resend_that_ends_before_it_has_listed_its_keys_reports_the_undelivered_ones() {
    let member = Departing::new(None);
    let (mut streams, far) = member.streams();
    drop(far);
    let header = MessageHeader::of(MessageKind::Store);
    streams.store(header, b"key", b"value").await;
    let delivery = streams.confirm(MessageKind::Sync).await;
    assert_eq!(delivery, Delivery::Resendable);

    member.listener.set_nonblocking(true).unwrap();
    let listener = member.listener.try_clone().unwrap();
    let listener = tokio::net::TcpListener::from_std(listener).unwrap();
    let listing_begins = async {
        let (mut new_owner, _) = listener.accept().await.unwrap();
        new_owner.write_all(&[ACK, ACK]).await.unwrap();
        listener.accept().await.unwrap();
    };
    let mut sender = member.sender_with(streams);
    tokio::select! {
        biased;
        () = listing_begins => {}
        outcome = sender.resend() => panic!("the resend has ended: {outcome:?}"),
    }

    sender.report_undelivered();
    assert_eq!(member.lost(Loss::Undelivered), 1);
}

#[tokio::test(start_paused = true)]
async fn a_copy_keeps_to_its_rate() {
    let member = Departing::new(NonZeroU32::new(50));
    let mut sender = member.sender();
    let began = Instant::now();
    let copied = sender
        .copy_listed(listed(101), || Duration::MAX, || false)
        .await;
    assert_eq!(copied.unwrap(), 101);
    assert_eq!(began.elapsed(), Duration::from_secs(2) + READ_TIME);
}

#[tokio::test(start_paused = true)]
async fn after_its_deadline_a_member_mends_a_gap_by_asking_for_the_keys_that_it_has_sent() {
    let member = Departing::new(None);
    let mut sender = member.sender();
    let time_left = time_until(Instant::now() + READ_TIME);
    let copied = sender.copy_listed(listed(100), time_left, || false).await;
    assert_eq!(copied.unwrap(), 8);

    for key in ["key3", "key50"] {
        lock(&member.rewritten).insert(key.into(), 2);
    }
    assert_eq!(sender.mend().await.unwrap(), 1);
    sender.copy_last_writes(MessageKind::Sync).await.unwrap();
    assert_eq!(member.received(MessageKind::Store)[8..], ["key3"]);

    assert_eq!(sender.mend().await.unwrap(), 0);
    lock(&member.rewritten).insert("key3".into(), 3);
    assert_eq!(sender.mend().await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_switch_copies_small_values_first_and_deletes_what_it_has_no_time_for() {
    let member = Departing::new(None);
    lock(&member.backlog).push(b"large").unwrap();
    for number in 0..99 {
        let key = format!("key{number}");
        lock(&member.backlog).push(key.as_bytes()).unwrap();
    }
    let mut sender = member.sender();
    sender.copy_last_writes(MessageKind::Done).await.unwrap();

    // 59 keys are read in under 600 ms, and the large one among them is put off.
    assert_eq!(member.received(MessageKind::Store).len(), 58);
    let deleted = member.received(MessageKind::Delete);
    assert_eq!(deleted.len(), 42);
    assert!(deleted.contains(&"large".into()));
    assert_eq!(member.lost(Loss::Outrun), 42);
    assert_eq!(lock(&member.received).last().unwrap().0, MessageKind::Done);
}
