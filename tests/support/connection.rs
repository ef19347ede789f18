//! Blocking clients that share no code with the product.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long any wait may take. Only a failing test ever waits this long.
const PATIENCE: Duration = Duration::from_secs(60);
/// A figure that has not moved in this time has stopped.
const STEADY_TIME: Duration = Duration::from_millis(500);

/// Polls `condition`, less often as time passes, until it holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        sleep((started.elapsed() / 20).clamp(Duration::from_millis(2), Duration::from_millis(200)));
    }
}

/// Repeats `work` without a pause, until it returns true.
#[track_caller]
pub fn repeat_until(what: &str, mut work: impl FnMut() -> bool) {
    let started = Instant::now();
    while !work() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
    }
}

/// Waits until `figure` has a value, and has stopped changing. This is for work that ends without a
/// sign.
#[track_caller]
pub fn await_steady(what: &str, mut figure: impl FnMut() -> Option<u64>) {
    let mut last = None;
    let mut changed = Instant::now();
    eventually(what, || {
        let current = figure();
        if current != last {
            last = current;
            changed = Instant::now();
        }
        current.is_some() && changed.elapsed() >= STEADY_TIME
    });
}

/// Gets a page, and returns its status and body. The status is zero if nothing answers.
pub fn http(address: SocketAddr, path: &str) -> (u16, String) {
    let response = request_page(address, path).unwrap_or_default();
    let Some((head, body)) = response.split_once("\r\n\r\n") else {
        return (0, String::new());
    };
    let status = head.split(' ').nth(1).unwrap();
    (status.parse().unwrap(), body.into())
}

/// Asks for a page as a caller that the admin port does not take for a local one.
pub fn http_from_afar(address: SocketAddr, path: &str) -> Connection {
    let remote = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    let mesh = SocketAddr::from(([127, 0, 0, 6], 0));
    remote.bind(&mesh.into()).unwrap();
    remote.connect(&address.into()).unwrap();
    remote.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut connection = Connection(BufReader::new(remote.into()));
    connection.send(format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n"));
    connection
}

fn request_page(address: SocketAddr, path: &str) -> io::Result<String> {
    let mut stream = TcpStream::connect(address)?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: test\r\n\r\n").as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    Ok(response)
}

/// The keys `PREFIX:0`, `PREFIX:1` and so on.
pub fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count)
        .map(|index| format!("{prefix}:{index}"))
        .collect()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hit {
    pub key: String,
    pub value: String,
    pub cas: u64,
}

/// A connection to a proxy or to memcached. A method that returns no `Result` panics on an error.
pub struct Connection(pub BufReader<TcpStream>);

impl Connection {
    pub fn open(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    #[track_caller]
    pub fn new(address: SocketAddr) -> Self {
        Self::open(address).unwrap()
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<&mut Self> {
        self.0.get_mut().write_all(bytes.as_ref())?;
        Ok(self)
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.write(bytes).unwrap()
    }

    pub fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let Some(line) = line.strip_suffix(b"\r\n") else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        Ok(String::from_utf8_lossy(line).into())
    }

    /// Sends a line, and returns the first line of its reply.
    #[track_caller]
    pub fn ask(&mut self, request: &str) -> String {
        self.send(format!("{request}\r\n")).line().unwrap()
    }

    /// All the replies to text `requests`.
    #[track_caller]
    pub fn exchange(&mut self, requests: &str) -> String {
        self.send(format!("{requests}mn\r\n"));
        std::iter::repeat_with(|| self.line().unwrap())
            .take_while(|line| line != "MN")
            .map(|line| line + "\r\n")
            .collect()
    }

    /// Everything up to the end of the connection.
    pub fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.0.read_to_end(&mut bytes).unwrap();
        bytes
    }

    /// The reply to a retrieval. An error line is of kind `Other`.
    pub fn hits(&mut self) -> io::Result<Vec<Hit>> {
        let mut hits = Vec::new();
        loop {
            let line = self.line()?;
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["END"] => return Ok(hits),
                ["VALUE", key, _, length, ref cas @ ..] => {
                    let mut value = vec![0; length.parse::<usize>().unwrap() + 2];
                    self.0.read_exact(&mut value)?;
                    let value = String::from_utf8(value)
                        .unwrap()
                        .strip_suffix("\r\n")
                        .expect("a whole value")
                        .into();
                    hits.push(Hit {
                        key: key.into(),
                        value,
                        cas: cas.first().map_or(0, |cas| cas.parse().unwrap()),
                    });
                }
                _ => return Err(io::Error::other(line)),
            }
        }
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<String> {
        let hit = self.send(format!("get {key}\r\n")).hits().unwrap().pop()?;
        assert_eq!(hit.key, key);
        Some(hit.value)
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: &str) -> String {
        self.ask(&format!("set {key} 0 0 {}\r\n{value}", value.len()))
    }

