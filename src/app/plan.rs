//! `memring plan`: what a change in the number of members would move.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail};
use clap::{Args, value_parser};
use serde::Serialize;

use super::output::{UsageError, print, print_json, table};
use super::pools::{PlacementArgs, SourceArgs};
use super::source::ready_members;
use super::svg;
use crate::membership::{Identity, MAX_MEMBERS, Member, ordinal};
use crate::net::Connector;
use crate::ring::{Hash, Placement, Ring, Roster, Scheme};

/// This many keys give the moving part to within a quarter of a point.
const SAMPLE_SIZE: u32 = 400_000;
const BAR_LENGTH: f64 = 24.0;

#[derive(Args)]
pub struct PlanArgs {
    /// The number of members now [default: those of the source]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=MAX_MEMBERS as i64))]
    from: Option<u16>,
    /// The number of members afterwards
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=MAX_MEMBERS as i64))]
    to: u16,
    /// With --from: the StatefulSet's name, since placement depends on the pods' names
    #[arg(long, value_name = "NAME", default_value = "cache")]
    statefulset: String,
    /// Draw the ring before and after
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    placement: PlacementArgs,
}

/// The command's result, and its JSON. The numbers are parts of all keys.
#[derive(Serialize)]
struct ScalingPlan {
    before: Balance,
    after: Balance,
    /// The part that changes its owner.
    moved: f64,
    /// The least that must move if the shares are to be even.
    minimum: f64,
    /// What modulo hashing would move.
    modulo: f64,
}

/// How evenly one ring spreads the keys. A member's fair share is what its weight calls for.
#[derive(Serialize)]
struct Balance {
    shares: BTreeMap<String, f64>,
    /// The standard deviation of the shares, each divided by the fair one.
    spread: f64,
    /// The largest of those ratios.
    largest: f64,
}

fn fair_shares(roster: &Roster) -> BTreeMap<&str, f64> {
    let total = roster.total_weight() as f64;
    let mut shares = BTreeMap::new();
    for member in &roster.members {
        let share = f64::from(member.weight) / total;
        shares.insert(member.identity.name.as_str(), share);
    }
    shares
}

impl Balance {
    fn of(ring: &Ring) -> Self {
        let fair = fair_shares(ring.roster());
        let mut shares = BTreeMap::new();
        let mut sum_of_squares = 0.0;
        let mut largest = 0.0;
        for (member, share) in ring.roster().identities().zip(ring.shares()) {
            let ratio = share / fair[member.name.as_str()];
            sum_of_squares += (ratio - 1.0).powi(2);
            largest = ratio.max(largest);
            shares.insert(member.name.clone(), share);
        }

        let spread = (sum_of_squares / shares.len() as f64).sqrt();
        Self {
            shares,
            spread,
            largest,
        }
    }

    fn summary(&self) -> String {
        let percent = self.spread * 100.0;
        format!("{percent:5.1}%, largest {:.2} x fair", self.largest)
    }

    /// A member's share as a number and a bar. A share of `widest` fills the bar.
    fn bar(&self, member: &str, widest: f64) -> String {
        let Some(share) = self.shares.get(member) else {
            return "-".into();
        };
        let length = (share / widest * BAR_LENGTH).round() as usize;
        format!("{:5.1}% {}", share * 100.0, "█".repeat(length))
    }
}

/// Estimates the part of all keys that changes its owner.
fn moved(before: &Ring, after: &Ring) -> f64 {
    let mut random = fastrand::Rng::with_seed(0);
    let mut count = 0_u32;
    for _ in 0..SAMPLE_SIZE {
        let key = format!("{:x}", random.u64(..)).into_bytes();
        if before.owner_identity(&key) != after.owner_identity(&key) {
            count += 1;
        }
    }
    f64::from(count) / f64::from(SAMPLE_SIZE)
}

