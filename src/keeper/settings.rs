//! What a keeper is started with.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use super::link::port::Port;
use crate::handoff::{MoveIn, ZoneList};
use crate::net::Endpoint;
use crate::pools::PoolConfig;
use crate::ring::Placement;

#[derive(Clone)]
pub struct KeeperSettings {
    /// The name under which discovery lists this keeper's member.
    pub name: String,
    /// The keeper's own memcached, usually on the loopback address.
    pub memcached: Endpoint,
    pub port: Arc<Port>,
    /// Where to listen for other keepers. `None` stands for the member's own address, or on another
    /// host for the one that leads to the member.
    pub handoff_ip: Option<IpAddr>,
    pub handoff_port: u16,
    /// The most keys to copy or repair in a second.
    pub copy_rate: Option<NonZeroU32>,
    pub placement: Placement,
    /// Set while this cache replaces another.
    pub move_in: Option<MoveIn>,
    /// Whether this keeper's member belongs to that other cache.
    pub is_of_old_cache: bool,
    /// The cache's replicas, this member's among them. The list is empty without replicas.
    pub replicas: Vec<PoolConfig>,
    /// Whether to keep running beside a memcached that cannot be kept.
    pub stand_by: bool,
}

impl KeeperSettings {
    /// `None` without replicas.
    pub fn zones(&self) -> Option<ZoneList> {
        let replicas = self.replicas.iter().flat_map(|pool| &pool.replica);
        ZoneList::new(replicas.map(|replica| (&*replica.zone, replica.is_standby)))
    }
}
