//! How the commands read an admin port.

use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::HOST;
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::http::REQUEST_TIMEOUT;
use super::problems::without_controls;
use crate::net::TcpAddress;

const MAX_BODY_SIZE: usize = 16 << 20;
const MAX_LINE_LENGTH: usize = 64 << 10;

/// An answer whose status is not a success.
#[derive(Debug, thiserror::Error)]
#[error("{status}: {text}")]
pub struct Refusal {
    status: StatusCode,
    text: String,
}

impl Refusal {
    /// Whether the route is unknown, as a proxy's are to a keeper, and new ones to an old proxy.
    pub fn is_not_found(&self) -> bool {
        self.status == StatusCode::NOT_FOUND
    }
}

async fn open(address: TcpAddress, path: &str) -> anyhow::Result<Incoming> {
    let stream = TokioIo::new(address.connect(REQUEST_TIMEOUT).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);

    let request = Request::get(path)
        .header(HOST, address.to_string())
        .body(Empty::<Bytes>::new())?;
    let (head, body) = sender.send_request(request).await?.into_parts();
    if head.status.is_success() {
        return Ok(body);
    }
    let body = read_whole(body).await?;
    let refusal = Refusal {
        status: head.status,
        text: without_controls(String::from_utf8_lossy(&body).trim()),
    };
    Err(refusal.into())
}

async fn read_whole(body: Incoming) -> anyhow::Result<Bytes> {
    let collected = Limited::new(body, MAX_BODY_SIZE).collect().await;
    Ok(collected.map_err(anyhow::Error::from_boxed)?.to_bytes())
}

/// Asks an admin port for `path`, and returns the body.
pub async fn get(address: TcpAddress, path: &str) -> anyhow::Result<Bytes> {
    let exchange = async { read_whole(open(address, path).await?).await };
    timeout(REQUEST_TIMEOUT, exchange).await?
}

/// The lines of a body that may have no end.
pub struct LineStream {
    body: Incoming,
    unfinished: Vec<u8>,
}

impl LineStream {
    pub async fn open(address: TcpAddress, path: &str) -> anyhow::Result<Self> {
        Ok(Self {
            body: timeout(REQUEST_TIMEOUT, open(address, path)).await??,
            unfinished: Vec::new(),
        })
    }

    /// The lines that have arrived next, which may be none. Returns `None` at the end of the body.
    pub async fn next<T: serde::de::DeserializeOwned>(&mut self) -> anyhow::Result<Option<Vec<T>>> {
        let Some(frame) = self.body.frame().await else {
            return Ok(None);
        };
        if let Some(data) = frame?.data_ref() {
            self.unfinished.extend_from_slice(data);
        }

        let end = memchr::memrchr(b'\n', &self.unfinished).map_or(0, |last| last + 1);
        let lines = serde_json::Deserializer::from_slice(&self.unfinished[..end]).into_iter();
        let lines = lines.collect::<Result<_, _>>()?;
        self.unfinished.drain(..end);
        anyhow::ensure!(
            self.unfinished.len() <= MAX_LINE_LENGTH,
            "a line has no end"
        );
        Ok(Some(lines))
    }
}
