//! The description of a pool as a user gives it. Flags, YAML and the `Builder` all fill these
//! types, and [`PoolsSpec::configs`] checks them and fills in the defaults.
//!
//! A setting that the user has left out is `None`. That tells it from one that is given its default
//! value, which must win over an outer setting.

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use rustls::pki_types::ServerName;

use super::config::{DEFAULT_POOL, PoolConfig, ReplicaConfig};
use super::error::ConfigError;
use super::names;
use crate::discovery::{
    Family, Follower, Host, HostAndPort, NotOneSource, Selection, Service, Source, Sources,
};
use crate::engine::Settings;
use crate::net::{Credentials, TlsSettings};
use crate::replication::MAX_REPLICAS;
use crate::ring::{Hash, HashTag, Placement, Scheme};
use crate::security::KeyPair;

/// What a time-out may be. The command holds its other durations to the same range.
pub const DURATION_RANGE: RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(24 * 3600);

/// All the pools of one process.
#[derive(Debug, Default)]
pub struct PoolsSpec {
    /// The pool of the keys that match no prefix. Its time-out is the default for the others.
    pub default: PoolSpec,
    pub named: Vec<NamedPoolSpec>,
    /// Where this process runs.
    pub zone: Option<String>,
}

/// A pool that takes the keys with certain prefixes.
#[derive(Debug)]
pub struct NamedPoolSpec {
    pub name: String,
    pub prefixes: Vec<String>,
    pub pool: PoolSpec,
}

/// One cache. Its members come either from `source` or from `replicas`.
#[derive(Debug, Default)]
pub struct PoolSpec {
    /// With replicas, this holds only the options of discovery that they inherit.
    pub source: SourceSpec,
    pub replicas: Option<Vec<ReplicaSpec>>,
    pub placement: PlacementSpec,
    pub credentials: CredentialsSpec,
    pub timeout: Option<Duration>,
    pub old: OldCacheSpec,
}

/// The cache whose keys are being moved into a pool. Without members there is none.
#[derive(Debug, Default)]
pub struct OldCacheSpec {
    pub members: Vec<Host>,
    pub placement: PlacementSpec,
}

/// A whole copy of a cache, in one zone.
#[derive(Debug)]
pub struct ReplicaSpec {
    pub zone: String,
    pub is_standby: bool,
    pub source: SourceSpec,
}

/// Where members are found: five sources, of which one may be given, and four options.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SourceSpec {
    pub service: Option<Service>,
    pub members_file: Option<PathBuf>,
    pub members: Vec<Host>,
    pub dns: Option<String>,
    pub config_endpoint: Option<HostAndPort>,

    pub port_name: Option<String>,
    pub ip_family: Option<Family>,
    pub endpoints: Option<bool>,
    pub dns_server: Option<SocketAddr>,
}

/// How keys map to members.
#[derive(Debug, Default)]
pub struct PlacementSpec {
    pub scheme: Option<Scheme>,
    pub hash: Option<Hash>,
    pub virtual_nodes: Option<u32>,
    pub hash_tag: Option<HashTag>,
}

/// The TLS and the password that the members want.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CredentialsSpec {
    pub tls_ca: Option<PathBuf>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub tls_name: Option<String>,
    /// Zero, like `None`, means the members' usual port.
    pub tls_port: Option<u16>,
    pub auth_file: Option<PathBuf>,
}

impl PoolsSpec {
    /// Checks the description, and gives one config for each pool or replica.
    ///
    /// The default pool comes first. It is left out if it has no members and there are other pools.
    pub fn configs(&self) -> Result<Vec<PoolConfig>, ConfigError> {
        check_names(&self.named)?;
        let timeout = self.default.timeout_or(Settings::DEFAULT_TIMEOUT)?;
        let zone = self.zone.as_deref();

        let mut configs = Vec::new();
        if self.named.is_empty() || self.default.has_members()? {
            configs = self.default.configs(DEFAULT_POOL, &[], timeout, zone)?;
        }
        for named in &self.named {
            let own = named
                .pool
                .configs(&named.name, &named.prefixes, timeout, zone);
            configs.extend(own.map_err(|cause| cause.in_pool(&named.name))?);
        }
        Ok(configs)
    }
}

