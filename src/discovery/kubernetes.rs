//! Lists and watches a Service's endpoints.
//!
//! This drives `Api::list` and `Api::watch` itself. `kube`'s watcher hides bookmarks, so a quiet
//! watch looks like a dead one, and its back-off does not grow while a list is refused.

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::Debug;
use std::time::Duration;

use futures::TryStreamExt;
use k8s_openapi::NamespaceResourceScope;
use kube::api::{ListParams, WatchEvent, WatchParams};
use kube::{Api, Client, Config, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::endpoints::{self, Group, Selection};
use super::error::SourceError;
use super::reporter::Reporter;
use crate::membership::Listing;
use crate::time::{Backoff, jitter};

/// The server ends each watch within this time, so a watch that outlasts it is dead.
const WATCH_TIMEOUT: Duration = Duration::from_secs(60);
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(10);
/// A watch that ends at once is not reopened in a hot loop.
const MIN_WATCH_TIME: Duration = Duration::from_secs(1);

/// The Kubernetes Service whose pods are the members.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service {
    /// `None` stands for the namespace of the API client.
    pub namespace: Option<String>,
    pub name: String,
    pub selection: Selection,
    /// Watch core/v1 Endpoints instead of EndpointSlices.
    pub endpoints: bool,
}

impl Service {
    pub(super) fn namespace(&self, client: &Client) -> String {
        self.namespace
            .clone()
            .unwrap_or_else(|| client.default_namespace().into())
    }
}

impl std::str::FromStr for Service {
    type Err = SourceError;

    fn from_str(text: &str) -> Result<Self, SourceError> {
        let (namespace, name) = match text.split_once('/') {
            Some((namespace, name)) => (Some(namespace), name),
            None => (None, text),
        };
        let is_label = |part: &str| {
            let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
            (1..64).contains(&part.len()) && part.bytes().all(is_allowed)
        };
        if !is_label(name) || !namespace.is_none_or(is_label) {
            return Err(SourceError::InvalidService);
        }
        Ok(Self {
            namespace: namespace.map(Into::into),
            name: name.into(),
            selection: Selection::default(),
            endpoints: false,
        })
    }
}

pub(super) async fn connect() -> Result<Client, SourceError> {
    // rustls panics if it must choose among providers. This fails only if the program has chosen
    // one already.
    #[allow(
        deprecated,
        reason = "ring is kube's default provider, and needs no C++ toolchain"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let mut config = Config::infer()
        .await
        .map_err(|error| SourceError::NoApiServer(error.to_string()))?;
    config.default_retry = false;
    Client::try_from(config).map_err(|error| SourceError::InvalidApiSettings(root_cause(&error)))
}

/// The text of the last error in a chain of causes.
fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    while let Some(cause) = error.source() {
        error = cause;
    }
    error.to_string()
}

pub(super) async fn watch(client: Client, service: Service, reporter: Reporter) {
    let name = &service.name;
    if service.endpoints {
        let list = ListParams::default().fields(&format!("metadata.name={name}"));
        let watcher = ServiceWatcher::new(client, service, list, endpoints::of_endpoints, reporter);
        watcher.run().await;
    } else {
        let list = ListParams::default().labels(&format!("kubernetes.io/service-name={name}"));
        let watcher = ServiceWatcher::new(client, service, list, endpoints::of_slice, reporter);
        watcher.run().await;
    }
}

/// Why a list or a watch has ended.
enum WatchFailure {
    Api(kube::Error),
    NoAnswer,
}

impl WatchFailure {
    fn is_expired_version(&self) -> bool {
        matches!(self, Self::Api(kube::Error::Api(status)) if status.code == 410)
    }
}

/// Follows a Service's objects of the kind `K`, which is EndpointSlice or Endpoints.
struct ServiceWatcher<K> {
    api: Api<K>,
    list: ListParams,
    watch: WatchParams,
    groups_of: fn(&K) -> Vec<Group>,
    namespace: String,
    service: Service,
    reporter: Reporter,
}

async fn within<T>(
    limit: Duration,
    call: impl Future<Output = kube::Result<T>>,
) -> Result<T, WatchFailure> {
    timeout(limit, call)
        .await
        .map_err(|_| WatchFailure::NoAnswer)?
        .map_err(WatchFailure::Api)
}

