//! Reads the two settings that are lists of mappings, `pools` and `replicas`, into their types.
//! The YAML is either a part of the config file, or the value of a flag or a variable.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::path::Path;
use std::str::FromStr;

use clap::ValueEnum;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::values::{KeyReader, OneOrMany, OneValue, TrueOrFalse, expected_one_of};
use crate::app::parsers;
use crate::discovery::{Host, SourceError};
use crate::pools::{
    ConfigError, CredentialsSpec, NamedPoolSpec, PlacementSpec, PoolSpec, ReplicaSpec, SourceSpec,
};
use crate::yaml;

const SOURCE_KEYS: &[&str] = &[
    "service",
    "members-file",
    "member",
    "dns",
    "config-endpoint",
    "port-name",
    "ip-family",
    "endpoints",
    "dns-server",
];
const PLACEMENT_KEYS: &[&str] = &["placement", "hash", "virtual-nodes", "hash-tag"];
const OLD_CACHE_KEYS: &[&str] = &["old-member", "old-placement", "old-hash", "old-hash-tag"];
const CREDENTIALS_KEYS: &[&str] = &[
    "member-tls-ca",
    "member-tls-cert",
    "member-tls-key",
    "member-tls-name",
    "member-tls-port",
    "member-auth-file",
];

/// An item of a list of mappings.
pub trait ListItem: Sized {
    /// The name of the setting whose value the list is.
    const LIST: &str;
    /// The key that an item usually begins with. Error messages give it as an example.
    const FIRST_KEY: &str;

    fn read<'de, M: MapAccess<'de>>(map: M) -> Result<Self, M::Error>;

    /// Checks the item that was just read, given the list so far.
    fn check(items: &[Self]) -> Result<(), ConfigError>;
}

/// The keys of an item of `pools`.
fn pool_keys() -> Vec<&'static str> {
    let own: &[&str] = &["name", "prefixes", "timeout"];
    let replicas = &[ReplicaSpec::LIST];
    [
        own,
        SOURCE_KEYS,
        replicas,
        PLACEMENT_KEYS,
        OLD_CACHE_KEYS,
        CREDENTIALS_KEYS,
    ]
    .concat()
}

impl ListItem for NamedPoolSpec {
    const LIST: &str = "pools";
    const FIRST_KEY: &str = "name";

    fn read<'de, M: MapAccess<'de>>(mut map: M) -> Result<Self, M::Error> {
        let mut name = None;
        let mut prefixes = Vec::new();
        let mut pool = PoolSpec::default();

        let mut keys = KeyReader::new(pool_keys());
        while let Some(key) = map.next_key_seed(&mut keys)? {
            match key {
                "name" => name = parsed(&mut map)?,
                "prefixes" => prefixes = map.next_value_seed(OneOrMany(String::from_str))?,
                "timeout" => pool.timeout = parsed_with(&mut map, parsers::duration)?,
                "replicas" => pool.replicas = Some(map.next_value_seed(ListReader::new())?),
                _ if PLACEMENT_KEYS.contains(&key) => {
                    read_placement(&mut pool.placement, key, &mut map)?;
                }
                "old-member" => pool.old.members = map.next_value_seed(OneOrMany(hosts))?.concat(),
                _ if OLD_CACHE_KEYS.contains(&key) => {
                    let key = key.trim_start_matches("old-");
                    read_placement(&mut pool.old.placement, key, &mut map)?;
                }
                _ if CREDENTIALS_KEYS.contains(&key) => {
                    read_credentials(&mut pool.credentials, key, &mut map)?;
                }
                _ => read_source(&mut pool.source, key, &mut map)?,
            }
        }

        Ok(Self {
            name: name.ok_or_else(|| de::Error::custom("a pool needs a name"))?,
            prefixes,
            pool,
        })
    }

    fn check(items: &[Self]) -> Result<(), ConfigError> {
        Self::check_last(items)
    }
}

impl ListItem for ReplicaSpec {
    const LIST: &str = "replicas";
    const FIRST_KEY: &str = "zone";

    fn read<'de, M: MapAccess<'de>>(mut map: M) -> Result<Self, M::Error> {
        let mut zone = None;
        let mut is_standby = false;
        let mut source = SourceSpec::default();

        let mut keys = KeyReader::new([&["zone", "standby"], SOURCE_KEYS].concat());
        while let Some(key) = map.next_key_seed(&mut keys)? {
            match key {
                "zone" => zone = parsed(&mut map)?,
                "standby" => is_standby = map.next_value_seed(TrueOrFalse)?,
                _ => read_source(&mut source, key, &mut map)?,
            }
        }

        Ok(Self {
            zone: zone.ok_or_else(|| de::Error::custom("a replica needs a zone"))?,
            is_standby,
            source,
        })
    }

    fn check(items: &[Self]) -> Result<(), ConfigError> {
        Self::check_last(items)
    }
}

