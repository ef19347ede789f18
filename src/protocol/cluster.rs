//! `config get cluster`, by which ElastiCache and Memorystore tell a client their nodes.

use super::binary::Packet;
use super::command::Shape;
use crate::buffer::Buffer;

pub const REQUEST: &str = "config get cluster";

/// The reply to [`REQUEST`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterConfig {
    /// A number that grows with each change of the nodes.
    pub version: u64,
    pub nodes: Vec<Node>,
}

/// One memcached of a [`ClusterConfig`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub host: String,
    /// Empty if the cluster names only the host.
    pub ip: String,
    pub port: u16,
}

impl Node {
    /// Takes `host|ip|port`.
    fn parse(word: &str) -> Option<Self> {
        let parts: Vec<_> = word.split('|').collect();
        let [host, ip, port] = parts[..] else {
            return None;
        };
        Some(Self {
            host: host.into(),
            ip: ip.into(),
            port: port.parse().ok()?,
        })
    }
}

impl ClusterConfig {
    /// Takes the lines between `CONFIG` and `END`: the version, and then the nodes.
    pub fn parse(text: &str) -> Option<Self> {
        let mut words = text.split_ascii_whitespace();
        Some(Self {
            version: words.next()?.parse().ok()?,
            nodes: words.map(Node::parse).collect::<Option<_>>()?,
        })
    }

    /// Writes the whole reply, in the protocol of `shape`.
    pub fn render(&self, shape: Shape, out: &mut Buffer) {
        let nodes: Vec<_> = self
            .nodes
            .iter()
            .map(|Node { host, ip, port }| format!("{host}|{ip}|{port}"))
            .collect();
        let text = format!("{}\n{}\n", self.version, nodes.join(" "));
        if let Shape::Binary(echo) = shape {
            let packet = Packet {
                extras: &[0; 4],
                value: text.as_bytes(),
                ..Packet::ok(echo)
            };
            packet.put(out);
        } else {
            let reply = format!("CONFIG cluster 0 {}\r\n{text}\r\nEND\r\n", text.len());
            out.put(reply.as_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_published_forms_are_read_and_ours_is_one_of_them() {
        let text = "12\na.example|10.0.0.1|11211 b.example||11212\n";
        let cluster = ClusterConfig::parse(text).unwrap();
        assert_eq!(
            cluster.nodes[1],
            Node {
                host: "b.example".into(),
                ip: String::new(),
                port: 11212
            }
        );
        assert_eq!(
            ClusterConfig::parse(&text.replace('\n', "\r\n")).as_ref(),
            Some(&cluster)
        );
        let mut out = Buffer::default();
        cluster.render(Shape::Line { noreply: false }, &mut out);
        assert_eq!(
            out.bytes(),
            format!("CONFIG cluster 0 45\r\n{text}\r\nEND\r\n").as_bytes()
        );
        for text in ["", "x\na|b|1", "1\na|b", "1\na|b|99999"] {
            assert_eq!(ClusterConfig::parse(text), None, "{text:?}");
        }
    }
}