impl NamedPoolSpec {
    /// Checks the last of `pools`, by itself and against the earlier ones. A reader that calls this
    /// after each pool can tell where a mistake is.
    pub fn check_last(pools: &[Self]) -> Result<(), ConfigError> {
        if let Some(last) = pools.last() {
            last.pool
                .configs(&last.name, &last.prefixes, Settings::DEFAULT_TIMEOUT, None)?;
        }
        check_names(pools)
    }
}

fn check_names(pools: &[NamedPoolSpec]) -> Result<(), ConfigError> {
    let mut taken = names::TakenNames::default();
    for pool in pools {
        taken.add(&pool.name, &pool.prefixes)?;
    }
    Ok(())
}

impl PoolSpec {
    fn has_members(&self) -> Result<bool, ConfigError> {
        Ok(self.replicas.is_some() || self.source.optional()?.is_some())
    }

    fn timeout_or(&self, inherited: Duration) -> Result<Duration, ConfigError> {
        let timeout = self.timeout.unwrap_or(inherited);
        if !DURATION_RANGE.contains(&timeout) {
            return Err(ConfigError::TimeoutOutOfRange);
        }
        Ok(timeout)
    }

    /// One config for the pool, or one for each of its replicas.
    fn configs(
        &self,
        name: &str,
        prefixes: &[String],
        inherited_timeout: Duration,
        own_zone: Option<&str>,
    ) -> Result<Vec<PoolConfig>, ConfigError> {
        let timeout = self.timeout_or(inherited_timeout)?;
        let placement = self.placement.placement()?;
        let credentials = self.credentials.credentials()?;
        let config = |replica, source| PoolConfig {
            name: name.into(),
            prefixes: prefixes.into(),
            replica,
            source,
            placement,
            timeout,
            credentials: credentials.clone(),
        };

        let old_placement = self.old.placement()?;
        let Some(replicas) = &self.replicas else {
            let mut config = config(None, self.source.required()?);
            if let Some(placement) = old_placement {
                config.source = self.old.together_with(config.source, Follower::Proxy);
                config.placement = placement;
            }
            return Ok(vec![config]);
        };
        if old_placement.is_some() {
            return Err(ConfigError::OldMembersBesideReplicas);
        }
        if self.source.optional()?.is_some() {
            return Err(ConfigError::SourceBesideReplicas);
        }

        let mut configs = Vec::<PoolConfig>::new();
        for (index, replica) in replicas.iter().enumerate() {
            let source = replica.source.inheriting(&self.source).required();
            let source = source.map_err(|cause| cause.in_replica(&replica.zone))?;
            replica.check_against(&replicas[..index])?;
            // Descriptions that differ can still come to the same source.
            if let Some(other) = configs.iter().position(|other| other.source == source) {
                return Err(replica.shares_source_with(&replicas[other]));
            }

            let replica = ReplicaConfig {
                zone: replica.zone.clone(),
                is_local: own_zone == Some(&replica.zone),
                is_standby: replica.is_standby,
            };
            configs.push(config(Some(replica), source));
        }

        if replicas.len() < 2 {
            return Err(ConfigError::ReplicaCount);
        }
        if replicas.iter().all(|replica| replica.is_standby) {
            return Err(ConfigError::OnlyStandbys);
        }
        Ok(configs)
    }
}

impl OldCacheSpec {
    /// `None` if there is no old cache.
    pub fn placement(&self) -> Result<Option<Placement>, ConfigError> {
        let PlacementSpec {
            scheme,
            hash,
            hash_tag,
            ..
        } = self.placement;
        match (self.members.is_empty(), scheme) {
            (true, None) if hash.is_none() && hash_tag.is_none() => Ok(None),
            (false, Some(_)) => self.placement.placement().map(Some),
            _ => Err(ConfigError::HalfOfOldCache),
        }
    }

    /// A source that has the old members beside those of `new`.
    pub fn together_with(&self, new: Source, follower: Follower) -> Source {
        Source::Moving {
            old: self.members.clone(),
            new: Box::new(new),
            follower,
        }
    }
}

