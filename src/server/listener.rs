//! Connections: how many, how slow, and how they end.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::Router;
use axum::http::header::{CONNECTION, CONTENT_TYPE};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::App;
use crate::api::ProblemKind;

/// How long requests in flight get once the listener has closed.
const CLOSING_TIME: Duration = Duration::from_secs(6);
/// Connections past the limit that are told so; any more are closed unanswered.
const REFUSALS: usize = 128;

/// The usual soft limit of 1024 open files is less than one large cohort's connections.
pub fn raise_file_limit() {
    if let Err(error) = rlimit::increase_nofile_limit(65_536) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    #[cfg(unix)]
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // A whole cohort connects in the same instant.
    socket.listen(4096)
}

/// Serves until `stop`, keeps serving for `drain` while reporting not ready, then closes.
pub async fn serve(
    app: Arc<App>,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    drain: Duration,
    stop: impl Future<Output = ()>,
) {
    let sweeper = AbortOnDropHandle::new(tokio::spawn(super::rules::retention::sweep(app.clone())));
    let connections = TaskTracker::new();
    let draining = async {
        stop.await;
        app.draining.store(true, Ordering::Relaxed);
        tracing::info!("draining");
        sleep(drain).await;
    };
    tokio::select! {
        () = accept(&app, listener, tls, &connections) => {}
        () = draining => {}
    }
    drop(sweeper);
    app.closing.cancel();
    connections.close();
    let _ = timeout(CLOSING_TIME, connections.wait()).await;
    let _ = timeout(Duration::from_secs(1), app.store.close()).await;
}

/// Serves `/metrics` for as long as it is polled.
pub async fn serve_metrics(app: Arc<App>, listener: TcpListener) -> io::Result<()> {
    const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    let metrics = move || async move { ([(CONTENT_TYPE, OPEN_METRICS)], app.metrics.render()) };
    axum::serve(listener, Router::new().route("/metrics", axum::routing::get(metrics))).await
}

async fn accept(
    app: &Arc<App>,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    tasks: &TaskTracker,
) {
    let limit = app.limits.max_connections;
    let refusal = ProblemKind::Unavailable.because(format!(
        "this server has its {limit} connections (--max-connections); retry shortly"
    ));
    let refuse = Router::new().fallback(move || async move { ([(CONNECTION, "close")], refusal) });
    let lanes = [
        (Arc::new(Semaphore::new(limit as usize)), super::router(app.clone())),
        (Arc::new(Semaphore::new(REFUSALS)), refuse),
    ];
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection; check the limit on open files");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let lane = lanes.iter().find_map(|(slots, router)| {
            Some((slots.clone().try_acquire_owned().ok()?, router.clone()))
        });
        let Some((slot, router)) = lane else { continue };
        let (app, tls) = (app.clone(), tls.clone());
        tasks.spawn(async move {
            app.metrics.connections.inc();
            if let Err(error) = connect(&app, stream, tls, router).await {
                tracing::debug!(%error, "a connection ended badly");
            }
            app.metrics.connections.dec();
            drop(slot);
        });
    }
}

async fn connect(
    app: &App,
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    // Ends a connection whose peer has stopped reading.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&stream)
        .set_tcp_user_timeout(Some(app.limits.stall_timeout.min(Duration::from_secs(3600))))?;
    match tls {
        None => converse(app, stream, router).await,
        Some(tls) => {
            converse(app, timeout(app.limits.stall_timeout, tls.accept(stream)).await??, router)
                .await
        }
    }
}

async fn converse(
    app: &App,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
) -> io::Result<()> {
    let mut connection = std::pin::pin!(
        hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(app.limits.stall_timeout)
            // Each connection keeps its buffer, and a large cohort holds a thousand of them.
            .max_buf_size(64 << 10)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
    );
    tokio::select! {
        ended = &mut connection => return ended.map_err(io::Error::other),
        () = app.closing.cancelled() => connection.as_mut().graceful_shutdown(),
    }
    connection.await.map_err(io::Error::other)
}
