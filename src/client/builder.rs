//! Describes a client, and starts it.

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::time::{Instant, sleep};

use super::handle::Client;
use super::types::Error;
use crate::discovery::{Host, NotOneSource, Selection, Service, Source, SourceError, Sources};
use crate::engine::Settings;
use crate::net::{Advertised, Credentials, Proxy, TlsSettings};
use crate::pools::{self, DEFAULT_POOL, PoolConfig, PoolSet, ReplicaConfig};
use crate::ring::{Placement, PlacementError, Scheme};
use crate::security::KeyPair;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Describes a [`Client`]. Each setting means what the proxy's flag of the same name does.
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
pub struct Builder {
    service: Option<String>,
    members_file: Option<PathBuf>,
    members: Vec<(String, String)>,
    dns: Option<String>,
    config_endpoint: Option<String>,
    port_name: Option<String>,
    placement: Option<String>,
    hash: Option<String>,
    virtual_nodes: Option<u32>,
    hash_tag: Option<String>,
    timeout: Option<Duration>,
    read_errors: bool,
    tls_ca: Option<PathBuf>,
    tls_own: Option<KeyPair>,
    tls_name: Option<String>,
    tls_port: Option<u16>,
    auth_file: Option<PathBuf>,
    pools: Vec<(String, Vec<String>, Builder)>,
    zone: Option<String>,
    /// Each with its zone, and whether it is a standby.
    replicas: Vec<(String, bool, Builder)>,
}

impl Client {
    /// Starts to describe a client.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Builder {
    /// Takes the members from a Kubernetes Service, given as `NAME` or `NAMESPACE/NAME`.
    pub fn service(self, service: impl Into<String>) -> Self {
        Self {
            service: Some(service.into()),
            ..self
        }
    }

    /// Chooses among the Service's ports, by name or number.
    pub fn port_name(self, port: impl Into<String>) -> Self {
        Self {
            port_name: Some(port.into()),
            ..self
        }
    }

    /// Takes the members from a YAML file, which is reloaded when it changes.
    pub fn members_file(self, path: impl Into<PathBuf>) -> Self {
        Self {
            members_file: Some(path.into()),
            ..self
        }
    }

    /// Adds a member at `HOST:PORT`.
    pub fn member(mut self, name: impl Into<String>, address: impl Into<String>) -> Self {
        self.members.push((name.into(), address.into()));
        self
    }

    /// Takes the members from the SRV records of `NAME`, or the address records of `NAME:PORT`.
    pub fn dns(self, name: impl Into<String>) -> Self {
        Self {
            dns: Some(name.into()),
            ..self
        }
    }

    /// Takes the members from the `HOST:PORT` of ElastiCache's configuration endpoint, or Memorystore's discovery endpoint.
    pub fn config_endpoint(self, address: impl Into<String>) -> Self {
        Self {
            config_endpoint: Some(address.into()),
            ..self
        }
    }

    /// `memring`, `twemproxy`, `libmemcached` or `modulo`. With keepers, their placement is followed instead.
    pub fn placement(self, scheme: impl Into<String>) -> Self {
        Self {
            placement: Some(scheme.into()),
            ..self
        }
    }

    /// `xxh3`, `fnv1a_64`, `md5`, `sha1` or `sha256`.
    pub fn hash(self, hash: impl Into<String>) -> Self {
        Self {
            hash: Some(hash.into()),
            ..self
        }
    }

    /// Virtual nodes per unit of weight, for the `memring` placement.
    pub fn virtual_nodes(self, count: u32) -> Self {
        Self {
            virtual_nodes: Some(count),
            ..self
        }
    }

    /// Hashes only the part of a key between two characters, such as `{}`.
    pub fn hash_tag(self, tag: impl Into<String>) -> Self {
        Self {
            hash_tag: Some(tag.into()),
            ..self
        }
    }