impl<K> ServiceWatcher<K>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>
        + Clone
        + DeserializeOwned
        + Debug
        + 'static,
{
    /// `list` selects the Service's objects, for the watches too.
    fn new(
        client: Client,
        service: Service,
        list: ListParams,
        groups_of: fn(&K) -> Vec<Group>,
        reporter: Reporter,
    ) -> Self {
        let namespace = service.namespace(&client);
        let watch = WatchParams {
            field_selector: list.field_selector.clone(),
            label_selector: list.label_selector.clone(),
            ..WatchParams::default()
        };
        Self {
            api: Api::namespaced(client, &namespace),
            list,
            watch,
            groups_of,
            namespace,
            service,
            reporter,
        }
    }

    async fn run(self) {
        let mut backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(15));
        loop {
            let Err(failure) = self.follow(&mut backoff).await;
            // A version that has expired is routine, and mended by the next list.
            if !failure.is_expired_version() {
                self.reporter.fail(self.explain(&failure));
            }
            sleep(backoff.next_delay()).await;
        }
    }

    /// Lists once, and then keeps watching until that fails. Each watch resumes where the last one
    /// ended.
    async fn follow(
        &self,
        backoff: &mut Backoff,
    ) -> Result<std::convert::Infallible, WatchFailure> {
        let list = within(RESPONSE_TIMEOUT, self.api.list(&self.list)).await?;
        let mut version = list.metadata.resource_version.clone().unwrap_or_default();
        let mut objects: BTreeMap<_, _> = list
            .into_iter()
            .map(|object| (object.name_any(), (self.groups_of)(&object)))
            .collect();
        let mut problem = self.publish(&objects);
        loop {
            let opened = Instant::now();
            let length = jitter(WATCH_TIMEOUT);
            let parameters = self.watch.clone().timeout(length.as_secs() as u32);
            let watch = within(RESPONSE_TIMEOUT, self.api.watch(&parameters, &version)).await?;
            let mut events = std::pin::pin!(watch);
            self.reporter.report(problem.clone());

            let remaining = || (length + RESPONSE_TIMEOUT / 2).saturating_sub(opened.elapsed());
            while let Some(event) = within(remaining(), events.try_next()).await? {
                let object = match event {
                    WatchEvent::Added(object) | WatchEvent::Modified(object) => {
                        objects.insert(object.name_any(), (self.groups_of)(&object));
                        object
                    }
                    WatchEvent::Deleted(object) => {
                        objects.remove(&object.name_any());
                        object
                    }
                    WatchEvent::Bookmark(bookmark) => {
                        version = bookmark.metadata.resource_version;
                        continue;
                    }
                    WatchEvent::Error(status) => {
                        return Err(WatchFailure::Api(kube::Error::Api(status)));
                    }
                };
                version = object.resource_version().unwrap_or(version);
                problem = self.publish(&objects);
                self.reporter.report(problem.clone());
                if opened.elapsed() > MIN_WATCH_TIME {
                    backoff.reset();
                }
            }
            if opened.elapsed() > MIN_WATCH_TIME {
                backoff.reset();
            }
            sleep_until(opened + MIN_WATCH_TIME).await;
        }
    }

    /// Publishes the members in `objects`. Returns what is wrong with the Service, if anything.
    fn publish(&self, objects: &BTreeMap<String, Vec<Group>>) -> Option<String> {
        let namespace = &self.namespace;
        let Service {
            name, selection, ..
        } = &self.service;
        let problem = match selection.listing(objects.values().flatten()) {
            // Even a Service without pods has one slice.
            _ if objects.is_empty() => format!(
                "there is no Service {name} in namespace {namespace}: \
                 check --service against `kubectl get services -n {namespace}`"
            ),
            Ok(listing) => {
                self.reporter.publish(listing);
                return None;
            }
            Err(ports) => {
                let ports: Vec<_> = ports.into_iter().collect();
                format!(
                    "Service {namespace}/{name} has no port {}: set --port-name to one of {}",
                    selection.port.as_deref().unwrap_or("11211"),
                    ports.join(", ")
                )
            }
        };

        // A proxy that started now would have no members, and all proxies must agree.
        if self.reporter.has_published() {
            self.reporter.publish(Listing::default());
        }
        Some(problem)
    }

    /// Says what has failed, and what the user can do about it.
    fn explain(&self, failure: &WatchFailure) -> String {
        let namespace = &self.namespace;
        let resource = K::plural(&());
        let blocked = "if this lasts, look for an egress NetworkPolicy \
                       or a mesh proxy that starts after this container";
        match failure {
            WatchFailure::Api(kube::Error::Api(status)) => match status.code {
                403 => format!(
                    "forbidden (403): bind this pod's service account to a Role in namespace \
                     {namespace} that allows list and watch on {resource}; with the chart, \
                     add the pod's namespace to clientNamespaces"
                ),
                401 => String::from(
                    "the API server refuses the token (401): \
                     mount a projected service account token with no audience",
                ),
                code => format!("the API server answers {code}: {}", status.message),
            },
            WatchFailure::Api(error) => {
                let cause = root_cause(error);
                format!("cannot reach the API server ({cause}); {blocked}")
            }
            WatchFailure::NoAnswer => format!("the API server does not answer; {blocked}"),
        }
    }
}
