//! Leases, permits and the journal, as the members see them.

use std::time::Duration;

use super::scene::{FAILED_WRITE, READ_RECORD, Scene, hit, identity, keys_of, roster};
use crate::engine::Settings;
use crate::handoff::{
    self, Epoch, Handoff, Phase, Published, READABLE, ROUND_STEP, Record, Round, SEALED, Standing,
};

/// The members start on this ring, and hand over to member 0 alone.
fn epochs() -> (Epoch, Epoch) {
    (Epoch::new(1, roster(&[0, 1])), Epoch::new(2, roster(&[0])))
}

/// Replies to a read of the member's record, which has changed.
fn show_record(scene: &mut Scene, member: u16, ring: &Epoch, phase: Option<Phase>) {
    let handoff = phase.map(|phase| Handoff {
        to: epochs().1,
        phase,
    });
    let record = Record {
        member: identity(member),
        standing: Standing::Holding,
        ring: Some(ring.clone()),
        handoff,
        awaited: None,
    };
    let cas = 10 * ring.id.number + phase.map_or(0, |phase| 1 + phase as u64);
    let json = String::from_utf8(handoff::encode(&Published {
        record,
        serial: None,
        zones: None,
    }))
    .unwrap();
    scene.reply(member, &format!("ME __memring:record exp=-1 cas={cas}\r\n"));
    assert!(scene.asked(member).ends_with("mg __memring:record c v\r\n"));
    scene.reply(member, &format!("VA {} c{cas}\r\n{json}\r\n", json.len()));
}

fn kept(phase: Option<Phase>) -> Scene {
    let mut scene = Scene::connecting(&Settings::default(), Duration::from_secs(60));
    for member in [0, 1] {
        show_record(&mut scene, member, &epochs().0, phase);
    }
    scene
}

const UNCHANGED: &str = "ME __memring:record exp=-1 cas=10\r\n";

#[test]
fn a_lease_is_renewed_behind_the_request_that_finds_it_ageing() {
    let mut scene = kept(None);
    let [a] = keys_of(0);
    scene.wait(600);
    scene.send(&format!("get {a}\r\n"));
    assert_eq!(scene.asked(0), format!("get {a}\r\n{READ_RECORD}"));
}

#[test]
fn after_its_lease_a_read_is_repeated_and_a_write_waits_for_the_record() {
    let mut scene = kept(None);
    let [a, b] = keys_of(0);
    scene.wait(1);
    scene.send(&format!("get {a}\r\ndelete {b}\r\n"));
    scene.wait(2001);
    scene.reply(1, UNCHANGED);
    let reply = hit(&a, "old") + "END\r\nDELETED\r\n" + UNCHANGED;
    scene.answer(
        0,
        &format!("get {a}\r\ndelete {b}\r\n{READ_RECORD}"),
        &reply,
    );
    scene.wait(4);
    assert_eq!(scene.received(), "");
    scene.answer(0, READ_RECORD, UNCHANGED);
    scene.answer(0, &format!("get {a}\r\n"), "END\r\n");
    scene.wait(2);
    assert_eq!(scene.received(), "END\r\nDELETED\r\n");
}

/// A write whose reply has come after its lease. The `member` has been asked for its record since.
fn late_write(member: u16) -> Scene {
    let mut scene = kept(None);
    let [key] = keys_of(member);
    scene.wait(1);
    scene.send(&format!("delete {key}\r\n"));
    scene.wait(2001);
    scene.answer(
        member,
        &format!("delete {key}\r\n{READ_RECORD}"),
        &format!("DELETED\r\n{UNCHANGED}"),
    );
    scene.wait(4);
    assert_eq!([scene.received(), scene.asked(member)], ["", READ_RECORD]);
    scene
}

#[test]
fn a_late_write_counts_if_its_key_stays() {
    let changes = [
        (epochs().0, Some(Phase::Copying)),
        (epochs().0, Some(Phase::Released)),
        (epochs().1, None),
    ];
    for (ring, phase) in changes {
        let mut scene = late_write(0);
        show_record(&mut scene, 0, &ring, phase);
        scene.wait(2);
        assert_eq!(scene.received(), "DELETED\r\n");
    }
}

#[test]
fn a_late_write_fails_if_its_key_may_have_been_elsewhere_meanwhile() {
    let mut scene = late_write(0);
    show_record(&mut scene, 0, &Epoch::new(3, roster(&[0, 1])), None);
    scene.wait(2);
    assert_eq!(scene.received(), FAILED_WRITE);
}

