//! `memring plan`: what a change in the number of members would move.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use clap::{Args, value_parser};
use serde::Serialize;

use super::output::{Usage, print, print_json, table};
use super::pools::{PlacementArgs, SourceArgs};
use super::svg;
use crate::discovery::Source;
use crate::membership::{Identity, MAX_MEMBERS, Member, Status, ordinal};
use crate::net::Connector;
use crate::ring::{Hash, Placement, Ring, Roster, Scheme};

/// Gives the moving part to within a quarter of a point.
const SAMPLE: u32 = 400_000;
const BAR: f64 = 24.0;
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(15);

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

#[derive(Serialize)]
struct Plan {
    before: Side,
    after: Side,
    /// Parts of all keys.
    moved: f64,
    minimum: f64,
    modulo: f64,
}

#[derive(Serialize)]
struct Side {
    shares: BTreeMap<String, f64>,
    /// The standard deviation and the largest of the shares, each over the share that its weight calls for.
    spread: f64,
    largest: f64,
}

fn fair_shares(roster: &Roster) -> BTreeMap<&str, f64> {
    let total = roster.total_weight() as f64;
    roster
        .members
        .iter()
        .map(|member| {
            (
                member.identity.name.as_str(),
                f64::from(member.weight) / total,
            )
        })
        .collect()
}

impl Side {
    fn of(ring: &Ring) -> Self {
        let shares = ring.shares();
        let ratios: Vec<_> = shares
            .iter()
            .zip(fair_shares(ring.roster()).values())
            .map(|(share, fair)| share / fair)
            .collect();
        Self {
            shares: ring
                .roster()
                .identities()
                .map(|identity| identity.name.clone())
                .zip(shares)
                .collect(),
            spread: (ratios
                .iter()
                .map(|ratio| (ratio - 1.0).powi(2))
                .sum::<f64>()
                / ratios.len() as f64)
                .sqrt(),
            largest: ratios.into_iter().fold(0.0, f64::max),
        }
    }
}

fn moved(before: &Ring, after: &Ring) -> f64 {
    let mut random = fastrand::Rng::with_seed(0);
    let keys = (0..SAMPLE).map(|_| format!("{:x}", random.u64(..)).into_bytes());
    keys.filter(|key| before.owner_identity(key) != after.owner_identity(key))
        .count() as f64
        / f64::from(SAMPLE)
}

fn ring(placement: Placement, members: &[Member]) -> Result<Ring, Usage> {
    let roster = Roster::new(placement, members.iter().cloned());
    roster
        .check()
        .map_err(Usage::new)
        .map(|()| Ring::new(Arc::new(roster)))
}

/// As a StatefulSet scales: the highest ordinals go, and the lowest free ones come.
fn scaled(mut members: Vec<Member>, count: u16, statefulset: &str) -> Vec<Member> {
    members.sort_by(|a, b| ordinal(&a.identity.name).cmp(&ordinal(&b.identity.name)));
    let stem = members
        .first()
        .map_or(statefulset, |member| ordinal(&member.identity.name).0);
    let free = (0..)
        .map(|index| format!("{stem}-{index}"))
        .filter(|name| members.iter().all(|member| member.identity.name != *name));
    let new = free.map(|name| Member {
        identity: Identity {
            name,
            address: ([0; 4], 0).into(),
        },
        weight: 1,
    });
    members
        .iter()
        .cloned()
        .chain(new)
        .take(count.into())
        .collect()
}

async fn discover(source: Source) -> anyhow::Result<Vec<Member>> {
    let (discovery, watch) = source
        .open(&Connector::default())
        .await
        .map_err(Usage::new)?;
    tokio::spawn(watch);
    let deadline = tokio::time::Instant::now() + DISCOVERY_TIMEOUT;
    loop {
        match (discovery.listing(), discovery.health().error) {
            (Some(listing), _) if listing.with(Status::Ready).next().is_none() => {
                bail!("the source has no ready members")
            }
            (Some(listing), _) => return Ok(listing.with(Status::Ready).cloned().collect()),
            (None, Some(error)) => bail!(error),
            _ if tokio::time::Instant::now() > deadline => bail!("the source did not answer"),
            _ => tokio::time::sleep(Duration::from_millis(10)).await,
        }
    }
}

impl Plan {
    fn render(&self) -> String {
        let Self { before, after, .. } = self;
        let widest = before
            .shares
            .values()
            .chain(after.shares.values())
            .copied()
            .fold(0.0, f64::max);
        let bar = |share: Option<&f64>| {
            share.map_or("-".into(), |share| {
                format!(
                    "{:5.1}% {}",
                    share * 100.0,
                    "█".repeat((share / widest * BAR).round() as usize)
                )
            })
        };
        let mut names: Vec<_> = before.shares.keys().chain(after.shares.keys()).collect();
        names.sort_by_key(|name| ordinal(name));
        names.dedup();
        let rows = names.into_iter().map(|name| {
            vec![
                name.clone(),
                bar(before.shares.get(name)),
                bar(after.shares.get(name)),
            ]
        });
        let summary = |side: &Side| {
            format!(
                "{:5.1}%, largest {:.2} x fair",
                side.spread * 100.0,
                side.largest
            )
        };
        let rows = rows.chain([vec!["spread".into(), summary(before), summary(after)]]);
        let [moved, minimum, modulo] =
            [self.moved, self.minimum, self.modulo].map(|part| part * 100.0);
        let table = table(&["MEMBER", "BEFORE", "AFTER"], rows);
        format!(
            "{table}\n{moved:.1}% of the keys move (minimum for even shares {minimum:.1}%, modulo hashing {modulo:.1}%)\n"
        )
    }
}

pub async fn run(args: PlanArgs) -> anyhow::Result<()> {
    let placement = args.placement.spec().placement().map_err(Usage::new)?;
    let now = match (
        args.from,
        args.source.spec().optional().map_err(Usage::new)?,
    ) {
        (Some(count), _) => scaled(Vec::new(), count, &args.statefulset),
        (None, Some(source)) => discover(source).await?,
        (None, None) => bail!(Usage::new(
            "give --from N, or a source such as --service NAMESPACE/NAME"
        )),
    };
    let then = scaled(now.clone(), args.to, &args.statefulset);
    let before = ring(placement, &now)?;
    let after = ring(placement, &then)?;
    let modulo = Placement {
        hash: Hash::Xxh3,
        ..Placement::of(Scheme::Modulo)
    };
    let kept = fair_shares(before.roster());
    let plan = Plan {
        before: Side::of(&before),
        after: Side::of(&after),
        moved: moved(&before, &after),
        minimum: fair_shares(after.roster())
            .iter()
            .map(|(name, share)| (share - kept.get(name).unwrap_or(&0.0)).max(0.0))
            .sum(),
        modulo: moved(&ring(modulo, &now)?, &ring(modulo, &then)?),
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
