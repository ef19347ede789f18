//! `config get cluster`, by which ElastiCache and Memorystore tell a client their nodes.

use super::binary::Packet;
use super::command::Shape;
use crate::buffer::Buffer;

pub const REQUEST: &str = "config get cluster";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    /// It grows with each change of the nodes.
    pub version: u64,
    pub nodes: Vec<Node>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub host: String,
    /// It may be empty.
    pub ip: String,
    pub port: u16,
}

impl Cluster {
    /// Takes the lines between `CONFIG` and `END`: the version, and then the nodes as `host|ip|port`.
    pub fn parse(text: &str) -> Option<Self> {
        let node = |word: &str| match Vec::from_iter(word.split('|'))[..] {
            [host, ip, port] => Some(Node {
                host: host.into(),
                ip: ip.into(),
                port: port.parse().ok()?,
            }),
            _ => None,
        };
        let mut words = text.split_ascii_whitespace();
        Some(Self {
            version: words.next()?.parse().ok()?,
            nodes: words.map(node).collect::<Option<_>>()?,
        })
    }

    pub fn render(&self, shape: Shape, out: &mut Buffer) {
        let nodes = self
            .nodes
            .iter()
            .map(|Node { host, ip, port }| format!("{host}|{ip}|{port}"));
        let text = format!("{}\n{}\n", self.version, Vec::from_iter(nodes).join(" "));
        match shape {
            Shape::Binary(echo) => Packet {
                extras: &[0; 4],
                value: text.as_bytes(),
                ..Packet::ok(echo)
            }
            .put(out),
            _ => {
                out.put(format!("CONFIG cluster 0 {}\r\n{text}\r\nEND\r\n", text.len()).as_bytes())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_published_forms_are_read_and_ours_is_one_of_them() {
        let text = "12\na.example|10.0.0.1|11211 b.example||11212\n";
        let cluster = Cluster::parse(text).unwrap();
        assert_eq!(
            cluster.nodes[1],
            Node {
                host: "b.example".into(),
                ip: String::new(),
                port: 11212
            }
        );
        assert_eq!(
            Cluster::parse(&text.replace('\n', "\r\n")).as_ref(),
            Some(&cluster)
        );
        let mut out = Buffer::default();
        cluster.render(Shape::Line { noreply: false }, &mut out);
        assert_eq!(
            out.bytes(),
            format!("CONFIG cluster 0 45\r\n{text}\r\nEND\r\n").as_bytes()
        );
        assert_eq!(
            ["", "x\na|b|1", "1\na|b", "1\na|b|99999"].map(Cluster::parse),
            [const { None }; 4]
        );
    }
}
