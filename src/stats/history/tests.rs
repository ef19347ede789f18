use super::*;
use crate::stats::Counter;

/// A member's `get_misses`, and what else its reading shows.
#[derive(Clone, Copy, Default)]
struct Shown {
    misses: u64,
    inherited: i64,
    started: u64,
}

fn misses(misses: u64) -> Shown {
    Shown {
        misses,
        ..Shown::default()
    }
}

fn inheriting(own: u64, inherited: i64) -> Shown {
    Shown {
        inherited,
        ..misses(own + inherited as u64)
    }
}

#[derive(Default)]
struct Proxy {
    history: CounterHistory<char>,
    seconds: u64,
    is_in_handoff: bool,
}

impl Proxy {
    fn now(&self) -> Time {
        Time::START + Duration::from_secs(self.seconds)
    }

    fn read(&mut self, member: char, shown: Shown, asked: Time) -> Change {
        let figures = [
            ("uptime", self.seconds - shown.started),
            ("time", self.seconds),
            ("bytes_read", shown.misses),
            ("get_misses", shown.misses),
        ];
        let mut inherited = Counters::default();
        inherited[Counter::GetMisses] = shown.inherited;
        let reading = Reading {
            figures: &figures.map(|(name, value)| (name, value.to_string())),
            inherited,
            asked,
            answered: self.now(),
            is_in_handoff: self.is_in_handoff,
        };
        self.history.update(member, &reading)
    }

    /// The sum of `get_misses`, 100 seconds after the last call.
    fn stats(&mut self, ring: &str, answers: &[(char, Shown)]) -> u64 {
        self.seconds += 100;
        self.history.follow_ring(&ring.chars().collect());
        for &(member, shown) in answers {
            self.read(member, shown, self.now());
        }
        let sums = self.history.report(self.is_in_handoff, self.now());
        let (_, sum) = sums.iter().find(|(name, _)| name == "get_misses").unwrap();
        sum.parse().unwrap()
    }
}

fn with_two_members() -> Proxy {
    let mut proxy = Proxy::default();
    let sum = proxy.stats("ab", &[('a', misses(100)), ('b', misses(200))]);
    assert_eq!(sum, 300);
    proxy
}

#[test]
fn a_silent_member_stands_with_its_last_counts() {
    let mut proxy = with_two_members();
    assert_eq!(proxy.stats("ab", &[('a', misses(110))]), 310);
    assert_eq!(proxy.stats("ab", &[]), 310);
    assert_eq!(proxy.stats("ab", &[('b', misses(205))]), 315);
}

#[test]
fn a_member_that_was_silent_from_the_start_brings_no_burst() {
    let mut proxy = Proxy::default();
    assert_eq!(proxy.stats("ab", &[('a', misses(100))]), 100);
    assert_eq!(proxy.stats("ab", &[('b', misses(30_000))]), 100);
    assert_eq!(proxy.stats("ab", &[('b', misses(30_005))]), 105);
    assert_eq!(proxy.stats("a", &[]), 105);
}

#[test]
fn a_restart_loses_no_count_even_if_the_new_one_is_higher() {
    let mut proxy = with_two_members();
    for (started, count, sum) in [(150, 7, 307), (250, 1000, 1307)] {
        let restarted = Shown {
            started,
            ..misses(count)
        };
        assert_eq!(proxy.stats("ab", &[('b', restarted)]), sum);
    }
}

#[test]
fn a_member_that_leaves_and_returns_counts_once_and_a_new_one_in_full() {
    let mut proxy = with_two_members();
    assert_eq!(proxy.stats("a", &[('a', misses(110))]), 310);
    let new = Shown {
        started: 250,
        ..misses(5)
    };
    assert_eq!(proxy.stats("ac", &[('c', new)]), 315);
    assert_eq!(proxy.stats("abc", &[('b', misses(201))]), 316);
}

#[test]
fn inherited_counts_are_added_once_whether_they_come_early_or_late() {
    let mut late = with_two_members();
    assert_eq!(late.stats("a", &[('a', misses(100))]), 300);
    assert_eq!(late.stats("a", &[('a', inheriting(100, 230))]), 330);

    let mut early = with_two_members();
    early.is_in_handoff = true;
    let both = [('a', inheriting(100, 230)), ('b', misses(230))];
    assert_eq!(early.stats("ab", &both), 330);
    early.is_in_handoff = false;
    assert_eq!(early.stats("a", &[('a', inheriting(101, 230))]), 331);
}

#[test]
fn a_reading_that_was_overtaken_is_not_taken_for_a_reset() {
    let mut proxy = with_two_members();
    assert_eq!(proxy.read('a', misses(99), Time::START), Change::Continued);
    assert_eq!(proxy.stats("ab", &[('a', misses(100))]), 300);
    assert_eq!(proxy.read('a', misses(1), proxy.now()), Change::Reset);
    assert_eq!(proxy.stats("ab", &[]), 301);
}