/// The part of all keys that must move: the sum of what each member's fair share grows by.
fn least_moved(before: &Ring, after: &Ring) -> f64 {
    let shares_before = fair_shares(before.roster());
    let mut moved = 0.0;
    for (name, share) in fair_shares(after.roster()) {
        let share_before = shares_before.get(name).unwrap_or(&0.0);
        moved += (share - share_before).max(0.0);
    }
    moved
}

fn ring(placement: Placement, members: &[Member]) -> Result<Ring, UsageError> {
    let roster = Roster::new(placement, members.iter().cloned());
    roster.check().map_err(UsageError::new)?;
    Ok(Ring::new(Arc::new(roster)))
}

/// Scales `members` as a StatefulSet does: the highest ordinals go, and the lowest free ones come.
fn scaled(mut members: Vec<Member>, count: u16, statefulset: &str) -> Vec<Member> {
    let count = usize::from(count);
    members.sort_by(|a, b| ordinal(&a.identity.name).cmp(&ordinal(&b.identity.name)));
    let stem = match members.first() {
        Some(member) => ordinal(&member.identity.name).0.to_owned(),
        None => statefulset.to_owned(),
    };
    members.truncate(count);

    let mut index = 0;
    while members.len() < count {
        let name = format!("{stem}-{index}");
        index += 1;
        if members.iter().any(|member| member.identity.name == name) {
            continue;
        }

        // Placement does not depend on the address.
        let address = ([0; 4], 0).into();
        members.push(Member {
            identity: Identity { name, address },
            weight: 1,
        });
    }
    members
}

impl ScalingPlan {
    fn render(&self) -> String {
        let Self { before, after, .. } = self;
        let shares = before.shares.values().chain(after.shares.values());
        let widest = shares.copied().fold(0.0, f64::max);

        let mut names: Vec<_> = before.shares.keys().chain(after.shares.keys()).collect();
        names.sort_by_key(|name| ordinal(name));
        names.dedup();

        let mut rows = Vec::new();
        for name in names {
            rows.push(vec![
                name.clone(),
                before.bar(name, widest),
                after.bar(name, widest),
            ]);
        }
        rows.push(vec!["spread".into(), before.summary(), after.summary()]);

        format!(
            "{}\n{:.1}% of the keys move (minimum for even shares {:.1}%, modulo hashing {:.1}%)\n",
            table(&["MEMBER", "BEFORE", "AFTER"], rows),
            self.moved * 100.0,
            self.minimum * 100.0,
            self.modulo * 100.0,
        )
    }
}

pub async fn run(args: PlanArgs) -> anyhow::Result<()> {
    let placement = args.placement.spec().placement().map_err(UsageError::new)?;
    let source = args.source.spec().optional().map_err(UsageError::new)?;
    let members_before = if let Some(count) = args.from {
        scaled(Vec::new(), count, &args.statefulset)
    } else if let Some(source) = source {
        ready_members(source, &Connector::default()).await?
    } else {
        bail!(UsageError::new(
            "give --from N, or a source such as --service NAMESPACE/NAME"
        ));
    };
    let members_after = scaled(members_before.clone(), args.to, &args.statefulset);

    let before = ring(placement, &members_before)?;
    let after = ring(placement, &members_after)?;
    let modulo = Placement {
        hash: Hash::Xxh3,
        ..Placement::of(Scheme::Modulo)
    };
    let modulo_before = ring(modulo, &members_before)?;
    let modulo_after = ring(modulo, &members_after)?;
    let plan = ScalingPlan {
        before: Balance::of(&before),
        after: Balance::of(&after),
        moved: moved(&before, &after),
        minimum: least_moved(&before, &after),
        modulo: moved(&modulo_before, &modulo_after),
    };

    if let Some(path) = &args.svg {
        std::fs::write(path, svg::draw(&before, &after, plan.moved))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    if args.json {
        print_json(&plan)
    } else {
        print(plan.render())
    }
}
