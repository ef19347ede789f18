//! The client's methods.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use super::command::{self, Mode};
use super::types::{Cas, CasOutcome, Error, Item, Value};
use crate::engine::{CallReply, MetaCall, Settings};
use crate::net::{Calls, Proxy};
use crate::pools::PoolSet;

/// An asynchronous memcached client that runs discovery, the ring and the handoff in this process.
///
/// Clones are cheap and share one router, which stops with the last of them. It needs a tokio runtime. A call
/// may be cancelled at any point; a cancelled write may still take effect.
///
/// ```
/// use std::time::Duration;
/// use memring::{Client, Value};
///
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/client/doctest.rs"))(|address| Box::pin(async move {
/// // In Kubernetes: Client::builder().service("cache/cache")
/// let cache = Client::builder().member("cache-0", address).connect().await?;
///
/// cache.set("greeting", Value::new("hello").ttl(Duration::from_secs(60))).await?;
/// assert_eq!(cache.get("greeting").await?.unwrap().data, b"hello");
///
/// cache.add("visits", "0").await?;
/// assert_eq!(cache.incr("visits", 5).await?, Some(5));
/// # Ok(()) }));
/// ```
#[derive(Clone)]
pub struct Client(Arc<Shared>);

/// Dropping it stops the worker and discovery.
struct Shared {
    calls: Calls,
    max_value_size: usize,
    _proxy: Proxy,
    _pools: PoolSet,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}

impl Client {
    pub(super) fn new(proxy: Proxy, settings: &Settings, pools: PoolSet) -> Self {
        Self(Arc::new(Shared {
            calls: proxy.calls(),
            max_value_size: settings.max_value_size,
            _proxy: proxy,
            _pools: pools,
        }))
    }

    async fn call(&self, call: MetaCall) -> Result<CallReply, Error> {
        Ok(self
            .0
            .calls
            .call(self.0.calls.reserve(0).await?, call)
            .await?)
    }

    async fn store(&self, mode: Mode, key: &[u8], value: Value<'_>) -> Result<CasOutcome, Error> {
        // As in memcached, a value that is too large takes the old one with it.
        if value.data.len() > self.0.max_value_size {
            return self
                .call(command::delete(key)?)
                .await
                .and(Err(Error::TooLarge));
        }
        let room = self.0.calls.reserve(value.data.len()).await?;
        command::outcome(
            self.0
                .calls
                .call(room, command::store(mode, key, value)?)
                .await?,
        )
    }

    /// The item, or `None` on a miss. If its owner is down that is a miss too, unless
    /// [`read_errors`](crate::Builder::read_errors) is set.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Item>, Error> {
        self.0
            .calls
            .read(vec![command::get(key.as_ref())?])
            .await?
            .pop()
            .map_or(Ok(None), command::item)
    }

    /// The items that were found, by key. Keys whose owner is down are left out.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/client/doctest.rs"))(|address| Box::pin(async move {
    /// # let cache = memring::Client::builder().member("cache-0", address).connect().await?;
    /// cache.set("a", "1").await?;
    /// let items = cache.get_multi(["a", "b"]).await?;
    /// assert_eq!(items["a"].data, b"1");
    /// assert!(!items.contains_key("b"));
    /// # Ok(()) }));
    /// ```
    pub async fn get_multi<K: AsRef<[u8]> + Eq + Hash>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, Item>, Error> {
        let keys: Vec<K> = keys.into_iter().collect();
        let calls = keys
            .iter()
            .map(|key| command::get(key.as_ref()))
            .collect::<Result<_, _>>()?;
        let replies = self.0.calls.read(calls).await?;
        Ok(keys
            .into_iter()
            .zip(replies)
            .filter_map(|(key, reply)| Some((key, command::item(reply).ok()??)))
            .collect())
    }

    /// Stores a value.
    pub async fn set<'a>(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Value<'a>>,
    ) -> Result<(), Error> {
        self.store(Mode::Set, key.as_ref(), value.into())
            .await?
            .is_stored()
            .then_some(())
            .ok_or(Error::Unavailable)
    }

    /// Stores a value if the key is absent, and returns whether it did.
    pub async fn add<'a>(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Value<'a>>,
    ) -> Result<bool, Error> {
        self.store(Mode::Add, key.as_ref(), value.into())
            .await
            .map(CasOutcome::is_stored)
    }

    /// Stores a value if the key is present, and returns whether it did.
    pub async fn replace<'a>(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Value<'a>>,
    ) -> Result<bool, Error> {
        self.store(Mode::Replace, key.as_ref(), value.into())
            .await
            .map(CasOutcome::is_stored)
    }

    /// Stores a value if the item is still the one that `cas` was read from.
    ///
    /// ```
    /// use memring::CasOutcome;
    ///
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/client/doctest.rs"))(|address| Box::pin(async move {
    /// # let cache = memring::Client::builder().member("cache-0", address).connect().await?;
    /// cache.set("basket", "apple").await?;
    /// let item = cache.get("basket").await?.unwrap();
    /// assert_eq!(cache.cas("basket", "apple,pear", item.cas).await?, CasOutcome::Stored);
    /// assert_eq!(cache.cas("basket", "apple,plum", item.cas).await?, CasOutcome::Changed);
    /// # Ok(()) }));
    /// ```
    pub async fn cas<'a>(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Value<'a>>,
        cas: Cas,
    ) -> Result<CasOutcome, Error> {
        self.store(Mode::Cas(cas), key.as_ref(), value.into()).await
    }

    /// Returns whether the key was present.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        command::was_present(self.call(command::delete(key.as_ref())?).await?)
    }

    /// Adds to a decimal counter, wrapping at 64 bits. Returns the new count, or `None` if the key is absent.
    pub async fn incr(&self, key: impl AsRef<[u8]>, amount: u64) -> Result<Option<u64>, Error> {
        command::count(self.call(command::increment(key.as_ref(), amount)?).await?)
    }

    /// Takes from a decimal counter, stopping at zero. Returns the new count, or `None` if the key is absent.
    pub async fn decr(&self, key: impl AsRef<[u8]>, amount: u64) -> Result<Option<u64>, Error> {
        command::count(self.call(command::decrement(key.as_ref(), amount)?).await?)
    }

    /// Gives an item a new time to live, where zero means no limit. Returns whether the key was present.
    pub async fn touch(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Result<bool, Error> {
        command::was_present(self.call(command::touch(key.as_ref(), ttl)?).await?)
    }
}
