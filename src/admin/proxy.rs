//! The proxy's admin routes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use tokio::sync::watch;

use super::http::{self, HttpAnswer, Listeners, RequestInfo};
use super::members::{FiguresByAddress, ask_all};
use super::metrics::scrape;
use super::proxy_metrics::ProxyMetrics;
use super::report::{PoolReport, RingReport, readiness};
use crate::clock;
use crate::engine::ProxyStatus;
use crate::pools::{PoolList, RunningPool};
use crate::time::Time;

/// After this long `/startupz` succeeds even without a ring, because an application must be able to
/// start while the API server is away.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

/// What the proxy's admin routes answer from.
#[derive(Clone)]
pub struct ProxyAdmin {
    pub status: Arc<ProxyStatus>,
    pub pools: PoolList,
    /// Why the config file's latest content is not in force.
    pub config_error: watch::Receiver<Option<String>>,
    pub memory_limit: usize,
    pub expose_hot_keys: bool,
}

impl ProxyAdmin {
    pub async fn serve(self, listener: Listeners) {
        let started = clock::now();
        http::serve(listener, move |request| {
            self.clone().answer(request, started)
        })
        .await;
    }

    async fn answer(self, request: RequestInfo, started: Time) -> HttpAnswer {
        let is_ready = self.pools.is_ready();
        match request.path.as_str() {
            "/healthz" => HttpAnswer::OK,
            "/readyz" if self.status.stopping.load(Relaxed) => HttpAnswer::unavailable("stopping"),
            "/readyz" => readiness(is_ready, "no ring is in force yet", self.pools.problem()),
            "/startupz" => {
                let is_overdue = clock::now().since(started) >= STARTUP_TIMEOUT;
                readiness(is_ready || is_overdue, "starting", self.pools.problem())
            }
            "/metrics" => self.metrics(),
            "/ring" => HttpAnswer::json(&self.report(request.is_local)),
            "/members" => HttpAnswer::json(&self.member_figures().await),
            _ => HttpAnswer::NOT_FOUND,
        }
    }

    fn metrics(self) -> HttpAnswer {
        scrape(move |page| {
            let metrics = ProxyMetrics {
                status: &self.status,
                pools: self.pools.get(),
                is_config_in_force: self.config_error.borrow().is_none(),
                memory_limit: self.memory_limit,
            };
            metrics.write(page)
        })
    }

    fn report(&self, is_caller_local: bool) -> RingReport {
        let pools: Vec<_> = self.pools.get().iter().map(PoolReport::of_proxy).collect();
        let default = pools.iter().find(|pool| pool.prefixes.is_empty());

        // A key's name can be a secret, such as a session's id.
        let mut hot_keys = self.status.hot_keys();
        if !is_caller_local && !self.expose_hot_keys {
            for hot in &mut hot_keys {
                hot.key = None;
            }
        }

        RingReport {
            default: default.cloned().unwrap_or_default(),
            pools,
            hot_keys,
            config_error: self.config_error.borrow().clone(),
        }
    }

    async fn member_figures(&self) -> FiguresByAddress {
        let by_pool = join_all(self.pools.get().into_iter().map(ask_pool)).await;
        by_pool.into_iter().flatten().collect()
    }
}

async fn ask_pool(pool: RunningPool) -> FiguresByAddress {
    ask_all(&PoolReport::of_proxy(&pool), pool.connector()).await
}