#[test]
fn a_late_write_fails_if_its_key_has_gone() {
    let mut scene = late_write(1);
    show_record(&mut scene, 0, &epochs().1, None);
    scene.wait(2);
    assert_eq!(scene.received(), FAILED_WRITE);
}

#[test]
fn a_late_write_of_a_moving_key_counts_once_it_is_in_the_journal() {
    for (tally, reply) in [("5", "DELETED\r\n"), ("SERVER_ERROR x", FAILED_WRITE)] {
        let mut scene = late_write(1);
        show_record(&mut scene, 1, &epochs().0, Some(Phase::Copying));
        scene.wait(2);
        scene.answer(1, &take_permit(), &gate_shows(ROUND_STEP + 1));
        scene.wait(2);
        let asked = scene.asked(1);
        assert!(asked.starts_with(&format!("{READ_RECORD}incr ")), "{asked}");
        assert_eq!(scene.received(), "");
        scene.reply(1, &format!("{UNCHANGED}{tally}\r\nSTORED\r\n"));
        scene.wait(2);
        assert_eq!(scene.received(), reply);
    }
}

#[test]
fn a_read_after_its_lease_follows_a_guard_and_is_repeated_if_the_record_has_changed() {
    let mut scene = kept(None);
    let [moved] = keys_of(1);
    scene.wait(1001);
    scene.send(&format!("get {moved}\r\n"));
    let changed = "ME __memring:record exp=-1 cas=20\r\n";
    let asked = format!("{READ_RECORD}get {moved}\r\n{READ_RECORD}");
    scene.answer(
        1,
        &asked,
        &format!("{changed}{}END\r\n", hit(&moved, "old")),
    );
    assert_eq!([scene.received(), scene.asked(1)], ["", ""]);

    show_record(&mut scene, 1, &epochs().1, None);
    scene.wait(2);
    show_record(&mut scene, 0, &epochs().1, None);
    assert_eq!(scene.asked(0), format!("get {moved}\r\n"));
}

#[test]
fn a_late_write_fails_if_the_connection_breaks() {
    let mut scene = late_write(0);
    let (connection, _) = scene.connection(0).unwrap();
    scene.harness.break_connection(connection, scene.now);
    scene.wait(2);
    assert_eq!(scene.received(), FAILED_WRITE);
}

#[test]
fn after_a_pause_nothing_is_routed_until_every_record_is_read() {
    let mut scene = kept(None);
    let [a] = keys_of(0);
    scene.now += Duration::from_secs(30);
    scene.send(&format!("get {a}\r\n"));
    scene.answer(0, READ_RECORD, UNCHANGED);
    assert_eq!(scene.asked(0), "");
    scene.answer(1, READ_RECORD, UNCHANGED);
    assert_eq!(scene.asked(0), format!("get {a}\r\n"));
}

#[test]
fn after_a_pause_nothing_is_routed_while_the_ring_of_a_record_is_being_built() {
    let mut scene = kept(None);
    let [moved] = keys_of(1);
    scene.now += Duration::from_secs(30);
    scene.harness.unbuilt = Some(Vec::new());
    scene.send(&format!("get {moved}\r\n"));
    scene.answer(1, READ_RECORD, UNCHANGED);
    show_record(&mut scene, 0, &epochs().1, None);
    scene.wait(400);
    assert_eq!(scene.harness.unbuilt, Some(vec![roster(&[0])]));
    assert!(
        !scene.asked(1).contains(&moved),
        "the keepers have given this member up"
    );
}

#[test]
fn a_write_of_a_moving_key_takes_a_permit_and_enters_the_journal() {
    let mut scene = kept(Some(Phase::Copying));
    let [staying] = keys_of(0);
    let [moving] = keys_of(1);
    let gate = epochs().1.id.gate_key();
    let tally = Round {
        handoff: epochs().1.id,
        number: 1,
    }
    .tally_key();
    scene.send(&format!("delete {staying}\r\ndelete {moving}\r\n"));
    scene.answer(0, &format!("delete {staying}\r\n"), "DELETED\r\n");
    scene.answer(
        1,
        &format!("ma {gate} v\r\n"),
        &format!("VA 7\r\n{}\r\n", ROUND_STEP + 1),
    );
    let asked = scene.asked(1);
    assert!(asked.starts_with(&format!("delete {moving}\r\nincr {tally} ")));
    assert!(asked.contains("\r\nadd __memring:note:"));
    scene.reply(1, "DELETED\r\n");
    scene.wait(10);
    assert_eq!(
        scene.received(),
        "DELETED\r\n",
        "the second waits for its tally"
    );
    scene.reply(1, "5\r\nSTORED\r\n");
    scene.wait(25);
    assert_eq!(
        [scene.received(), scene.asked(1)],
        ["DELETED\r\n".into(), format!("ma {gate} MD\r\n")]
    );
}

