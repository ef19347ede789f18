//! Just enough HTTP for the admin routes.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::fmt;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Bytes, Frame};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};

use crate::net::TcpAddress;

/// This many fit in the descriptors that the proxy keeps from its clients.
const MAX_CONNECTIONS: usize = 16;
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const TEXT: &str = "text/plain; charset=utf-8";
pub const JSON_LINES: &str = "application/x-ndjson";

/// What the routes need to know of a request.
pub struct RequestInfo {
    pub path: String,
    pub query: QueryString,
    /// Whether the caller is in the same network namespace.
    pub is_local: bool,
}

/// What follows the `?` in a request. Its values are bytes, since a key need not be text.
pub struct QueryString(String);

impl QueryString {
    pub fn of(pairs: &[(&str, &[u8])]) -> Self {
        let mut parts = Vec::new();
        for (name, value) in pairs {
            parts.push(format!(
                "{name}={}",
                percent_encode(value, NON_ALPHANUMERIC)
            ));
        }
        Self(parts.join("&"))
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, Vec<u8>)> {
        self.0.split_terminator('&').map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            (name, percent_decode_str(value).collect())
        })
    }
}

impl fmt::Display for QueryString {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

enum AnswerBody {
    Whole(Cow<'static, str>),
    /// The stream is polled only as fast as the caller reads.
    Stream(BoxStream<'static, Bytes>),
}

/// What a route answers.
pub struct HttpAnswer {
    status: StatusCode,
    content_type: &'static str,
    body: AnswerBody,
}

impl HttpAnswer {
    pub const OK: Self = Self::fixed(StatusCode::OK, "ok\n");
    pub const NOT_FOUND: Self = Self::fixed(
        StatusCode::NOT_FOUND,
        "try /healthz, /readyz, /metrics, /ring or /members\n",
    );
    pub const KEYS_HIDDEN: Self = Self::fixed(
        StatusCode::FORBIDDEN,
        "only a caller on the proxy's own host may ask about keys, unless it runs with \
         --expose-hot-keys\n",
    );
    const WRONG_METHOD: Self = Self::fixed(StatusCode::METHOD_NOT_ALLOWED, "use GET\n");

    const fn fixed(status: StatusCode, text: &'static str) -> Self {
        Self {
            status,
            content_type: TEXT,
            body: AnswerBody::Whole(Cow::Borrowed(text)),
        }
    }

    pub fn unavailable(why: &str) -> Self {
        Self {
            status: StatusCode::SERVICE_UNAVAILABLE,
            ..Self::success(TEXT, format!("{why}\n"))
        }
    }

    pub fn bad_request(why: &str) -> Self {
        Self {
            status: StatusCode::BAD_REQUEST,
            ..Self::success(TEXT, format!("{why}\n"))
        }
    }

    pub fn success(content_type: &'static str, body: String) -> Self {
        Self {
            status: StatusCode::OK,
            content_type,
            body: AnswerBody::Whole(body.into()),
        }
    }

    /// Lines of JSON, until the caller goes away.
    pub fn lines(chunks: impl Stream<Item = Bytes> + Send + 'static) -> Self {
        Self {
            status: StatusCode::OK,
            content_type: JSON_LINES,
            body: AnswerBody::Stream(chunks.boxed()),
        }
    }

    pub fn json(value: &impl serde::Serialize) -> Self {
        let body = serde_json::to_string_pretty(value).unwrap_or_default() + "\n";
        Self::success("application/json", body)
    }

    fn into_response(self) -> Response<UnsyncBoxBody<Bytes, Infallible>> {
        let body = match self.body {
            AnswerBody::Whole(text) => Full::from(text.into_owned()).boxed_unsync(),
            AnswerBody::Stream(chunks) => {
                StreamBody::new(chunks.map(|chunk| Ok(Frame::data(chunk)))).boxed_unsync()
            }
        };
        let mut response = Response::new(body);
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
        let query = QueryString(request.uri().query().unwrap_or_default().into());
        let routed = match *request.method() {
            Method::GET | Method::HEAD => Some(route(RequestInfo {
                path,
                query,
                is_local,
            })),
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
