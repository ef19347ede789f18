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
/// Clones are cheap and share one router, which stops with the last of them. A client needs a tokio
/// runtime. A call may be cancelled at any point; a cancelled write may still take effect.
///
/// ```
/// use std::time::Duration;
/// use memring::{Client, Value};
///
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/client/doctest.rs"))(
/// # |address| Box::pin(async move {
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
pub struct Client {
    router: Arc<Router>,
}

/// What the clones of a client share. Dropping it stops the worker and discovery.
struct Router {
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
        let router = Router {
            calls: proxy.calls(),
            max_value_size: settings.max_value_size,
            _proxy: proxy,
            _pools: pools,
        };
        Self {
            router: Arc::new(router),
        }
    }

    /// Makes a call that has no value.
    async fn call(&self, call: MetaCall) -> Result<CallReply, Error> {
        let calls = &self.router.calls;
        let room = calls.reserve(0).await?;
        Ok(calls.call(room, call).await?)
    }

    async fn store(&self, mode: Mode, key: &[u8], value: Value<'_>) -> Result<CasOutcome, Error> {
        // As in memcached, a value that is too large takes the old one with it.
        if value.data.len() > self.router.max_value_size {
            self.call(command::delete(key)?).await?;
            return Err(Error::TooLarge);
        }

        // The call holds a copy of the value, so it is made only once there is room for that.
        let calls = &self.router.calls;
        let room = calls.reserve(value.data.len()).await?;
        let call = command::store(mode, key, value)?;
        command::outcome(calls.call(room, call).await?)
    }

    /// The item, or `None` on a miss. If its owner is down that is a miss too, unless
    /// [`read_errors`](crate::Builder::read_errors) is set.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Item>, Error> {
        let call = command::get(key.as_ref())?;
        let mut replies = self.router.calls.read(vec![call]).await?;
        match replies.pop() {
            Some(reply) => command::item(reply),
            None => Ok(None),
        }
    }

    /// The items that were found, by key. Keys whose owner is down are left out.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/client/doctest.rs"))(
    /// # |address| Box::pin(async move {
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
        let replies = self.router.calls.read(calls).await?;

        let mut items = HashMap::new();
        for (key, reply) in keys.into_iter().zip(replies) {
            if let Ok(Some(item)) = command::item(reply) {
                items.insert(key, item);
            }
        }
        Ok(items)
    }

    /// Stores a value.
    pub async fn set<'a>(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Value<'a>>,
    ) -> Result<(), Error> {
        let outcome = self.store(Mode::Set, key.as_ref(), value.into()).await?;
        if !outcome.is_stored() {
            return Err(Error::Unavailable);
        }
        Ok(())
    }

    /// Stores a value if the key is absent, and returns whether it did.
    pub async fn add<'a>(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Value<'a>>,
    ) -> Result<bool, Error> {
        let outcome = self.store(Mode::Add, key.as_ref(), value.into()).await?;
        Ok(outcome.is_stored())
    }

    /// Stores a value if the key is present, and returns whether it did.
    pub async fn replace<'a>(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Value<'a>>,
    ) -> Result<bool, Error> {
        let outcome = self
            .store(Mode::Replace, key.as_ref(), value.into())
            .await?;
        Ok(outcome.is_stored())
    }

    /// Stores a value if the item is still the one that `cas` was read from.
    ///
    /// ```
    /// use memring::CasOutcome;
    ///
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/client/doctest.rs"))(
    /// # |address| Box::pin(async move {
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
        let call = command::delete(key.as_ref())?;
        command::was_present(self.call(call).await?)
    }

    /// Adds to a decimal counter, wrapping at 64 bits. Returns the new count, or `None` if the key
    /// is absent.
    pub async fn incr(&self, key: impl AsRef<[u8]>, amount: u64) -> Result<Option<u64>, Error> {
        let call = command::increment(key.as_ref(), amount)?;
        command::count(self.call(call).await?)
    }

    /// Takes from a decimal counter, stopping at zero. Returns the new count, or `None` if the key
    /// is absent.
    pub async fn decr(&self, key: impl AsRef<[u8]>, amount: u64) -> Result<Option<u64>, Error> {
        let call = command::decrement(key.as_ref(), amount)?;
        command::count(self.call(call).await?)
    }

    /// Gives an item a new time to live, where zero means no limit. Returns whether the key was
    /// present.
    pub async fn touch(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Result<bool, Error> {
        let call = command::touch(key.as_ref(), ttl)?;
        command::was_present(self.call(call).await?)
    }
}
