//! Describes a client, and starts it.

#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::handle::Client;
use super::types::Error;
use crate::discovery::Host;
use crate::engine::Settings;
use crate::net::{Advertised, Proxy};
use crate::pools::{
    ConfigError, CredentialsSpec, NamedPoolSpec, PlacementSpec, PoolConfig, PoolSet, PoolSpec,
    PoolsSpec, ReplicaSpec, SourceSpec,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Describes a [`Client`]. Each setting means what the proxy's flag of the same name does.
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
pub struct Builder {
    // The setters cannot fail, so text is kept as it is until `connect` parses it.
    source: SourceText,
    placement: Option<String>,
    hash: Option<String>,
    virtual_nodes: Option<u32>,
    hash_tag: Option<String>,
    timeout: Option<Duration>,
    read_errors: bool,
    credentials: CredentialsSpec,
    pools: Vec<AddedPool>,
    zone: Option<String>,
    replicas: Vec<AddedReplica>,
}

/// The settings that say where the members are. A replica may have no others.
#[derive(Clone, Debug, Default, PartialEq)]
struct SourceText {
    service: Option<String>,
    members_file: Option<PathBuf>,
    /// Each member's name and address.
    members: Vec<(String, String)>,
    dns: Option<String>,
    config_endpoint: Option<String>,
    port_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
struct AddedPool {
    name: String,
    prefixes: Vec<String>,
    builder: Builder,
}

#[derive(Clone, Debug, PartialEq)]
struct AddedReplica {
    zone: String,
    is_standby: bool,
    builder: Builder,
}

impl Client {
    /// Starts to describe a client.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Builder {
    /// Takes the members from a Kubernetes Service, given as `NAME` or `NAMESPACE/NAME`.
    pub fn service(mut self, service: impl Into<String>) -> Self {
        self.source.service = Some(service.into());
        self
    }

    /// Chooses among the Service's ports, by name or number.
    pub fn port_name(mut self, port: impl Into<String>) -> Self {
        self.source.port_name = Some(port.into());
        self
    }

    /// Takes the members from a YAML file, which is reloaded when it changes.
    pub fn members_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.source.members_file = Some(path.into());
        self
    }

    /// Adds a member at `HOST:PORT`.
    pub fn member(mut self, name: impl Into<String>, address: impl Into<String>) -> Self {
        self.source.members.push((name.into(), address.into()));
        self
    }

    /// Takes the members from the SRV records of `NAME`, or the address records of `NAME:PORT`.
    pub fn dns(mut self, name: impl Into<String>) -> Self {
        self.source.dns = Some(name.into());
        self
    }

    /// Takes the members from the `HOST:PORT` of ElastiCache's configuration endpoint, or
    /// Memorystore's discovery endpoint.
    pub fn config_endpoint(mut self, address: impl Into<String>) -> Self {
        self.source.config_endpoint = Some(address.into());
        self
    }

    /// Sets how keys map to members: `memring`, or the name of another program's placement, such
    /// as `twemproxy` or `pymemcache`. With keepers, their placement is followed instead.
    pub fn placement(mut self, scheme: impl Into<String>) -> Self {
        self.placement = Some(scheme.into());
        self
    }

    /// Sets the hash of keys: `xxh3`, `sha1`, `sha256`, or any of twemproxy's by its name.
    pub fn hash(mut self, hash: impl Into<String>) -> Self {
        self.hash = Some(hash.into());
        self
    }

    /// Virtual nodes per unit of weight, for the `memring` placement.
    pub fn virtual_nodes(mut self, count: u32) -> Self {
        self.virtual_nodes = Some(count);
        self
    }

    /// Hashes only the part of a key between two characters, such as `{}`.
    pub fn hash_tag(mut self, tag: impl Into<String>) -> Self {
        self.hash_tag = Some(tag.into());
        self
    }

    /// How long a member may make no progress before it counts as down. The default is 400 ms, and
    /// the range 1 ms to 24 hours.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Makes [`Client::get`] fail with [`Error::Unavailable`], instead of missing, when the owner
    /// is down.
    pub fn read_errors(mut self, read_errors: bool) -> Self {
        self.read_errors = read_errors;
        self
    }

    /// Uses TLS to the members, and trusts the CAs in this PEM file. Like the other files, it is
    /// read again when it changes.
    pub fn member_tls_ca(mut self, path: impl Into<PathBuf>) -> Self {
        self.credentials.tls_ca = Some(path.into());
        self
    }

    /// Presents a client certificate to the members.
    pub fn member_tls_cert(
        mut self,
        certificate: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        self.credentials.tls_cert = Some(certificate.into());
        self.credentials.tls_key = Some(key.into());
        self
    }

    /// The name in the members' certificates. The default is `NAME.NAMESPACE.svc` for a Service, or
    /// else the host.
    pub fn member_tls_name(mut self, name: impl Into<String>) -> Self {
        self.credentials.tls_name = Some(name.into());
        self
    }

    /// The port on which the members speak TLS, if that is not their usual one.
    pub fn member_tls_port(mut self, port: u16) -> Self {
        self.credentials.tls_port = Some(port);
        self
    }

    /// A file of `user:password` lines, for members that run with `-Y`.
    pub fn member_auth_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.credentials.auth_file = Some(path.into());
        self
    }

    /// Sends the keys that start with one of `prefixes` to a pool of their own. The longest prefix
    /// wins.
    ///
    /// `pool` gives its source, placement, time-out and credentials. This builder's own are for the
    /// keys that match no prefix, and only its time-out is inherited.
    ///
    /// ```no_run
    /// # async fn example() -> Result<(), memring::Error> {
    /// use memring::Client;
    ///
    /// let sessions = Client::builder().service("cache/sessions").member_auth_file("/auth/users");
    /// let cache = Client::builder()
    ///     .service("cache/pages")
    ///     .pool("sessions", ["session:"], sessions)
    ///     .connect()
    ///     .await?;
    /// # Ok(()) }
    /// ```
    pub fn pool(
        mut self,
        name: impl Into<String>,
        prefixes: impl IntoIterator<Item: Into<String>>,
        pool: Self,
    ) -> Self {
        self.pools.push(AddedPool {
            name: name.into(),
            prefixes: prefixes.into_iter().map(Into::into).collect(),
            builder: pool,
        });
        self
    }

    /// Adds a whole copy of the cache, in place of a source. Every proxy, keeper and client lists
    /// them in the same order.
    ///
    /// `source` gives only the replica's members. The other settings are this builder's, and so is
    /// [`Self::port_name`] unless `source` has one.
    ///
    /// ```no_run
    /// # async fn example() -> Result<(), memring::Error> {
    /// use memring::Client;
    ///
    /// let mut builder = Client::builder().zone("b");
    /// for zone in ["a", "b", "c"] {
    ///     let source = Client::builder().service(format!("cache/cache-{zone}"));
    ///     builder = builder.replica(zone, source);
    /// }
    /// let cache = builder.connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn replica(mut self, zone: impl Into<String>, source: Self) -> Self {
        self.replicas.push(AddedReplica {
            zone: zone.into(),
            is_standby: false,
            builder: source,
        });
        self
    }

    /// Like [`Self::replica`], for one that is being added to a running cache or removed from it.
    pub fn standby_replica(mut self, zone: impl Into<String>, source: Self) -> Self {
        self.replicas.push(AddedReplica {
            zone: zone.into(),
            is_standby: true,
            builder: source,
        });
        self
    }

    /// Names the zone in which this process runs. The client reads from the replica of that zone.
    pub fn zone(mut self, zone: impl Into<String>) -> Self {
        self.zone = Some(zone.into());
        self
    }

    /// Returns once the members are known, or fails with [`Error::Setup`] if that takes over ten
    /// seconds. After two seconds, one pool whose members are known is enough.
    pub async fn connect(self) -> Result<Client, Error> {
        let configs = self.configs()?;
        let settings = Settings {
            read_errors: self.read_errors,
            ..Settings::default()
        };
        let proxy = Proxy::start(settings.clone(), 1, Advertised::new(None))?;
        let mut pools = PoolSet::new();
        pools.apply(configs, &proxy).await.map_err(Error::setup)?;

        let list = pools.list();
        let deadline = Instant::now() + CONNECT_TIMEOUT;
        while !list.is_ready() {
            if Instant::now() >= deadline {
                let otherwise = "the members could not be learnt in time";
                return Err(Error::Setup(list.problem().unwrap_or(otherwise.into())));
            }
            sleep(Duration::from_millis(2)).await;
        }
        Ok(Client::new(proxy, &settings, pools))
    }

    fn configs(&self) -> Result<Vec<PoolConfig>, Error> {
        let mut named = Vec::new();
        for pool in &self.pools {
            let in_pool = |error| Error::Setup(format!("pool {}: {error}", pool.name));
            named.push(pool.spec().map_err(in_pool)?);
        }

        let spec = PoolsSpec {
            default: self.pool_spec()?,
            named,
            zone: self.zone.clone(),
        };
        spec.configs()
            .map_err(|error| Error::Setup(explain(&error)))
    }

    /// Describes the pool that this builder's own settings make.
    fn pool_spec(&self) -> Result<PoolSpec, Error> {
        let mut replicas = None;
        if !self.replicas.is_empty() {
            let specs = self.replicas.iter().map(AddedReplica::spec);
            replicas = Some(specs.collect::<Result<_, _>>()?);
        }

        Ok(PoolSpec {
            source: self.source.spec()?,
            replicas,
            placement: PlacementSpec {
                scheme: parse(&self.placement)?,
                hash: parse(&self.hash)?,
                virtual_nodes: self.virtual_nodes,
                hash_tag: parse(&self.hash_tag)?,
            },
            credentials: self.credentials.clone(),
            timeout: self.timeout,
            ..PoolSpec::default()
        })
    }
}

