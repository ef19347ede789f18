//! How keepers mark the members that are down, and move the marks through their stages.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::{info, warn};
use xxhash_rust::xxh3::xxh3_64;

use super::format_switch::has_old_marks;
use super::keeper_report::{KeeperReport, MemberSet, RepairState};
use super::mark::Missed;
use super::mark_list::{ListedMark, MarkList, Stage};
use super::trust::Trust;
use crate::handoff::EpochId;
use crate::time::Time;

/// Each keeper leaves a change for this long to every keeper before it, so that few changes cross.
const TURN: Duration = Duration::from_millis(60);
/// So many keepers have a turn of their own.
const MAX_TURNS: usize = 8;

/// A hash of the epochs of all replicas but `marked`.
pub fn other_epochs(epochs: &[Option<EpochId>], marked: usize) -> u64 {
    let mut text = String::new();
    for (replica, epoch) in epochs.iter().enumerate() {
        if replica != marked {
            text += &format!("{} ", epoch.unwrap_or_default());
        }
    }
    xxh3_64(text.as_bytes())
}

/// One keeper's part in changing the list.
#[derive(Debug)]
pub struct Marker {
    /// The keeper's own replica.
    replica: usize,
    /// The number of the list that a change is due for, and since when.
    due: Option<(u64, Time)>,
}

impl Marker {
    pub fn new(replica: usize) -> Self {
        Self { replica, due: None }
    }

    /// Lets a proxy mark the members that it cannot reach, while no keeper is alive.
    pub fn stand_in(
        &mut self,
        trust: &mut Trust,
        unreachable: MemberSet,
        epochs: &[Option<EpochId>],
        now: Time,
    ) {
        let report = KeeperReport {
            share: Missed::All,
            unreachable,
            repair: RepairState::default(),
        };
        self.step(trust, &report, epochs, now);
    }

    /// Takes the keeper's `own` report, and the epoch of each replica.
    pub fn step(
        &mut self,
        trust: &mut Trust,
        own: &KeeperReport,
        epochs: &[Option<EpochId>],
        now: Time,
    ) {
        let Some(list) = trust.lease(now).map(|lease| lease.list.clone()) else {
            return;
        };
        if has_old_marks(trust.zones()) {
            return;
        }
        let evidence = Evidence::new(trust, (self.replica, own), epochs, now);
        let earlier_keepers = evidence.reports.range(..(self.replica, own.share)).count();
        let mut next = list.successor();
        evidence.add_suspects(&mut next);
        let is_step = next.marks == list.marks;
        if is_step {
            evidence.advance(&mut next);
        }

        let is_unmarked = |&(replica, share): &_| list.covering(replica, share).is_none();
        let is_changed = next.marks != list.marks;
        let is_checking = list.marks.iter().any(|mark| mark.stage == Stage::Checking);
        let is_repair_due = is_checking && !trust.witnesses().has_stood(now);
        if is_changed || is_repair_due || own.unreachable.iter().any(is_unmarked) {
            trust.handle_wait(now);
        }
        if !is_changed || (is_step && !trust.witnesses().has_stood(now)) {
            self.due = None;
            return;
        }

        self.due.take_if(|(number, _)| *number != list.number);
        let (_, since) = *self.due.get_or_insert((list.number, now));
        if now < since + TURN * earlier_keepers.min(MAX_TURNS) as u32 {
            return;
        }
        self.due = Some((list.number, now + TURN));
        log_changes(trust, &next);
        if is_step {
            trust.change_lists(now, |all| all.propose_step(next, now));
        } else {
            trust.change_lists(now, |all| all.propose_narrower(next, now));
        }
    }
}

fn log_changes(trust: &Trust, next: &MarkList) {
    for mark in next.marks.iter().filter(|mark| mark.since == next.number) {
        let zone = trust.names().get(mark.replica);
        let member = trust.name_of(mark.replica, mark.keys).unwrap_or("all");
        match mark.stage {
            Stage::Suspect => warn!(zone, member, "marking a member that is away or lacks keys"),
            stage => info!(zone, member, ?stage, "moving a member's mark on"),
        }
    }
}

/// What the keepers' reports add up to.
struct Evidence<'a> {
    trust: &'a Trust,
    epochs: &'a [Option<EpochId>],
    /// By replica and share. A report for another ring than this keeper's is left out.
    reports: BTreeMap<(usize, Missed), &'a KeeperReport>,
    /// The members that two keepers cannot reach, or one that has no other to ask. One process's
    /// bad link thus takes no member from the others.
    down: MemberSet,
}

