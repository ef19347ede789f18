//! The nodes of an ElastiCache or Memorystore cluster, from its configuration endpoint.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::lookup_host;
use tokio::time::sleep;

use super::hosts::{self, Host, HostAndPort, Resolver};
use super::reporter::Reporter;
use crate::membership::Listing;
use crate::net::{Connector, Endpoint, refusal};
use crate::protocol::cluster::{ClusterConfig, Node, REQUEST};
use crate::security::HostNames;
use crate::time::jitter;

const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(2);
/// The endpoint may have an address for each node.
const MAX_ADDRESSES: usize = 3;
/// The version, the nodes and an empty line.
const MAX_LINES: usize = 3;
const MAX_LINE_LENGTH: usize = 1 << 20;
/// Any node may answer, and one can lag. An older version that comes more often than this is that
/// of a cluster which was made anew.
const MAX_OLDER_ANSWERS: u32 = 5;

pub(super) async fn watch(endpoint: HostAndPort, connector: Connector, reporter: Reporter) {
    let mut resolver = Resolver::default();
    let mut version = 0;
    let mut older_answers = 0;
    loop {
        match ask_any(&endpoint, &connector).await {
            Ok((cluster, _)) if cluster.version < version && older_answers < MAX_OLDER_ANSWERS => {
                older_answers += 1;
            }
            Ok((cluster, members)) => {
                version = cluster.version;
                older_answers = 0;
                let (listing, problem) = resolver.resolve(&members, &HostNames::default()).await;
                note_host_names(&cluster, &listing, &reporter.names);
                reporter.publish(listing);
                reporter.report(problem);
            }
            Err(error) => reporter.fail(format!(
                "cannot get the nodes from {}:{}: {error}",
                endpoint.host, endpoint.port
            )),
        }

        let pause = if reporter.has_published() {
            REFRESH_INTERVAL
        } else {
            REFRESH_INTERVAL / 5
        };
        sleep(jitter(pause)).await;
    }
}

/// A node is reached at its IP address, and has its host in its certificate.
fn note_host_names(cluster: &ClusterConfig, listing: &Listing, names: &HostNames) {
    let hosts: BTreeMap<_, _> = cluster
        .nodes
        .iter()
        .map(|node| (name(node), node.host.as_str()))
        .collect();
    let by_address = listing
        .identities()
        .filter_map(|member| Some((member.address, *hosts.get(&member.name)?)));
    names.add(by_address);
}

/// Asks the endpoint's addresses in turn. Returns the first answer, and its nodes as members.
async fn ask_any(
    HostAndPort { host, port }: &HostAndPort,
    connector: &Connector,
) -> io::Result<(ClusterConfig, Vec<Host>)> {
    let host = host.as_str();
    let addresses: Vec<_> = lookup_host((host, *port))
        .await?
        .take(MAX_ADDRESSES)
        .collect();
    let mut result = Err(io::Error::other("it has no address"));
    for address in addresses {
        connector.names.add([(address, host)]);
        result = ask(connector.endpoint(address)).await;
        if result.is_ok() {
            break;
        }
    }
    let cluster = result?;

    let mut members = Vec::new();
    for node in &cluster.nodes {
        members.push(Host::new(&name(node), &address(node)).map_err(io::Error::other)?);
    }
    let members = hosts::checked(members).map_err(io::Error::other)?;
    if members.is_empty() {
        return Err(io::Error::other("it lists none"));
    }
    Ok((cluster, members))
}

async fn ask(endpoint: Endpoint) -> io::Result<ClusterConfig> {
    let mut connection = endpoint.connect(TIMEOUT).await?;
    match connection.push(REQUEST, None).line().await? {
        b"ERROR" => {
            return Err(io::Error::other(
                "it does not know `config get cluster`: for plain memcached, use --member",
            ));
        }
        line if !line.starts_with(b"CONFIG cluster ") => return Err(refusal(line)),
        _ => {}
    }
    // The length in that line is not relied on, since the published examples disagree on what it
    // counts.
    let mut text = String::new();
    for _ in 0..=MAX_LINES {
        match connection.line_within(MAX_LINE_LENGTH).await? {
            b"END" => {
                return ClusterConfig::parse(&text)
                    .ok_or_else(|| io::Error::other("its list is not of the form host|ip|port"));
            }
            line => {
                text += &String::from_utf8_lossy(line);
                text.push('\n');
            }
        }
    }
    Err(io::Error::other("its reply has too many lines"))
}

/// A node's name on the ring. The host outlasts a replacement of the node, so it decides where keys
/// go.
fn name(node: &Node) -> String {
    format!("{}:{}", node.host, node.port)
}

fn address(node: &Node) -> String {
    match node.ip.parse::<IpAddr>() {
        Ok(ip) => SocketAddr::new(ip, node.port).to_string(),
        Err(_) => name(node),
    }
}
