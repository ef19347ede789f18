//! A replicated cache: one simulated cluster for each zone, and the engines of proxies and keepers
//! that span them.

mod clients;
mod comparison;
mod history;
mod network;
mod repairs;
mod tests;
mod zones;
