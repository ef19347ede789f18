//! Just enough HTTP for the admin routes, and for the commands that read them.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use http_body_util::{BodyExt, Empty, Full, Limited};
use hyper::body::Bytes;
use hyper::header::{CONTENT_TYPE, HOST, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};

use crate::net::TcpAddress;

/// Fits in the descriptors that the proxy keeps from its clients.
const MAX_CONNECTIONS: usize = 16;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const TEXT: &str = "text/plain; charset=utf-8";

pub struct RequestInfo {
    pub path: String,
    /// From the same network namespace.
    pub local: bool,
}

pub struct Answer {
    pub status: StatusCode,
    pub content_type: &'static str,
    pub body: Cow<'static, str>,
}

impl Answer {
    pub const OK: Self = Self {
        status: StatusCode::OK,
        content_type: TEXT,
        body: Cow::Borrowed("ok\n"),
    };
    pub const NOT_FOUND: Self = Self {
        status: StatusCode::NOT_FOUND,
        content_type: TEXT,
        body: Cow::Borrowed("try /healthz, /readyz, /metrics, /ring or /members\n"),
    };

    pub fn unavailable(why: &str) -> Self {
        Self {
            status: StatusCode::SERVICE_UNAVAILABLE,
            content_type: TEXT,
            body: format!("{why}\n").into(),
        }
    }

    pub fn json(value: &impl serde::Serialize) -> Self {
        let body = serde_json::to_string_pretty(value).unwrap_or_default() + "\n";
        Self {
            status: StatusCode::OK,
            content_type: "application/json",
            body: body.into(),
        }
    }
}

pub struct Listeners(Vec<TcpListener>);

impl Listeners {
    pub fn bind(address: TcpAddress) -> io::Result<Self> {
        address
            .bind(&[])?
            .into_iter()
            .map(TcpListener::from_std)
            .collect::<io::Result<_>>()
            .map(Self)
    }

    pub fn addresses(&self) -> io::Result<String> {
        let addresses = self
            .0
            .iter()
            .map(|listener| Ok(listener.local_addr()?.to_string()));
        Ok(addresses.collect::<io::Result<Vec<_>>>()?.join(","))
    }

    async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let poll = |context: &mut Context| {
            self.0
                .iter()
                .map(|listener| listener.poll_accept(context))
                .find(Poll::is_ready)
        };
        std::future::poll_fn(|context| poll(context).unwrap_or(Poll::Pending)).await
    }
}

pub async fn serve<F>(
    listener: Listeners,
    answer: impl Fn(RequestInfo) -> F + Clone + Send + 'static,
) where
    F: Future<Output = Answer> + Send + 'static,
{
    let mut connections = JoinSet::new();
    let mut silent = VecDeque::<(AbortHandle, Arc<AtomicBool>)>::new();
    loop {
        while connections.try_join_next().is_some() {}
        silent.retain(|(task, has_asked)| !task.is_finished() && !has_asked.load(Relaxed));
        if connections.len() >= MAX_CONNECTIONS {
            // Connections that say nothing must not keep a probe waiting.
            silent.pop_front().inspect(|(task, _)| task.abort());
            connections.join_next().await;
        }
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        // Not any loopback address: a service mesh passes remote requests on from 127.0.0.6.
        let local = [
            IpAddr::from(Ipv4Addr::LOCALHOST),
            Ipv6Addr::LOCALHOST.into(),
        ]
        .contains(&peer.ip().to_canonical());
        let answer = answer.clone();
        let has_asked = Arc::new(AtomicBool::new(false));
        let asked = has_asked.clone();
        let service = hyper::service::service_fn(move |request: Request<_>| {
            asked.store(true, Relaxed);
            let reads = matches!(*request.method(), Method::GET | Method::HEAD);
            let answer = reads.then(|| {
                answer(RequestInfo {
                    path: request.uri().path().into(),
                    local,
                })
            });
            async move {
                let answer = match answer {
                    Some(answer) => answer.await,
                    None => Answer {
                        status: StatusCode::METHOD_NOT_ALLOWED,
                        body: "use GET\n".into(),
                        ..Answer::OK
                    },
                };
                let mut response = Response::new(Full::new(Bytes::from(answer.body.into_owned())));
                *response.status_mut() = answer.status;
                response
                    .headers_mut()
                    .insert(CONTENT_TYPE, HeaderValue::from_static(answer.content_type));
                Ok::<_, Infallible>(response)
            }
        });
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(REQUEST_TIMEOUT)
            .keep_alive(false)
            .max_buf_size(16 << 10);
        silent.push_back((
            connections.spawn(builder.serve_connection(TokioIo::new(stream), service)),
            has_asked,
        ));
        // Lets the new connection read its request before it can count as silent.
        tokio::task::yield_now().await;
    }
}

/// The body of a successful answer.
pub async fn get(address: TcpAddress, path: &str) -> anyhow::Result<Bytes> {
    let exchange = async {
        let stream = TokioIo::new(address.connect(REQUEST_TIMEOUT).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let request = Request::get(path)
            .header(HOST, address.to_string())
            .body(Empty::<Bytes>::new())?;
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, 16 << 20)
            .collect()
            .await
            .map_err(anyhow::Error::from_boxed)?
            .to_bytes();
        anyhow::ensure!(
            head.status.is_success(),
            "{}: {}",
            head.status,
            String::from_utf8_lossy(&body).trim()
        );
        Ok(body)
    };
    tokio::time::timeout(REQUEST_TIMEOUT, exchange).await?
}
