//! Listening: on which addresses, for how many connections, and how it ends.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::Router;
use axum::http::HeaderValue;
use axum::http::header::{CACHE_CONTROL, CONNECTION, CONTENT_TYPE};
use axum::middleware::map_response;
use axum::response::Response;
use prometheus_client::metrics::gauge::Gauge;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::auth::Caller;
use super::{App, connection};
use crate::api::ProblemKind;

/// How long requests in flight get once the listener has closed.
const CLOSING_TIME: Duration = Duration::from_secs(6);
/// How many connections past the limit get an error response. Any more are closed unanswered.
const MAX_REFUSED_CONNECTIONS: usize = 128;
/// The most connections for metrics, so that they cannot use up the files that rounds need.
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
    let connections = TaskTracker::new();
    let draining = async {
        stop.await;
        app.draining.store(true, Ordering::Relaxed);
        tracing::info!("draining");
        sleep(drain).await;
    };
    let (groups, open) = (client_groups(&app), app.metrics.connections.clone());
    tokio::select! {
        () = accept(&app, listener, tls, &groups, open, &connections) => {}
        () = draining => {}
    }
    drop(sweeper);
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
    let group = ConnectionGroup::new(
        MAX_METRICS_CONNECTIONS,
        Router::new().route("/metrics", axum::routing::get(metrics)),
    );
    accept(&app, listener, None, &[group], Gauge::default(), &TaskTracker::new()).await;
}

/// A limited number of connections, and the router that answers them.
struct ConnectionGroup {
    slots: Arc<Semaphore>,
    router: Router,
}

impl ConnectionGroup {
    /// Once half of the slots are taken, a connection without a token is closed after its answer.
    /// Otherwise a few anonymous requests a second could fill every slot with idle connections.
    fn new(size: usize, router: Router) -> Self {
        let slots = Arc::new(Semaphore::new(size));
        let free = slots.clone();
        let router = router.layer(map_response(move |mut answer: Response| {
            if free.available_permits() < size / 2 && answer.extensions().get::<Caller>().is_none()
            {
                answer.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            std::future::ready(answer)
        }));
        Self { slots, router }
    }
}

fn client_groups(app: &Arc<App>) -> [ConnectionGroup; 2] {
    let limit = app.limits.max_connections;
    let refusal = ProblemKind::Unavailable.because(format!(
        "this server has its {limit} connections (--max-connections); retry shortly"
    ));
    let refuse = Router::new().fallback(move || async move { ([(CONNECTION, "close")], refusal) });
    [
        ConnectionGroup::new(limit as usize, super::router(app.clone())),
        ConnectionGroup::new(MAX_REFUSED_CONNECTIONS, refuse),
    ]
}

/// Gives each connection to the first group that has a free slot.
async fn accept(
    app: &Arc<App>,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    groups: &[ConnectionGroup],
    open: Gauge,
    tasks: &TaskTracker,
) {
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection; check the limit on open files");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let group = groups.iter().find_map(|ConnectionGroup { slots, router }| {
            Some((slots.clone().try_acquire_owned().ok()?, router.clone()))
        });
        let Some((slot, router)) = group else { continue };
        let (app, tls, open) = (app.clone(), tls.clone(), open.clone());
        tasks.spawn(async move {
            open.inc();
            if let Err(error) = connection::serve(&app, stream, tls, router).await {
                tracing::debug!(%error, "a connection ended badly");
            }
            open.dec();
            drop(slot);
        });
    }
}
