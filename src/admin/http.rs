//! Just enough HTTP for the admin routes, and for the commands that read them.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use http_body_util::{BodyExt, Empty, Full, Limited};
use hyper::body::Bytes;
use hyper::header::{CONTENT_TYPE, HOST, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};

use crate::net::TcpAddress;

/// This many fit in the descriptors that the proxy keeps from its clients.
const MAX_CONNECTIONS: usize = 16;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const TEXT: &str = "text/plain; charset=utf-8";

/// What the routes need to know of a request.
pub struct RequestInfo {
    pub path: String,
    /// Whether the caller is in the same network namespace.
    pub is_local: bool,
}

/// What a route answers.
pub struct HttpAnswer {
    status: StatusCode,
    content_type: &'static str,
    body: Cow<'static, str>,
}

impl HttpAnswer {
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
    const WRONG_METHOD: Self = Self {
        status: StatusCode::METHOD_NOT_ALLOWED,
        content_type: TEXT,
        body: Cow::Borrowed("use GET\n"),
    };

    pub fn unavailable(why: &str) -> Self {
        Self {
            status: StatusCode::SERVICE_UNAVAILABLE,
            content_type: TEXT,
            body: format!("{why}\n").into(),
        }
    }

    pub fn success(content_type: &'static str, body: String) -> Self {
        Self {
            status: StatusCode::OK,
            content_type,
            body: body.into(),
        }
    }

    pub fn json(value: &impl serde::Serialize) -> Self {
        let body = serde_json::to_string_pretty(value).unwrap_or_default() + "\n";
        Self::success("application/json", body)
    }

    fn into_response(self) -> Response<Full<Bytes>> {
        let mut response = Response::new(Full::from(self.body.into_owned()));
        *response.status_mut() = self.status;
        let content_type = HeaderValue::from_static(self.content_type);
        response.headers_mut().insert(CONTENT_TYPE, content_type);
        response
    }
}

/// The sockets of the admin port: one for each address family.
pub struct Listeners(Vec<TcpListener>);

impl Listeners {
    pub fn bind(address: TcpAddress) -> io::Result<Self> {
        let mut listeners = Vec::new();
        for listener in address.bind(&[])? {
            listeners.push(TcpListener::from_std(listener)?);
        }
        Ok(Self(listeners))
    }

    /// The bound addresses, separated by commas.
    pub fn addresses(&self) -> io::Result<String> {
        let mut addresses = Vec::new();
        for listener in &self.0 {
            addresses.push(listener.local_addr()?.to_string());
        }
        Ok(addresses.join(","))
    }

    async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        std::future::poll_fn(|context| {
            for listener in &self.0 {
                if let Poll::Ready(accepted) = listener.poll_accept(context) {
                    return Poll::Ready(accepted);
                }
            }
            Poll::Pending
        })
        .await
    }
}

/// A connection that may not have sent its request yet.
struct NewConnection {
    task: AbortHandle,
    has_asked: Arc<AtomicBool>,
}

impl NewConnection {
    fn is_silent(&self) -> bool {
        !self.task.is_finished() && !self.has_asked.load(Relaxed)
    }
}

/// Answers one request on each connection with `route`. Never returns.
pub async fn serve<F>(
    listener: Listeners,
    route: impl Fn(RequestInfo) -> F + Clone + Send + 'static,
) where
    F: Future<Output = HttpAnswer> + Send + 'static,
{
    let mut connections = JoinSet::new();
    let mut silent = VecDeque::new();
    loop {
        while connections.try_join_next().is_some() {}
        silent.retain(NewConnection::is_silent);
        if connections.len() >= MAX_CONNECTIONS {
            // Connections that say nothing must not keep a probe waiting.
            if let Some(oldest) = silent.pop_front() {
                oldest.task.abort();
            }
            connections.join_next().await;
        }

        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let has_asked = Arc::new(AtomicBool::new(false));
        let task = connections.spawn(serve_connection(
            stream,
            peer,
            route.clone(),
            has_asked.clone(),
        ));
        silent.push_back(NewConnection { task, has_asked });

        // The new connection must have a chance to read its request before it counts as silent.
        tokio::task::yield_now().await;
    }
}

async fn serve_connection<F: Future<Output = HttpAnswer>>(
    stream: TcpStream,
    peer: SocketAddr,
    route: impl Fn(RequestInfo) -> F,
    has_asked: Arc<AtomicBool>,
) -> hyper::Result<()> {
    // Not every loopback address is local: a service mesh passes remote requests on from 127.0.0.6.
    let peer = peer.ip().to_canonical();
    let is_local = peer == Ipv4Addr::LOCALHOST || peer == Ipv6Addr::LOCALHOST;

    let service = hyper::service::service_fn(move |request: Request<_>| {
        has_asked.store(true, Relaxed);
        let path = request.uri().path().into();
        let routed = match *request.method() {
            Method::GET | Method::HEAD => Some(route(RequestInfo { path, is_local })),
            _ => None,
        };
        async move {
            let answer = match routed {
                Some(answer) => answer.await,
                None => HttpAnswer::WRONG_METHOD,
            };
            Ok::<_, Infallible>(answer.into_response())
        }
    });

    hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIMEOUT)
        .keep_alive(false)
        .max_buf_size(16 << 10)
        .serve_connection(TokioIo::new(stream), service)
        .await
}

/// Asks an admin port for `path`. Returns the body, or an error if the status is not a success.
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
