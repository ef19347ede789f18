//! The admin port of the proxy and of the keeper, and all that it tells the operator.

mod activity;
pub mod explain;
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

pub use self::activity::{Activity, ClientRates, MemberRates};
pub use self::fetch::{LineStream, Refusal, get};
pub use self::http::{Listeners, QueryString};
pub use self::keeper::KeeperAdmin;
pub use self::members::{FiguresByAddress, MemberFigures, ask_all, find_several_servers};
pub use self::proxy::{AdminSettings, ProxyAdmin};
pub use self::report::{PoolReport, ReplicaReport, RingReport};
