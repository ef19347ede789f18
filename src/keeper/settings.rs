//! What a keeper is started with.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use super::link::port::Port;
use crate::net::Endpoint;
use crate::pools::PoolConfig;
use crate::ring::Placement;

#[derive(Clone)]
pub struct Settings {
    pub name: String,
    pub memcached: Endpoint,
    pub port: Arc<Port>,
    /// The member's own address if `None`.
    pub handoff_ip: Option<IpAddr>,
    pub handoff_port: u16,
    pub copy_rate: Option<NonZeroU32>,
    pub placement: Placement,
    /// The cache's replicas, this member's among them. Empty if it has none.
    pub replicas: Vec<PoolConfig>,
    /// Whether to keep running beside a memcached that cannot be kept.
    pub stand_by: bool,
}
