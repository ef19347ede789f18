//! Answers the API server's admission reviews, over TLS.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use k8s_openapi::api::core::v1::Pod;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;
use tracing::{debug, info, warn};

use super::definition::Definition;
use super::patch;
use crate::net::tcp;
use crate::security::{TlsServer, name_cause};

/// The API server waits no longer than this.
const TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);
const MAX_CONNECTIONS: usize = 1024;
/// The API server takes no larger object.
const MAX_REVIEW_SIZE: usize = 3 << 20;
/// So many reviews are in memory at a time.
const MAX_REVIEWS: usize = 8;

#[derive(Deserialize)]
struct Review {
    request: ReviewRequest,
}

#[derive(Deserialize)]
struct ReviewRequest {
    uid: String,
    #[serde(default)]
    namespace: String,
    object: Pod,
}

struct Webhook {
    definition: Definition,
    tls: TlsServer,
    reviews: Semaphore,
}

pub async fn serve(listener: TcpListener, tls: TlsServer, definition: Definition) -> Infallible {
    let webhook = Arc::new(Webhook {
        definition,
        tls,
        reviews: Semaphore::new(MAX_REVIEWS),
    });
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                warn!(%error, "cannot accept a connection");
                sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            }
        };

        let webhook = webhook.clone();
        connections.spawn(async move {
            match tcp::within(TIMEOUT, webhook.serve_connection(stream)).await {
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    warn!(%peer, %error, "a connection has failed");
                }
                Err(error) => debug!(%peer, %error, "a connection has failed"),
                Ok(()) => {}
            }
        });
    }
}

impl Webhook {
    /// A connection carries one request. After an upgrade the API server would otherwise go on
    /// asking a pod that has left the Service, and has the earlier sidecar.
    async fn serve_connection(&self, stream: TcpStream) -> io::Result<()> {
        let handshake = TlsAcceptor::from(self.tls.config()).accept(stream);
        let stream = TokioIo::new(handshake.await.map_err(name_cause)?);
        let service =
            service_fn(|request| async { Ok::<_, Infallible>(self.route(request).await) });
        let mut server = http1::Builder::new();
        let served = server.keep_alive(false).serve_connection(stream, service);
        served.await.map_err(io::Error::other)
    }

    async fn route(&self, request: Request<Incoming>) -> Response<Full<Bytes>> {
        match (request.method(), request.uri().path()) {
            (&Method::GET, "/healthz") => text(StatusCode::OK, "ok"),
            (&Method::POST, "/inject") => match self.review(request.into_body()).await {
                Ok(review) => {
                    let mut response = Response::new(review.to_string().into());
                    let json = HeaderValue::from_static("application/json");
                    response.headers_mut().insert(CONTENT_TYPE, json);
                    response
                }
                Err(error) => {
                    let problem = format!("this is no AdmissionReview of a pod: {error}");
                    warn!(problem, "refused a request");
                    text(StatusCode::BAD_REQUEST, &problem)
                }
            },
            _ => text(StatusCode::NOT_FOUND, "try GET /healthz or POST /inject"),
        }
    }

    async fn review(&self, body: Incoming) -> anyhow::Result<Value> {
        let _permit = self.reviews.acquire().await?;
        let body = Limited::new(body, MAX_REVIEW_SIZE).collect().await;
        let body = body.map_err(anyhow::Error::from_boxed)?.to_bytes();
        let Review { request } = serde_json::from_slice(&body)?;

        let mut response = json!({"uid": request.uid, "allowed": true});
        let patch = patch::for_pod(&self.definition, &request.object);
        if !patch.is_empty() {
            response["patchType"] = "JSONPatch".into();
            response["patch"] = BASE64_STANDARD.encode(serde_json::to_vec(&patch)?).into();
            let metadata = request.object.metadata;
            let pod = metadata.name.or(metadata.generate_name);
            info!(namespace = request.namespace, pod, "added the sidecar");
        }
        Ok(json!({
            "apiVersion": "admission.k8s.io/v1",
            "kind": "AdmissionReview",
            "response": response,
        }))
    }
}

fn text(status: StatusCode, line: &str) -> Response<Full<Bytes>> {
    let mut response = Response::new(format!("{line}\n").into());
    *response.status_mut() = status;
    response
}