    /// Stores the items in pipelined batches, and fails unless each is stored.
    #[track_caller]
    pub fn set_all(&mut self, items: impl IntoIterator<Item = (String, String)>) {
        let mut items = items.into_iter().peekable();
        while items.peek().is_some() {
            let batch: Vec<_> = items
                .by_ref()
                .take(500)
                .map(|(k, v)| format!("set {k} 0 0 {}\r\n{v}\r\n", v.len()))
                .collect();
            self.send(batch.concat());
            for _ in &batch {
                assert_eq!(self.line().unwrap(), "STORED");
            }
        }
    }

    /// Stores the same `value` under each of the `keys`.
    #[track_caller]
    pub fn store(&mut self, keys: &[String], value: &str) {
        self.set_all(keys.iter().map(|key| (key.clone(), value.into())));
    }

    /// How many of the `keys` have this `value`.
    #[track_caller]
    pub fn count_with(&mut self, keys: &[String], value: &str) -> usize {
        let hits = self.get_all(keys);
        hits.iter().filter(|hit| hit.value == value).count()
    }

    /// Stores about `bytes` under new keys, in values of `size()`. A full memcached may refuse
    /// some.
    #[track_caller]
    pub fn stuff(&mut self, prefix: &str, bytes: usize, mut size: impl FnMut() -> usize) {
        let mut sent = 0;
        let mut keys = 0..;
        while sent < bytes {
            let mut batch = String::new();
            let mut count = 0;
            while count < 500 && batch.len() < (1 << 20).min(bytes - sent) {
                let size = size();
                let key = keys.next().unwrap();
                batch += &format!("set {prefix}:{key} 0 0 {size}\r\n{}\r\n", "x".repeat(size));
                count += 1;
            }
            sent += batch.len();
            self.send(batch);
            for line in (0..count).map(|_| self.line().unwrap()) {
                assert!(
                    line == "STORED" || line.starts_with("SERVER_ERROR"),
                    "{line}"
                );
            }
        }
    }

    #[track_caller]
    pub fn get_all(&mut self, keys: &[String]) -> Vec<Hit> {
        let mut hits = Vec::new();
        for some in keys.chunks(200) {
            self.send(format!("get {}\r\n", some.join(" ")));
            hits.extend(self.hits().unwrap());
        }
        hits
    }

    /// One figure of `stats`.
    #[track_caller]
    pub fn stat(&mut self, name: &str) -> u64 {
        let stats = self.exchange("stats\r\n");
        stats
            .lines()
            .find_map(|line| line.strip_prefix(&format!("STAT {name} ")))
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn packet(&mut self) -> io::Result<Packet> {
        Packet::read(&mut self.0)
    }

    #[track_caller]
    pub fn call(&mut self, request: &Packet) -> Packet {
        self.send(request.bytes()).packet().unwrap()
    }
}

/// A request or a response of the binary protocol.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Packet {
    pub fn new(opcode: u8, key: impl AsRef<[u8]>) -> Self {
        Self {
            opcode,
            key: key.as_ref().into(),
            ..Self::default()
        }
    }

    pub fn set(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self {
            extras: vec![0; 8],
            value: value.as_ref().into(),
            ..Self::new(0x01, key)
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let body_length = self.extras.len() + self.key.len() + self.value.len();
        let mut bytes = vec![0x80, self.opcode];
        bytes.extend((self.key.len() as u16).to_be_bytes());
        bytes.extend([self.extras.len() as u8, 0, 0, 0]);
        bytes.extend((body_length as u32).to_be_bytes());
        bytes.extend(self.opaque.to_be_bytes());
        bytes.extend(self.cas.to_be_bytes());
        bytes.extend(&self.extras);
        bytes.extend(&self.key);
        bytes.extend(&self.value);
        bytes
    }

    pub fn read(input: &mut impl Read) -> io::Result<Self> {
        let mut header = [0; 24];
        input.read_exact(&mut header)?;
        assert_eq!(header[0], 0x81);
        let field = |range: std::ops::Range<usize>| {
            header[range]
                .iter()
                .fold(0, |number, &byte| number << 8 | u64::from(byte))
        };
        let mut extras = vec![0; field(8..12) as usize];
        input.read_exact(&mut extras)?;
        let mut key = extras.split_off(header[4].into());
        let value = key.split_off(field(2..4) as usize);
        Ok(Self {
            opcode: header[1],
            status: field(6..8) as u16,
            opaque: field(12..16) as u32,
            cas: field(16..24),
            extras,
            key,
            value,
        })
    }
}
