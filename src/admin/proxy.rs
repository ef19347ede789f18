//! The proxy's admin routes.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::join_all;
use tokio::sync::watch::Receiver;
use tokio::time::sleep;

use super::activity::Activity;
use super::explain::explain;
use super::http::{self, HttpAnswer, JSON_LINES, Listeners, RequestInfo};
use super::members::{FiguresByAddress, ask_all};
use super::metrics::scrape;
use super::monitor::Monitor;
use super::proxy_metrics::ProxyMetrics;
use super::report::{PoolReport, RingReport, readiness};
use super::slow_log::SlowLog;
use super::survey;
use super::watch::{self, WatchPlaces};
use crate::engine::ProxyStatus;
use crate::net::{Inspector, Proxy};
use crate::pools::{PoolList, RunningPool};
use crate::sync::lock;
use crate::time::Time;
use crate::{clock, handoff};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// After this long `/startupz` succeeds even without a ring, because an application must be able to
/// start while the API server is away.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

/// Those of the proxy's settings that its admin port needs.
pub struct AdminSettings {
    pub memory_limit: usize,
    pub expose_hot_keys: bool,
    pub slow_request: Option<Duration>,
}

/// What the proxy's admin routes answer from.
pub struct ProxyAdmin {
    settings: AdminSettings,
    status: Arc<ProxyStatus>,
    inspector: Inspector,
    pools: PoolList,
    /// Why the config file's latest content is not in force.
    config_error: Receiver<Option<String>>,
    monitor: Mutex<Monitor>,
    slow_log: Option<Mutex<SlowLog>>,
    watchers: WatchPlaces,
    started: Time,
}

impl ProxyAdmin {
    pub fn new(
        settings: AdminSettings,
        proxy: &Proxy,
        pools: PoolList,
        config_error: Receiver<Option<String>>,
    ) -> Arc<Self> {
        let status = proxy.status().clone();
        let slow_log = settings.slow_request.map(|threshold| {
            let log = SlowLog::new(&status.traffic, threshold, settings.expose_hot_keys);
            Mutex::new(log)
        });
        Arc::new(Self {
            settings,
            monitor: Mutex::new(Monitor::new(status.clone())),
            status,
            inspector: proxy.inspector(),
            pools,
            config_error,
            slow_log,
            watchers: WatchPlaces::new(),
            started: clock::now(),
        })
    }

    /// Serves the routes, and keeps looking for problems. Never returns.
    pub async fn run(self: Arc<Self>, listener: Listeners) {
        let admin = self.clone();
        let looks = async {
            loop {
                sleep(LOOK_INTERVAL).await;
                self.look();
            }
        };
        tokio::join!(
            http::serve(listener, move |request| admin.clone().answer(request)),
            looks,
            survey::run(self.pools.clone(), self.inspector.clone()),
        );
    }

    /// Logs what has happened since the last look.
    pub fn look(&self) {
        let pools = self.pools.get();
        lock(&self.monitor).look(&pools, &self.report_on(&pools));
        if let Some(slow_log) = &self.slow_log {
            lock(slow_log).look();
        }
    }

    async fn answer(self: Arc<Self>, request: RequestInfo) -> HttpAnswer {
        let is_ready = self.pools.is_ready();
        match request.path.as_str() {
            "/healthz" => HttpAnswer::OK,
            "/readyz" if self.status.stopping.load(Relaxed) => HttpAnswer::unavailable("stopping"),
            "/readyz" => readiness(is_ready, "no ring is in force yet", self.pools.problem()),
            "/startupz" => {
                let is_overdue = clock::now().since(self.started) >= STARTUP_TIMEOUT;
                readiness(is_ready || is_overdue, "starting", self.pools.problem())
            }
            "/metrics" => self.metrics(),
            "/ring" => HttpAnswer::json(&self.report(self.shows_keys(&request))),
            "/members" => HttpAnswer::json(&self.member_figures().await),
            "/activity" => HttpAnswer::json(&self.activity()),
            "/watch" => self.watch(&request).unwrap_or_else(|refusal| refusal),
            "/slow" => self
                .slow_requests(&request)
                .unwrap_or_else(|refusal| refusal),
            "/explain" => self.explain(&request).await,
            _ => HttpAnswer::NOT_FOUND,
        }
    }