impl ReplicaSpec {
    /// Checks the last of `replicas`, as far as that is possible without the rest of the list and
    /// the pool around it.
    pub fn check_last(replicas: &[Self]) -> Result<(), ConfigError> {
        let Some((last, earlier)) = replicas.split_last() else {
            return Ok(());
        };
        last.source.required()?;
        last.check_against(earlier)
    }

    fn check_against(&self, earlier: &[Self]) -> Result<(), ConfigError> {
        if earlier.len() >= MAX_REPLICAS {
            return Err(ConfigError::ReplicaCount);
        }
        if !names::is_name(&self.zone) {
            return Err(ConfigError::InvalidZone(self.zone.clone()));
        }
        if earlier.iter().any(|other| other.zone == self.zone) {
            return Err(ConfigError::DuplicateZone(self.zone.clone()));
        }
        if let Some(other) = earlier.iter().find(|other| other.source == self.source) {
            return Err(self.shares_source_with(other));
        }
        Ok(())
    }

    fn shares_source_with(&self, earlier: &Self) -> ConfigError {
        ConfigError::SharedSource(earlier.zone.clone(), self.zone.clone())
    }
}

impl SourceSpec {
    /// Takes from `outer` the options that are not given here.
    fn inheriting(&self, outer: &Self) -> Self {
        Self {
            port_name: self.port_name.clone().or_else(|| outer.port_name.clone()),
            ip_family: self.ip_family.or(outer.ip_family),
            endpoints: self.endpoints.or(outer.endpoints),
            dns_server: self.dns_server.or(outer.dns_server),
            ..self.clone()
        }
    }

    /// The source that is given, if any.
    pub fn optional(&self) -> Result<Option<Source>, ConfigError> {
        let service = self.service.clone().map(|service| Service {
            selection: Selection {
                port: self.port_name.clone(),
                family: self.ip_family.unwrap_or_default(),
            },
            endpoints: self.endpoints.unwrap_or(false),
            ..service
        });
        let sources = Sources {
            service,
            file: self.members_file.clone(),
            members: self.members.clone(),
            dns: self.dns.clone(),
            dns_server: self.dns_server,
            config_endpoint: self.config_endpoint.clone(),
        };

        match sources.only() {
            Ok(source) => Ok(Some(source)),
            Err(NotOneSource::None) => Ok(None),
            Err(NotOneSource::Several) => Err(ConfigError::SeveralSources),
        }
    }

    fn required(&self) -> Result<Source, ConfigError> {
        self.optional()?.ok_or(ConfigError::NoSource)
    }
}

impl PlacementSpec {
    pub fn placement(&self) -> Result<Placement, ConfigError> {
        let scheme = self.scheme.unwrap_or(Scheme::Memring);
        Placement::new(scheme, self.hash, self.virtual_nodes, self.hash_tag)
            .map_err(ConfigError::Placement)
    }
}

impl CredentialsSpec {
    pub fn credentials(&self) -> Result<Credentials, ConfigError> {
        let own = key_pair("member-tls", &self.tls_cert, &self.tls_key)?;
        let name = self.tls_name.clone().map(ServerName::try_from).transpose();
        let name = name.map_err(|_| ConfigError::InvalidTlsName)?;
        let port = self.tls_port.and_then(NonZeroU16::new);

        let wants_tls = own.is_some() || name.is_some() || port.is_some();
        if wants_tls && self.tls_ca.is_none() {
            return Err(ConfigError::NoTlsCa);
        }

        let tls = self.tls_ca.clone().map(|ca| TlsSettings {
            ca,
            own,
            name,
            port,
        });
        Ok(Credentials {
            tls,
            auth_file: self.auth_file.clone(),
        })
    }
}

/// Joins two settings that make sense only together. Their names are `prefix` with `-cert` and
/// with `-key`.
pub fn key_pair(
    prefix: &'static str,
    certificate: &Option<PathBuf>,
    key: &Option<PathBuf>,
) -> Result<Option<KeyPair>, ConfigError> {
    match (certificate.clone(), key.clone()) {
        (Some(certificate), Some(key)) => Ok(Some(KeyPair { certificate, key })),
        (None, None) => Ok(None),
        _ => Err(ConfigError::HalfOfKeyPair(prefix)),
    }
}
