//! The chart, the image and discovery on a real Kubernetes. `make e2e` provides the cluster and the
//! images.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

mod cluster;
mod departures;
mod discovery;
mod injection;
mod install;
mod moving;
mod node_proxy;
mod replicas;
mod scaling;
mod security;
