//! The rules for the names of pools and zones, and for prefixes.

use std::collections::{HashMap, HashSet};

use super::config::{DEFAULT_POOL, MAX_POOLS, MAX_PREFIXES};
use super::error::ConfigError;
use crate::handoff;
use crate::protocol::key;

/// Whether `name` will do for a pool or a zone.
pub fn is_name(name: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    (1..64).contains(&name.len()) && name.chars().all(is_allowed)
}

fn is_prefix(prefix: &str) -> bool {
    // White space would be invisible, and would send the keys to another pool.
    let is_visible = !prefix.chars().any(|c| c.is_whitespace() || c.is_control());
    let fits_a_key = (1..=key::MAX_LENGTH).contains(&prefix.len());
    is_visible && fits_a_key && !handoff::is_reserved(prefix.as_bytes())
}

/// The names and prefixes of the pools that have been checked so far.
#[derive(Default)]
pub struct TakenNames<'a> {
    names: HashSet<&'a str>,
    pool_by_prefix: HashMap<&'a str, &'a str>,
}

impl<'a> TakenNames<'a> {
    /// Checks one more pool, which is not the default one.
    pub fn add(&mut self, name: &'a str, prefixes: &'a [String]) -> Result<(), ConfigError> {
        if !is_name(name) {
            return Err(ConfigError::InvalidName(name.into()));
        }
        if name == DEFAULT_POOL {
            return Err(ConfigError::ReservedName);
        }
        if !self.names.insert(name) {
            return Err(ConfigError::DuplicateName(name.into()));
        }
        if prefixes.is_empty() {
            return Err(ConfigError::NoPrefix(name.into()));
        }
        if self.names.len() > MAX_POOLS {
            return Err(ConfigError::TooManyPools);
        }
        if self.pool_by_prefix.len() + prefixes.len() > MAX_PREFIXES {
            return Err(ConfigError::TooManyPrefixes);
        }

        for prefix in prefixes {
            if !is_prefix(prefix) {
                return Err(ConfigError::InvalidPrefix(prefix.clone()));
            }
            if let Some(pool) = self.pool_by_prefix.insert(prefix, name) {
                return Err(ConfigError::DuplicatePrefix {
                    prefix: prefix.clone(),
                    pool: pool.into(),
                });
            }
        }
        Ok(())
    }
}
