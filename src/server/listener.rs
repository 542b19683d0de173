//! Listening: on which addresses, for how many connections, and how it ends.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::Router;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use prometheus_client::metrics::gauge::Gauge;
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::slots::Slots;
use super::{App, connection};

/// How long requests in flight get once the listener has closed.
const CLOSING_TIME: Duration = Duration::from_secs(6);
/// The limit on connections for metrics, so that they cannot use up the files that rounds need.
const MAX_METRICS_CONNECTIONS: usize = 64;

/// The usual soft limit of 1024 open files is less than one large cohort's connections.
pub fn raise_file_limit() {
    if let Err(error) = rlimit::increase_nofile_limit(65_536) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}

/// `[::]` stands for every address of both families, or of IPv4 where the system has no IPv6.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let dual = || {
        let socket = TcpSocket::new_v6()?;
        socket2::SockRef::from(&socket).set_only_v6(false).map(|()| socket)
    };
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) if !address.ip().is_unspecified() => TcpSocket::new_v6()?,
        SocketAddr::V6(_) => match dual() {
            Ok(socket) => socket,
            Err(_) => return bind((Ipv4Addr::UNSPECIFIED, address.port()).into()),
        },
    };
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
    let follower = AbortOnDropHandle::new(tokio::spawn(super::roster::follow(app.clone())));
    let connections = TaskTracker::new();
    let draining = async {
        stop.await;
        app.draining.store(true, Ordering::Relaxed);
        tracing::info!("draining");
        sleep(drain).await;
    };
    let (router, open) = (super::router(app.clone()), app.metrics.connections.clone());
    let slots = Slots::new(app.limits.max_connections as usize);
    tokio::select! {
        () = accept(&app, listener, tls, router, slots, open, &connections) => {}
        () = draining => {}
    }
    drop((sweeper, follower));
    app.closing.cancel();
    connections.close();
    let _ = timeout(CLOSING_TIME, connections.wait()).await;
    let _ = timeout(Duration::from_secs(1), app.store.close()).await;
}

/// Serves `/metrics` for as long as it is polled.
pub async fn serve_metrics(app: Arc<App>, listener: TcpListener) {
    const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    let source = app.clone();
    let headers = [(CONTENT_TYPE, OPEN_METRICS), (CACHE_CONTROL, "no-store")];
    let metrics = move || async move { (headers, source.metrics.render()) };
    let router = Router::new().route("/metrics", axum::routing::get(metrics));
    let slots = Slots::new(MAX_METRICS_CONNECTIONS);
    accept(&app, listener, None, router, slots, Gauge::default(), &TaskTracker::new()).await;
}

/// Serves each connection until it ends or has to give way.
async fn accept(
    app: &Arc<App>,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    router: Router,
    slots: Arc<Slots>,
    open: Gauge,
    tasks: &TaskTracker,
) {
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            // The system may allow fewer open files than there are slots.
            Err(_) if slots.evict_anonymous() => {
                sleep(Duration::from_millis(1)).await;
                continue;
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection; check the limit on open files");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let slot = slots.open(peer.ip()).await;
        let (app, tls, router, open) = (app.clone(), tls.clone(), router.clone(), open.clone());
        tasks.spawn(async move {
            open.inc();
            // The connection is polled first, so that it can tell its request why it is ending.
            let serving = connection::serve(&app, stream, tls, router, &slot);
            let ended = tokio::select! {
                biased;
                ended = serving => ended,
                () = slot.evicted.cancelled() => Err(io::Error::other("it gave way to another")),
            };
            if let Err(error) = ended {
                tracing::debug!(%error, "a connection ended badly");
            }
            open.dec();
        });
    }
}
