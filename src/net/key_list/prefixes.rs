//! Adds up the members' replies to `stats detail dump`.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use crate::handoff::RESERVED_PREFIX;
use crate::net::connector::Endpoint;
use crate::protocol::words::{self, Words};

/// The start of each line.
const PREFIX: &[u8] = b"PREFIX ";
/// What a prefix takes in memory beyond its own bytes.
const PREFIX_OVERHEAD: usize = 128;

/// A prefix's gets, hits, sets and deletes.
type PrefixCounts = [u64; 4];

/// The counts of each key prefix, over all members that have been read.
pub struct PrefixTotals {
    totals: BTreeMap<Vec<u8>, PrefixCounts>,
    /// The memory that `totals` takes.
    size: usize,
    max_size: usize,
}

impl PrefixTotals {
    pub fn new(max_size: usize) -> Self {
        Self {
            totals: BTreeMap::new(),
            size: 0,
            max_size,
        }
    }

    /// Whether the prefixes take too much memory, so that some may have been left out.
    pub fn is_over_limit(&self) -> bool {
        self.size > self.max_size
    }

    pub async fn add_member(&mut self, member: &Endpoint, timeout: Duration) -> io::Result<()> {
        let mut connection = member.connect(timeout).await?;
        let add = |line: &[u8]| self.add_line(line);
        connection
            .list_lines("stats detail dump", PREFIX, add)
            .await
    }

    fn add_line(&mut self, line: &[u8]) {
        if self.is_over_limit() {
            return;
        }
        let Some((prefix, counts)) = parse(line) else {
            return;
        };
        let totals = self.totals.entry(prefix.into()).or_insert_with(|| {
            self.size += prefix.len() + PREFIX_OVERHEAD;
            PrefixCounts::default()
        });
        for (total, count) in totals.iter_mut().zip(counts) {
            *total = total.saturating_add(count);
        }
    }

    /// The lines of the reply, without memring's own prefix.
    pub fn into_lines(mut self) -> impl Iterator<Item = Vec<u8>> {
        let own_prefix = RESERVED_PREFIX.trim_end_matches(':');
        self.totals.remove(own_prefix.as_bytes());
        self.totals.into_iter().map(|(prefix, counts)| {
            let [gets, hits, sets, deletes] = counts;
            let counts = format!(" get {gets} hit {hits} set {sets} del {deletes}\r\n");
            [PREFIX, &prefix, counts.as_bytes()].concat()
        })
    }
}

/// Parses `PREFIX <name> get 1 hit 2 set 3 del 4`.
fn parse(line: &[u8]) -> Option<(&[u8], PrefixCounts)> {
    let (front, counts) = line.split_at(memchr::memmem::rfind(line, b" get ")?);
    let name = front.get(PREFIX.len()..)?;
    let numbers = Words(counts).skip(1).step_by(2);
    let counts: Vec<_> = numbers.map(words::digits).collect::<Option<_>>()?;
    Some((name, counts.try_into().ok()?))
}