impl<'a> Evidence<'a> {
    fn new(
        trust: &'a Trust,
        own: (usize, &'a KeeperReport),
        epochs: &'a [Option<EpochId>],
        now: Time,
    ) -> Self {
        let readings = trust.witnesses().readings(now);
        let others = readings.filter_map(|(id, it)| Some((id.replica, it.report.as_ref()?)));
        let mut reports = BTreeMap::new();
        for (replica, report) in others.chain([own]) {
            if trust.is_current(replica, report.share) || report.share == Missed::All {
                reports.insert((replica, report.share), report);
            }
        }

        let mut votes = BTreeMap::new();
        for (&(replica, _), report) in &reports {
            let is_alone = reports.len() == 1 || trust.witnesses().ring_size(replica) == 1;
            for &member in &report.unreachable {
                *votes.entry(member).or_insert(0) += if is_alone { 2 } else { 1 };
            }
        }
        votes.retain(|&(replica, share), votes| *votes >= 2 && trust.is_current(replica, share));
        Self {
            trust,
            epochs,
            reports,
            down: votes.into_keys().collect(),
        }
    }

    fn add_suspects(&self, next: &mut MarkList) {
        for replica in self.trust.quorum().replicas() {
            // A proxy that starts now does not know the ring that such a mark is for.
            let is_outdated = |mark: &ListedMark| {
                mark.keys != Missed::All && !self.trust.is_current(replica, mark.keys)
            };
            if next.marks_of(replica).any(is_outdated) && has_other(next, replica) {
                next.widen(replica);
            }
        }

        for &(replica, share) in &self.down {
            let is_on_its_way_out = next.covering(replica, share).is_some_and(|mark| {
                mark.names(share) && matches!(mark.stage, Stage::Suspect | Stage::Out)
            });
            if !is_on_its_way_out {
                self.suspect(next, replica, share);
            }
        }

        for (&(replica, share), report) in &self.reports {
            let mark = next.covering(replica, share);
            if report.repair.has_lost_keys && mark.is_none_or(|it| it.stage == Stage::Returning) {
                self.suspect(next, replica, share);
            }
        }
    }

    fn suspect(&self, next: &mut MarkList, replica: usize, share: Missed) {
        if has_other(next, replica) {
            next.suspect(replica, share, other_epochs(self.epochs, replica));
        }
    }

    fn advance(&self, next: &mut MarkList) {
        next.marks.retain(|mark| mark.stage != Stage::Returning);
        for mark in &mut next.marks {
            mark.stage = match mark.stage {
                Stage::Suspect => Stage::Out,
                Stage::Out if self.is_back(mark) => Stage::Checking,
                Stage::Checking if self.is_repaired(mark) => Stage::Returning,
                _ => continue,
            };
            mark.since = next.number;
        }
    }

    /// Whether every member that `mark` is for has a keeper whose report `agrees`.
    fn do_all(&self, mark: &ListedMark, agrees: impl Fn(&KeeperReport) -> bool) -> bool {
        let mut agreeing = 0;
        for (&(replica, share), report) in &self.reports {
            let is_covered = mark.keys == share || mark.keys == Missed::All;
            let is_keeper = share != Missed::All;
            agreeing +=
                usize::from(is_keeper && replica == mark.replica && is_covered && agrees(report));
        }
        match mark.keys {
            Missed::Share { .. } => agreeing == 1,
            Missed::All => {
                agreeing > 0 && agreeing == self.trust.witnesses().ring_size(mark.replica)
            }
        }
    }

    fn is_back(&self, mark: &ListedMark) -> bool {
        self.do_all(mark, |report| {
            let member = (mark.replica, report.share);
            !self.down.contains(&member) && !report.unreachable.contains(&member)
        })
    }

    fn is_repaired(&self, mark: &ListedMark) -> bool {
        let epoch = self.epochs.get(mark.replica).copied().flatten();
        let finished = epoch.map(|epoch| (epoch, mark.since));
        finished.is_some() && self.do_all(mark, |report| report.repair.finished == finished)
    }
}

/// Whether another replica could take the place of `replica`. The last one is never marked.
fn has_other(list: &MarkList, replica: usize) -> bool {
    (0..list.zones.len()).any(|other| other != replica && !list.is_wholly_marked(other))
}