    /// A key's name can be a secret, such as a session's id.
    fn shows_keys(&self, request: &RequestInfo) -> bool {
        request.is_local || self.settings.expose_hot_keys
    }

    fn metrics(self: Arc<Self>) -> HttpAnswer {
        scrape(move |page| {
            let monitor = lock(&self.monitor);
            let metrics = ProxyMetrics {
                status: &self.status,
                pools: self.pools.get(),
                problems: monitor.problems(),
                lost_members: monitor.lost_members(),
                slow_requests: self.slow_log.as_ref().map_or(0, |log| lock(log).count),
                is_config_in_force: self.config_error.borrow().is_none(),
                memory_limit: self.settings.memory_limit,
            };
            metrics.write(page)
        })
    }

    fn report_on(&self, pools: &[RunningPool]) -> RingReport {
        RingReport::of_proxy(pools, self.config_error.borrow().clone())
    }

    fn report(&self, shows_keys: bool) -> RingReport {
        let mut report = self.report_on(&self.pools.get());
        report.hot_keys = self.status.hot_keys();
        if !shows_keys {
            for hot in &mut report.hot_keys {
                hot.key = None;
            }
        }
        report
    }

    fn activity(&self) -> Activity {
        let pools = self.pools.get();
        lock(&self.monitor).activity(&pools, &self.report_on(&pools))
    }

    fn watch(&self, request: &RequestInfo) -> Result<HttpAnswer, HttpAnswer> {
        let shows_keys = self.shows_keys(request);
        let filter = watch::filter_in(&request.query, shows_keys)?;
        let place = self.watchers.take(request.is_local)?;
        Ok(watch::stream(
            &self.status.traffic,
            filter,
            shows_keys,
            place,
        ))
    }

    fn slow_requests(&self, request: &RequestInfo) -> Result<HttpAnswer, HttpAnswer> {
        let Some(slow_log) = &self.slow_log else {
            let why = "this proxy keeps no slow log: start it with --slow-request";
            return Err(HttpAnswer::bad_request(why));
        };
        let shows_keys = self.shows_keys(request);
        let filter = watch::filter_in(&request.query, shows_keys)?;
        let lines = lock(slow_log).lines(&filter, shows_keys);
        Ok(HttpAnswer::success(JSON_LINES, watch::encode(&lines)))
    }

    async fn explain(&self, request: &RequestInfo) -> HttpAnswer {
        if !self.shows_keys(request) {
            return HttpAnswer::KEYS_HIDDEN;
        }
        let key = request.query.pairs().find(|(name, _)| *name == "key");
        let Some((_, key)) = key.filter(|(_, key)| handoff::is_application_key(key)) else {
            return HttpAnswer::bad_request("give a valid key, as in /explain?key=user:1");
        };

        let mut pools = self.pools.get();
        let index = self.report_on(&pools).prefixes().find(&key);
        let name = index.map(|index| pools[index].config.name.clone());
        pools.retain(|pool| Some(&pool.config.name) == name.as_ref());
        let copies = self.inspector.local_copies(&key).await;
        HttpAnswer::json(&explain(&key, &pools, copies).await)
    }

    async fn member_figures(&self) -> FiguresByAddress {
        let by_pool = join_all(self.pools.get().into_iter().map(ask_pool)).await;
        by_pool.into_iter().flatten().collect()
    }
}

async fn ask_pool(pool: RunningPool) -> FiguresByAddress {
    ask_all(&PoolReport::of_proxy(&pool), pool.connector()).await
}