    /// How long a member may make no progress before it counts as down. The default is 400 ms.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self {
            timeout: Some(timeout),
            ..self
        }
    }

    /// Makes [`Client::get`] fail with [`Error::Unavailable`], instead of missing, when the owner is down.
    pub fn read_errors(self, read_errors: bool) -> Self {
        Self {
            read_errors,
            ..self
        }
    }

    /// Uses TLS to the members, and trusts the CAs in this PEM file. Like the other files, it is read again when it changes.
    pub fn member_tls_ca(self, path: impl Into<PathBuf>) -> Self {
        Self {
            tls_ca: Some(path.into()),
            ..self
        }
    }

    /// Presents a client certificate to the members.
    pub fn member_tls_cert(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self {
            tls_own: Some(KeyPair {
                certificate: certificate.into(),
                key: key.into(),
            }),
            ..self
        }
    }

    /// The name in the members' certificates. The default is `NAME.NAMESPACE.svc` for a Service, or else the host.
    pub fn member_tls_name(self, name: impl Into<String>) -> Self {
        Self {
            tls_name: Some(name.into()),
            ..self
        }
    }

    /// The port on which the members speak TLS, if that is not their usual one.
    pub fn member_tls_port(self, port: u16) -> Self {
        Self {
            tls_port: Some(port),
            ..self
        }
    }

    /// A file of `user:password` lines, for members that run with `-Y`.
    pub fn member_auth_file(self, path: impl Into<PathBuf>) -> Self {
        Self {
            auth_file: Some(path.into()),
            ..self
        }
    }

    /// Sends the keys that start with one of `prefixes` to a pool of their own. The longest prefix wins.
    ///
    /// `pool` gives its source, placement, time-out and credentials. This builder's own are for the keys that match no
    /// prefix, and only its time-out is inherited.
    ///
    /// ```no_run
    /// # async fn example() -> Result<(), memring::Error> {
    /// use memring::Client;
    ///
    /// let sessions = Client::builder().service("cache/sessions").member_auth_file("/auth/users");
    /// let cache = Client::builder().service("cache/pages").pool("sessions", ["session:"], sessions).connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn pool(
        mut self,
        name: impl Into<String>,
        prefixes: impl IntoIterator<Item: Into<String>>,
        pool: Self,
    ) -> Self {
        self.pools.push((
            name.into(),
            prefixes.into_iter().map(Into::into).collect(),
            pool,
        ));
        self
    }

    /// Adds a whole copy of the cache, in place of a source. Every proxy, keeper and client lists them in the same order.
    ///
    /// `source` gives only the replica's members. The other settings are this builder's.
    ///
    /// ```no_run
    /// # async fn example() -> Result<(), memring::Error> {
    /// use memring::Client;
    ///
    /// let mut builder = Client::builder().zone("b");
    /// for zone in ["a", "b", "c"] {
    ///     builder = builder.replica(zone, Client::builder().service(format!("cache/cache-{zone}")));
    /// }
    /// let cache = builder.connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn replica(mut self, zone: impl Into<String>, source: Self) -> Self {
        self.replicas.push((zone.into(), false, source));
        self
    }

    /// Like [`Self::replica`], for one that is being added to a running cache or removed from it.
    pub fn standby_replica(mut self, zone: impl Into<String>, source: Self) -> Self {
        self.replicas.push((zone.into(), true, source));
        self
    }

    /// Where this process runs. It reads from the replica of that zone.
    pub fn zone(self, zone: impl Into<String>) -> Self {
        Self {
            zone: Some(zone.into()),
            ..self
        }
    }

    fn sources(&self) -> Result<Sources, SourceError> {
        let selection = Selection {
            port: self.port_name.clone(),
            ..Selection::default()
        };
        let service = self
            .service
            .as_deref()
            .map(str::parse::<Service>)
            .transpose()?;
        Ok(Sources {
            service: service.map(|service| Service {
                selection,
                ..service
            }),
            file: self.members_file.clone(),
            members: self
                .members
                .iter()
                .map(|(name, address)| Host::new(name, address))
                .collect::<Result<_, _>>()?,
            dns: self.dns.clone(),
            dns_server: None,
            config_endpoint: self
                .config_endpoint
                .as_deref()
                .map(str::parse)
                .transpose()?,
        })
    }

    fn parsed_placement(&self) -> Result<Placement, PlacementError> {
        let scheme = self
            .placement
            .as_deref()
            .map_or(Ok(Scheme::Memring), str::parse)?;
        let hash = self.hash.as_deref().map(str::parse).transpose()?;
        Placement::new(
            scheme,
            hash,
            self.virtual_nodes,
            self.hash_tag.as_deref().map(str::parse).transpose()?,
        )
    }

    fn replica_sources(
        &self,
        own_zone: Option<&str>,
    ) -> Result<Vec<(ReplicaConfig, Source)>, Error> {
        let replica = |(zone, is_standby, builder): &(String, bool, Self)| {
            let Self {
                service,
                members_file,
                members,
                dns,
                config_endpoint,
                port_name,
                ..
            } = builder.clone();
            let bare = Self {
                service,
                members_file,
                members,
                dns,
                config_endpoint,
                port_name,
                ..Self::default()
            };
            let source = builder
                .sources()
                .map_err(Error::setup)?
                .only()
                .ok()
                .filter(|_| bare == *builder);
            let source = source.ok_or_else(|| {
                Error::setup(format!("replica {zone}: give one source, and nothing else"))
            })?;
            Ok((
                ReplicaConfig {
                    zone: zone.clone(),
                    is_local: own_zone == Some(zone),
                    is_standby: *is_standby,
                },
                source,
            ))
        };
        let replicas = self
            .replicas
            .iter()
            .map(replica)
            .collect::<Result<Vec<_>, Error>>()?;
        pools::check_replicas(&replicas).map_err(Error::setup)?;
        Ok(replicas)
    }

    /// One pool, one for each replica, or none if no source is named. `whole` is the client's own builder.
    fn config(
        &self,
        name: &str,
        prefixes: &[String],
        whole: &Self,
    ) -> Result<Vec<PoolConfig>, Error> {
        let placement = self.parsed_placement().map_err(Error::setup)?;
        let timeout = self
            .timeout
            .or(whole.timeout)
            .unwrap_or(Settings::DEFAULT_TIMEOUT);
        if !(Duration::from_millis(1)..=Duration::from_secs(60)).contains(&timeout) {
            return Err(Error::setup(
                "the time-out must be between a millisecond and a minute",
            ));
        }
        let sources = match (
            self.sources().map_err(Error::setup)?.only(),
            self.replicas.is_empty(),
        ) {
            (Ok(source), true) => vec![(None, source)],
            (Err(NotOneSource::None), false) => {
                let replicas = self.replica_sources(whole.zone.as_deref())?;
                replicas
                    .into_iter()
                    .map(|(replica, source)| (Some(replica), source))
                    .collect()
            }
            (Err(NotOneSource::None), true) if !self.pools.is_empty() => return Ok(Vec::new()),
            _ => {
                return Err(Error::setup(
                    "give one source: service, members_file, member, dns or config_endpoint, or else replicas",
                ));
            }
        };
        let credentials = self.credentials()?;
        let config = |(replica, source)| {
            let name = name.into();
            let prefixes = prefixes.into();
            let credentials = credentials.clone();
            PoolConfig {
                name,
                prefixes,
                replica,
                source,
                placement,
                timeout,
                credentials,
            }
        };
        Ok(sources.into_iter().map(config).collect())
    }

    fn credentials(&self) -> Result<Credentials, Error> {
        let name = self.tls_name.clone().map(ServerName::try_from).transpose();
        let name =
            name.map_err(|_| Error::setup("member_tls_name must be a host name or an IP address"))?;
        let own = self.tls_own.clone();
        let port = self.tls_port.and_then(NonZeroU16::new);
        if self.tls_ca.is_none() && (own.is_some() || name.is_some() || port.is_some()) {
            return Err(Error::setup("TLS to the members needs member_tls_ca"));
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

    fn configs(&self) -> Result<Vec<PoolConfig>, Error> {
        pools::check(
            self.pools
                .iter()
                .map(|(name, prefixes, _)| (&**name, &prefixes[..])),
        )
        .map_err(Error::setup)?;
        let mut configs = self.config(DEFAULT_POOL, &[], self)?;
        for (name, prefixes, pool) in &self.pools {
            let config = match pool.pools.is_empty() && !pool.read_errors && pool.zone.is_none() {
                true => pool.config(name, prefixes, self),
                false => Err(Error::setup(
                    "zone, pools and read_errors are settings of the whole client",
                )),
            };
            configs.extend(config.map_err(|error| Error::Setup(format!("pool {name}: {error}")))?);
        }
        Ok(configs)
    }

    /// Returns once the members are known, or fails with [`Error::Setup`] if that takes over ten seconds. After two
    /// seconds, one pool whose members are known is enough.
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
                return Err(Error::Setup(
                    list.problem()
                        .unwrap_or("the members could not be learnt in time".into()),
                ));
            }
            sleep(Duration::from_millis(2)).await;
        }
        Ok(Client::new(proxy, &settings, pools))
    }
}