impl SourceText {
    fn spec(&self) -> Result<SourceSpec, Error> {
        let mut members = Vec::new();
        for (name, address) in &self.members {
            members.push(Host::new(name, address).map_err(Error::setup)?);
        }

        Ok(SourceSpec {
            service: parse(&self.service)?,
            members_file: self.members_file.clone(),
            members,
            dns: self.dns.clone(),
            config_endpoint: parse(&self.config_endpoint)?,
            port_name: self.port_name.clone(),
            ..SourceSpec::default()
        })
    }
}

impl AddedPool {
    fn spec(&self) -> Result<NamedPoolSpec, Error> {
        let builder = &self.builder;
        if !builder.pools.is_empty() || builder.read_errors || builder.zone.is_some() {
            let message = "zone, pools and read_errors are settings of the whole client";
            return Err(Error::setup(message));
        }

        Ok(NamedPoolSpec {
            name: self.name.clone(),
            prefixes: self.prefixes.clone(),
            pool: builder.pool_spec()?,
        })
    }
}

impl AddedReplica {
    fn spec(&self) -> Result<ReplicaSpec, Error> {
        let only_the_source = Builder {
            source: self.builder.source.clone(),
            ..Builder::default()
        };
        if self.builder != only_the_source {
            return Err(Error::Setup(replica_needs_one_source(&self.zone)));
        }

        Ok(ReplicaSpec {
            zone: self.zone.clone(),
            is_standby: self.is_standby,
            source: self.builder.source.spec()?,
        })
    }
}

fn parse<T: FromStr<Err: std::fmt::Display>>(text: &Option<String>) -> Result<Option<T>, Error> {
    let parsed = text.as_deref().map(str::parse).transpose();
    parsed.map_err(Error::setup)
}

/// Words an error with the names of the builder's methods, in place of the command's flags.
fn explain(error: &ConfigError) -> String {
    match error {
        ConfigError::InPool { name, cause } => format!("pool {name}: {}", explain(cause)),
        ConfigError::InReplica { zone, .. } => replica_needs_one_source(zone),
        ConfigError::NoSource | ConfigError::SeveralSources | ConfigError::SourceBesideReplicas => {
            let sources = "service, members_file, member, dns or config_endpoint";
            format!("give one source: {sources}, or else replicas")
        }
        ConfigError::NoTlsCa => "TLS to the members needs member_tls_ca".into(),
        ConfigError::InvalidTlsName => {
            "member_tls_name must be a host name or an IP address".into()
        }
        other => other.to_string(),
    }
}

fn replica_needs_one_source(zone: &str) -> String {
    format!("replica {zone}: give one source, and nothing else")
}
