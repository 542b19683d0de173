//! Watches the connections, and replaces them when the database stops answering or taking writes.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::Executor;
use sqlx::postgres::PgListener;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::PURGE_TIMEOUT;
use super::connections::{Connections, STATEMENT_TIMEOUT};
use super::target::Target;
use crate::server::store::notifier::FeedCounter;
use crate::server::store::owner::Owner;
use crate::server::store::{FeedNotifier, OpenError, Result, StoreError};

/// The time between heartbeats, and between trial writes.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
/// A heartbeat has a connection to itself, so load does not delay it.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(5);
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
const READ_ONLY: &str = "25006";

pub struct ConnectionSupervisor {
    url: String,
    owner: Owner,
    pub notifier: Arc<FeedNotifier>,
    /// Notified when parts have been deleted, so that their space can be reused.
    pub vacuum_needed: Notify,
    connections: Mutex<Option<Arc<Connections>>>,
    /// When the latest trial write ended, if it succeeded.
    written: Mutex<Option<Instant>>,
}

impl ConnectionSupervisor {
    /// Connects. The future must then be polled for as long as the supervisor is used.
    pub async fn start(
        url: &str,
        owner: Owner,
    ) -> Result<(Arc<Self>, impl Future<Output = ()> + use<>), OpenError> {
        let (target, url, notifier) = (Target::of(url)?, url.to_owned(), Arc::default());
        if target.ignores_its_root() {
            tracing::warn!("the database's certificate is not checked; add sslmode=verify-full");
        }
        let (connections, listener) = Connections::open(&target, &owner, &notifier).await?;
        let (vacuum_needed, written) = Default::default();
        let current = Mutex::new(Some(connections.clone()));
        let supervisor =
            Arc::new(Self { url, owner, notifier, vacuum_needed, connections: current, written });
        Ok((supervisor.clone(), supervisor.supervise(connections, listener)))
    }

    pub fn connections(&self) -> Result<Arc<Connections>> {
        self.connections.lock().clone().ok_or(StoreError::Unresponsive)
    }

    pub fn takes_writes(&self) -> bool {
        self.written.lock().is_some_and(|at| at.elapsed() < HEARTBEAT_INTERVAL + HEARTBEAT_TIMEOUT)
    }

    async fn supervise(
        self: Arc<Self>,
        mut connections: Arc<Connections>,
        mut listener: PgListener,
    ) {
        loop {
            let error = tokio::select! {
                error = self.listen(listener) => error,
                error = self.try_writes(&connections) => error,
                () = connections.broken.cancelled() => StoreError::Unresponsive,
                never = self.vacuum(&connections) => match never {},
            };
            tracing::warn!(%error, "connecting to the database again");
            // An old primary may still call itself one, while its commits wait for the standby.
            let resume_at =
                connections.host + usize::from(matches!(error, StoreError::Unresponsive));
            drop(connections);
            (connections, listener) = self.reconnect(resume_at).await;
            *self.connections.lock() = Some(connections.clone());
            tracing::info!("connected to the database");
            // Other replicas may have announced records while no connection was listening.
            self.notifier.wake_all();
        }
    }

    async fn reconnect(&self, resume_at: usize) -> (Arc<Connections>, PgListener) {
        let mut reported = String::new();
        loop {
            sleep(RECONNECT_PAUSE).await;
            let open = async {
                // The files behind the URL are read again, since a certificate may have been
                // renewed.
                let target = Target::of(&self.url)?;
                Connections::reopen(&target, &self.owner, &self.notifier, resume_at).await
            };
            match open.await {
                Ok(opened) => return opened,
                Err(error) => {
                    self.abandon();
                    if std::mem::replace(&mut reported, error.to_string()) != reported {
                        tracing::error!(%error, "not ready; trying again");
                    }
                }
            }
        }
    }

    fn abandon(&self) {
        *self.written.lock() = None;
        if let Some(connections) = self.connections.lock().take() {
            connections.abandon();
        }
    }

    /// Passes other replicas' announcements to the feed notifier until the connection fails.
    async fn listen(&self, mut listener: PgListener) -> StoreError {
        loop {
            match timeout(HEARTBEAT_INTERVAL, listener.try_recv()).await {
                Ok(Ok(Some(announcement))) => {
                    if let Ok(key) = announcement.payload().parse() {
                        self.notifier.counter(key).add(FeedCounter::UNKNOWN);
                    }
                }
                Ok(Ok(None)) => return StoreError::Closed,
                Ok(Err(error)) => return error.into(),
                Err(_) => match timeout(HEARTBEAT_TIMEOUT, listener.execute("SELECT 1")).await {
                    Ok(Ok(_)) => {}
                    Ok(Err(error)) => return error.into(),
                    Err(_) => {
                        self.abandon();
                        return StoreError::Unresponsive;
                    }
                },
            }
        }
    }

    /// Commits a trial write again and again, because only a commit shows that a synchronous
    /// standby is gone. Returns when a new connection might succeed where this one fails.
    async fn try_writes(&self, connections: &Connections) -> StoreError {
        let mut is_reported = false;
        loop {
            let write = connections.writers.execute("UPDATE owner SET id = id");
            let result =
                timeout(STATEMENT_TIMEOUT, write).await.unwrap_or(Err(sqlx::Error::PoolTimedOut));
            *self.written.lock() = result.is_ok().then(Instant::now);
            match result {
                Ok(_) => is_reported = false,
                Err(sqlx::Error::Database(error)) if error.code().as_deref() != Some(READ_ONLY) => {
                    if !std::mem::replace(&mut is_reported, true) {
                        tracing::error!(%error, "not ready, since the database takes no writes");
                    }
                }
                Err(error) => return error.into(),
            }
            sleep(HEARTBEAT_INTERVAL).await;
        }
    }

    /// Vacuums after each purge. Autovacuum runs once a minute at best, and until it does each new
    /// round would take new space.
    async fn vacuum(&self, connections: &Connections) -> Infallible {
        loop {
            self.vacuum_needed.notified().await;
            // Truncating would lock the table, for space that the next round needs again.
            let sql = "VACUUM (SKIP_LOCKED, TRUNCATE false) parts";
            let vacuum = async { Ok(connections.readers.execute(sql).await?) };
            if let Err(error) = connections.within(PURGE_TIMEOUT, vacuum).await {
                tracing::warn!(%error, "cannot vacuum; the space of old rounds is reused later");
            }
        }
    }
}