fn read_source<'de, M: MapAccess<'de>>(
    source: &mut SourceSpec,
    key: &str,
    map: &mut M,
) -> Result<(), M::Error> {
    match key {
        "service" => source.service = parsed(map)?,
        "members-file" => source.members_file = parsed(map)?,
        "member" => source.members = map.next_value_seed(OneOrMany(hosts))?.concat(),
        "dns" => source.dns = parsed(map)?,
        "config-endpoint" => source.config_endpoint = parsed(map)?,
        "port-name" => source.port_name = parsed(map)?,
        "ip-family" => source.ip_family = parsed_with(map, choice)?,
        "endpoints" => source.endpoints = Some(map.next_value_seed(TrueOrFalse)?),
        "dns-server" => source.dns_server = parsed(map)?,
        _ => return Err(de::Error::unknown_field(key, SOURCE_KEYS)),
    }
    Ok(())
}

fn read_placement<'de, M: MapAccess<'de>>(
    placement: &mut PlacementSpec,
    key: &str,
    map: &mut M,
) -> Result<(), M::Error> {
    match key {
        "placement" => placement.scheme = parsed_with(map, choice)?,
        "hash" => placement.hash = parsed_with(map, choice)?,
        "virtual-nodes" => placement.virtual_nodes = parsed_with(map, parsers::virtual_nodes)?,
        "hash-tag" => placement.hash_tag = parsed(map)?,
        _ => return Err(de::Error::unknown_field(key, PLACEMENT_KEYS)),
    }
    Ok(())
}

fn read_credentials<'de, M: MapAccess<'de>>(
    credentials: &mut CredentialsSpec,
    key: &str,
    map: &mut M,
) -> Result<(), M::Error> {
    match key {
        "member-tls-ca" => credentials.tls_ca = parsed(map)?,
        "member-tls-cert" => credentials.tls_cert = parsed(map)?,
        "member-tls-key" => credentials.tls_key = parsed(map)?,
        "member-tls-name" => credentials.tls_name = parsed_with(map, parsers::server_name)?,
        "member-tls-port" => credentials.tls_port = parsed(map)?,
        "member-auth-file" => credentials.auth_file = parsed(map)?,
        _ => return Err(de::Error::unknown_field(key, CREDENTIALS_KEYS)),
    }
    Ok(())
}

/// Reads the value of the current key, for a setting that is optional.
fn parsed<'de, M: MapAccess<'de>, T: FromStr<Err: Display>>(
    map: &mut M,
) -> Result<Option<T>, M::Error> {
    parsed_with(map, T::from_str)
}

fn parsed_with<'de, M: MapAccess<'de>, T, P: Display>(
    map: &mut M,
    parser: fn(&str) -> Result<T, P>,
) -> Result<Option<T>, M::Error> {
    map.next_value_seed(OneValue(parser)).map(Some)
}

/// Parses one of the names that the flag of type `T` takes.
fn choice<T: ValueEnum>(text: &str) -> Result<T, String> {
    T::from_str(text, false).map_err(|_| {
        let variants = T::value_variants().iter();
        let choices: Vec<_> = variants.filter_map(T::to_possible_value).collect();
        expected_one_of(&choices)
    })
}

/// Parses members that are separated by commas, as `--member` does.
fn hosts(text: &str) -> Result<Vec<Host>, SourceError> {
    text.split(',').map(str::parse).collect()
}

/// Parses the list in a flag or a variable. Errors have the list's name in place of a file's.
pub fn parse_list<T: ListItem>(text: &str) -> Result<Vec<T>, yaml::Error> {
    yaml::parse(Path::new(T::LIST), text, ListReader::new())
}

/// Reads a list of mappings.
pub(super) struct ListReader<T>(PhantomData<T>);

impl<T> ListReader<T> {
    pub fn new() -> Self {
        Self(PhantomData)
    }
}

impl<'de, T: ListItem> DeserializeSeed<'de> for ListReader<T> {
    type Value = Vec<T>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Vec<T>, D::Error> {
        deserializer.deserialize_seq(self)
    }
}

impl<'de, T: ListItem> Visitor<'de> for ListReader<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let key = T::FIRST_KEY;
        write!(f, "a list, in which each item starts with `- {key}:`")
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut list: S) -> Result<Vec<T>, S::Error> {
        let mut items = Vec::new();
        while list.next_element_seed(ItemReader(&mut items))?.is_some() {}
        Ok(items)
    }
}

/// Adds one item to the earlier ones, and checks it while the parser still knows its line.
struct ItemReader<'a, T>(&'a mut Vec<T>);

impl<'de, T: ListItem> DeserializeSeed<'de> for ItemReader<'_, T> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de, T: ListItem> Visitor<'de> for ItemReader<'_, T> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "a mapping of settings, such as `{}: ...`", T::FIRST_KEY)
    }

    fn visit_map<M: MapAccess<'de>>(self, map: M) -> Result<(), M::Error> {
        let Self(items) = self;
        items.push(T::read(map)?);
        T::check(items).map_err(de::Error::custom)
    }
}