fn gate_shows(count: u64) -> String {
    format!("VA {}\r\n{count}\r\n", count.to_string().len())
}

fn take_permit() -> String {
    format!("ma {} v\r\n", epochs().1.id.gate_key())
}

fn return_permit() -> String {
    format!("ma {} MD\r\n", epochs().1.id.gate_key())
}

fn guard() -> String {
    format!("ma {} v D0\r\n", epochs().1.id.gate_key())
}

/// A write of a moving key has been answered, and its permit is still out.
fn holding_a_permit() -> Scene {
    let mut scene = kept(Some(Phase::Copying));
    let [moving] = keys_of(1);
    scene.send(&format!("delete {moving}\r\n"));
    scene.answer(1, &take_permit(), &gate_shows(ROUND_STEP + 1));
    assert!(scene.asked(1).starts_with("delete "));
    scene.reply(1, "DELETED\r\n5\r\nSTORED\r\n");
    scene
}

#[test]
fn a_pool_that_leaves_the_routes_returns_its_permit_first() {
    let mut scene = holding_a_permit();
    scene
        .harness
        .engine
        .set_routes(Default::default(), scene.now);
    scene.wait(25);
    scene.answer(1, &return_permit(), "HD\r\n");
    assert!(scene.harness.members.is_empty());
}

#[test]
fn a_proxy_does_not_stop_before_the_member_has_its_permit_back() {
    let mut scene = holding_a_permit();
    scene.wait(25);
    assert!(scene.harness.engine.has_unfinished_writes());
    scene.answer(1, &return_permit(), "HD\r\n");
    assert!(!scene.harness.engine.has_unfinished_writes());
}

#[test]
fn reads_of_moving_keys_share_a_guard_take_no_permit_and_go_on_through_a_seal() {
    for count in [ROUND_STEP, READABLE + SEALED + ROUND_STEP + 1] {
        let mut scene = kept(Some(Phase::Copied));
        let [a, b] = keys_of(1);
        for _ in 0..2 {
            scene.send(&format!("get {a} {b}\r\n"));
            let replies = gate_shows(count) + &hit(&b, "v") + "END\r\n";
            scene.answer(1, &format!("{}get {a} {b}\r\n", guard()), &replies);
            assert_eq!(scene.received(), hit(&b, "v") + "END\r\n");
        }
        assert!(!scene.harness.engine.has_unfinished_writes());
    }
}

#[test]
fn a_read_whose_guard_fails_is_held_through_the_switch_and_goes_to_the_new_owner() {
    let mut scene = kept(Some(Phase::Copied));
    let [moving] = keys_of(1);
    scene.send(&format!("get {moving}\r\n"));
    let replies = gate_shows(SEALED + ROUND_STEP) + &hit(&moving, "old") + "END\r\n";
    scene.answer(1, &format!("{}get {moving}\r\n", guard()), &replies);
    scene.answer(1, &take_permit(), &gate_shows(SEALED + ROUND_STEP + 1));
    scene.answer(1, &return_permit(), "HD\r\n");
    scene.wait(2);
    scene.answer(1, &(take_permit() + READ_RECORD), "NF\r\n");
    show_record(&mut scene, 1, &epochs().1, None);
    assert_eq!([scene.received(), scene.asked(1)], ["", ""]);
    show_record(&mut scene, 0, &epochs().1, None);
    scene.answer(
        0,
        &format!("get {moving}\r\n"),
        &(hit(&moving, "v") + "END\r\n"),
    );
    assert_eq!(scene.received(), hit(&moving, "v") + "END\r\n");
}

#[test]
fn a_permit_that_is_old_on_arrival_is_asked_for_once_more_and_then_used() {
    let mut scene = kept(Some(Phase::Copying));
    let [moving] = keys_of(1);
    scene.send(&format!("delete {moving}\r\n"));
    scene.wait(280);
    scene.answer(1, &take_permit(), &gate_shows(ROUND_STEP + 1));
    scene.wait(280);
    let asked = scene.asked(1);
    assert!(
        asked.starts_with(&(return_permit() + &take_permit())),
        "{asked}"
    );
    assert!(!asked.contains("delete"), "{asked}");
    scene.reply(1, &format!("HD\r\n{}", gate_shows(ROUND_STEP + 1)));
    assert!(scene.asked(1).starts_with(&format!("delete {moving}\r\n")));
}
