//! What the fuzz targets assert. Each function here takes any bytes, and panics only if it finds a
//! fault. No input may make the code under test panic, hang or allocate without bound.
//!
//! `fuzz/fuzz_targets` has a target of the same name for each function, and `fuzz/seeds` has valid
//! inputs for it. The unit tests run every target on mutations of those seeds.

#![allow(clippy::panic, clippy::expect_used, missing_docs)]

mod marks;
mod notes;
mod protocol;
mod records;
#[cfg(test)]
mod tests;

pub use self::marks::marks;
pub use self::notes::notes;
pub use self::protocol::{replies, requests};
pub use self::records::records;

/// The stream from one keeper to another.
#[cfg(feature = "cli")]
pub fn stream(data: &[u8]) {
    crate::keeper::fuzz_stream(data);
}
