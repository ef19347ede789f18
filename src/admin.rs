//! The admin port of the proxy and of the keeper.

mod activity;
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
mod survey;
mod traffic_metrics;
mod window;

pub use self::http::{Listeners, get};
pub use self::keeper::KeeperAdmin;
pub use self::members::{FiguresByAddress, MemberFigures, ask_all};
pub use self::proxy::ProxyAdmin;
pub use self::report::{PoolReport, ReplicaReport, RingReport};
