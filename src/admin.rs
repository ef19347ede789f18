//! The admin port of the proxy and of the keeper.

mod http;
mod keeper;
mod members;
mod metrics;
mod proxy;
mod replicas;
mod report;

pub use self::http::{Listeners, get};
pub use self::keeper::KeeperAdmin;
pub use self::members::{Inside, MemberFigures, ask_all};
pub use self::proxy::ProxyAdmin;
pub use self::report::{MemberReport, PoolReport, ReplicaReport, RingReport};
