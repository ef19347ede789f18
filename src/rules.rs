//! Lets tests break a rule that Fresh rests on, in the shipped code and where it is applied.
//!
//! `handoff::Rule` and `replication::ReplicaRule` name the rules. In a release build all of them
//! hold, and asking costs nothing.

use std::any::Any;
use std::fmt::Debug;

#[cfg(not(any(test, debug_assertions)))]
#[inline]
pub fn holds(_rule: impl Any + Debug + PartialEq) -> bool {
    true
}

/// The history check names a rule in this variable.
#[cfg(all(not(test), debug_assertions))]
pub fn holds(rule: impl Any + Debug + PartialEq) -> bool {
    static BROKEN: std::sync::OnceLock<Option<String>> = std::sync::OnceLock::new();
    match BROKEN.get_or_init(|| std::env::var("MEMRING_TEST_BROKEN_RULE").ok()) {
        Some(name) => *name != format!("{rule:?}"),
        None => true,
    }
}

#[cfg(test)]
thread_local! {
    static BROKEN: std::cell::RefCell<Option<Box<dyn Any>>> =
        const { std::cell::RefCell::new(None) };
}

#[cfg(test)]
pub fn holds(rule: impl Any + Debug + PartialEq) -> bool {
    BROKEN.with_borrow(|broken| match broken {
        Some(broken) => broken.downcast_ref() != Some(&rule),
        None => true,
    })
}

/// Breaks `rule` on this thread, in place of any that was broken before.
#[cfg(test)]
pub fn break_rule(rule: impl Any) {
    BROKEN.set(Some(Box::new(rule)));
}

#[cfg(test)]
pub fn all_hold() -> bool {
    BROKEN.with_borrow(Option::is_none)
}
