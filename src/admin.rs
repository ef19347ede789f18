//! The admin port of the proxy and of the keeper.

mod activity;
mod fetch;
mod http;
mod keeper;
mod members;
mod metrics;
mod monitor;
pub mod problems;
mod proxy;
mod proxy_metrics;
mod replicas;
mod report;
mod slow_log;
mod survey;
mod traffic_metrics;
pub mod watch;
mod window;

pub use self::fetch::get;
pub use self::http::Listeners;
pub use self::keeper::KeeperAdmin;
pub use self::members::{FiguresByAddress, MemberFigures, ask_all};
pub use self::proxy::ProxyAdmin;
pub use self::report::{PoolReport, ReplicaReport, RingReport};
