//! The routes of the admin port.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::task::{JoinHandle, spawn_local, yield_now};
use tokio::time::{sleep, timeout};

use super::history::{History, SAMPLE_PERIOD};
use super::{Watched, metrics};
use crate::net::{Accepted, AsyncStream, Incoming, Listener};

const MOST_CONNECTIONS: usize = 64;
const LARGEST_REQUEST: usize = 32 << 10;
/// For one request and its response, after which the connection is closed.
const LONGEST_EXCHANGE: Duration = Duration::from_secs(30);

const TEXT: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    connect-src 'self'; img-src data:; frame-ancestors 'none'";

/// Returns the task that serves `listener`. Spawn it on the control plane's local set.
pub fn serve(
    listener: &Listener,
    watched: Rc<Watched>,
) -> io::Result<impl Future<Output = ()> + use<>> {
    let incoming = Incoming::on(listener)?;
    let site = Rc::new(Site { watched, history: RefCell::default() });
    Ok(async move {
        tokio::join!(accept(incoming, &site), keep_history(&site));
    })
}

struct Site {
    watched: Rc<Watched>,
    history: RefCell<History>,
}

async fn accept(incoming: Incoming, site: &Rc<Site>) {
    let mut connections: VecDeque<JoinHandle<_>> = VecDeque::new();
    loop {
        let stream: Box<dyn AsyncStream> = match incoming.next("admin").await {
            Accepted::Tcp(stream, _) => Box::new(stream),
            Accepted::Unix(stream) => Box::new(stream),
        };
        // The oldest makes room, so that idle connections cannot shut out a health check.
        connections.retain(|connection| !connection.is_finished());
        if connections.len() == MOST_CONNECTIONS {
            connections.pop_front().inspect(|oldest| oldest.abort());
        }
        let exchange = exchange(stream, Rc::clone(site));
        connections.push_back(spawn_local(timeout(LONGEST_EXCHANGE, exchange)));
        yield_now().await;
    }
}

async fn keep_history(site: &Site) {
    loop {
        let traffic = site.watched.workers.traffic().await;
        site.history.borrow_mut().record(Instant::now(), &traffic);
        sleep(SAMPLE_PERIOD).await;
    }
}

async fn exchange(stream: Box<dyn AsyncStream>, site: Rc<Site>) {
    let site = &*site;
    let service = service_fn(|request| async move {
        Ok::<_, Infallible>(respond(request.method(), request.uri().path(), site).await)
    });
    let served = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(site.watched.limits.get().handshake_timeout)
        .max_buf_size(LARGEST_REQUEST)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service)
        .await;
    if let Err(error) = served {
        tracing::debug!("a request to the admin port failed: {error}");
    }
}

async fn respond(method: &Method, path: &str, site: &Site) -> Response<Full<Bytes>> {
    if method != Method::GET && method != Method::HEAD {
        return response(StatusCode::METHOD_NOT_ALLOWED, TEXT, "the admin port is read-only\n");
    }
    let (ok, watched) = (StatusCode::OK, &*site.watched);
    match path {
        "/healthz" => response(ok, TEXT, "ok\n"),
        "/readyz" => match why_not_ready(watched) {
            Some(reason) => response(StatusCode::SERVICE_UNAVAILABLE, TEXT, reason),
            None => response(ok, TEXT, "ready\n"),
        },
        "/metrics" => {
            response(ok, "text/plain; version=0.0.4; charset=utf-8", metrics::render(watched).await)
        }
        "/status" => json(&watched.snapshot().await.0),
        "/traffic" => json(&*site.history.borrow()),
        "/" => response(ok, "text/html; charset=utf-8", include_str!("page/index.html")),
        "/page.css" => response(ok, "text/css; charset=utf-8", include_str!("page/page.css")),
        "/page.js" => response(ok, SCRIPT, include_str!("page/page.js")),
        "/charts.js" => response(ok, SCRIPT, include_str!("page/charts.js")),
        "/elements.js" => response(ok, SCRIPT, include_str!("page/elements.js")),
        _ => response(StatusCode::NOT_FOUND, TEXT, "try /, /status, /metrics, /healthz, /readyz\n"),
    }
}

fn why_not_ready(watched: &Watched) -> Option<String> {
    if watched.draining.get() {
        return Some("draining\n".to_owned());
    }
    let unready = watched.unready_groups();
    (!unready.is_empty()).then(|| format!("no usable master for: {}\n", unready.join(", ")))
}

fn json(value: &impl serde::Serialize) -> Response<Full<Bytes>> {
    let text = serde_json::to_string(value).expect("every key is a string");
    response(StatusCode::OK, "application/json", text + "\n")
}

fn response(status: StatusCode, kind: &str, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    Response::builder()
        .status(status)
        .header(header::ALLOW, "GET, HEAD")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::CONTENT_SECURITY_POLICY, CONTENT_POLICY)
        .header(header::CONTENT_TYPE, kind)
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .body(Full::new(body.into()))
        .expect("the headers are constants")
}
