//! One set of connections to one host. It is replaced as a whole when any stops answering.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use sqlx::{
    ConnectOptions, Connection, Executor, PgConnection, PgPool, Postgres, query_as, query_scalar,
};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::target::Target;
use crate::server::store::dialect::CHANNEL;
use crate::server::store::owner::Owner;
use crate::server::store::shards::ShardTable;
use crate::server::store::sql::SqlStore;
use crate::server::store::{FeedNotifier, OpenError, Result, StoreError, migrate};

/// The limit for a small statement. It is shorter than a client waits, or it would never be
/// reached.
pub const STATEMENT_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest wait for a free connection. It is shorter than a statement's limit, so that a long
/// queue is not mistaken for a database that has stopped answering.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(8);
/// A database tells of a full disk only by refusing a write. It counts as full for this long.
const FULL_FOR: Duration = Duration::from_secs(10);
/// The limit for each stage of a migration and for other first statements, which may wait for
/// another replica's.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(30);

/// Commits must be durable whatever the default. A replica that vanishes must not keep its locks
/// or its connections, and one that has given up must not stay in line for a lock.
const SETTINGS: &str = "SELECT set_config('synchronous_commit', 'on', false) \
    WHERE current_setting('synchronous_commit') = 'off'; \
    SET idle_in_transaction_session_timeout = '15s'; SET lock_timeout = '20s'; \
    SET tcp_keepalives_idle = 30; SET tcp_keepalives_interval = 10";

pub struct Connections {
    pub store: SqlStore<Postgres>,
    pub readers: PgPool,
    pub writers: PgPool,
    /// The index of the host in [`Target::candidates`].
    pub host: usize,
    /// Cancelled when a wait has run out or a connection has failed. The other calls under way may
    /// still succeed.
    pub broken: CancellationToken,
    abandoned: CancellationToken,
    last_full: Mutex<Option<Instant>>,
}

impl Connections {
    /// Connects to the first primary and migrates its database, as a server does when it starts.
    pub async fn open(
        target: &Target,
        owner: &Owner,
        notifier: &Arc<FeedNotifier>,
    ) -> Result<(Arc<Self>, PgListener), OpenError> {
        let (host, mut first) = find_primary(target, 0).await?;
        let stalled = |_| OpenError::NoHost(no_answer(&target.candidates[host], STARTUP_TIMEOUT));
        timeout(STARTUP_TIMEOUT, first.execute(SETTINGS)).await.map_err(stalled)??;
        migrate::postgres::run(&mut first, owner, STARTUP_TIMEOUT, stalled).await?;
        Self::to_host(target, owner, notifier, (host, first)).await
    }

    /// Connects to the first primary, trying the hosts from `resume_at` on.
    pub async fn reopen(
        target: &Target,
        owner: &Owner,
        notifier: &Arc<FeedNotifier>,
        resume_at: usize,
    ) -> Result<(Arc<Self>, PgListener), OpenError> {
        Self::to_host(target, owner, notifier, find_primary(target, resume_at).await?).await
    }

    async fn to_host(
        target: &Target,
        owner: &Owner,
        notifier: &Arc<FeedNotifier>,
        (host, first): (usize, PgConnection),
    ) -> Result<(Arc<Self>, PgListener), OpenError> {
        let options = &target.candidates[host];
        let pool = |size| {
            let pool = PgPoolOptions::new().max_connections(size).acquire_timeout(ACQUIRE_TIMEOUT);
            // Idle connections are closed before a firewall would drop them unannounced.
            (pool.idle_timeout(Duration::from_secs(30)))
                .after_connect(|db, _| Box::pin(async { db.execute(SETTINGS).await.map(drop) }))
                .connect_lazy_with(options.clone())
        };
        let (readers, writers) = (pool(8), pool(3));
        let shards = Arc::new(ShardTable::new(readers.clone(), writers.clone()));
        let store = SqlStore::new(readers.clone(), writers.clone(), shards, None, notifier.clone());
        let stalled = |_| OpenError::NoHost(no_answer(options, STARTUP_TIMEOUT));
        let prepare = async {
            first.close().await?;
            owner.check(query_as(Owner::SELECT).fetch_one(&writers).await?)?;
            let mut listener = PgListener::connect_with(&pool(1)).await?;
            listener.eager_reconnect(false);
            listener.listen(CHANNEL).await?;
            Ok::<_, OpenError>(listener)
        };
        let listener = timeout(STARTUP_TIMEOUT, prepare).await.map_err(stalled)??;
        let (broken, abandoned, last_full) = Default::default();
        Ok((
            Arc::new(Self { store, readers, writers, host, broken, abandoned, last_full }),
            listener,
        ))
    }

    /// Waits for `work`, but not past `limit` or until these connections are abandoned. A write
    /// that is given up may still commit, which does no harm: every request can be repeated.
    pub async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let ended = self.abandoned.run_until_cancelled(timeout(limit, work)).await;
        let result = ended.and_then(Result::ok);
        match &result {
            Some(Err(StoreError::Full)) => *self.last_full.lock() = Some(Instant::now()),
            Some(Err(StoreError::Database(error))) => {
                if let Some(sqlx::Error::Io(_) | sqlx::Error::Tls(_)) = error.downcast_ref() {
                    self.broken.cancel();
                }
            }
            Some(_) => {}
            None => self.broken.cancel(),
        }
        result.unwrap_or(Err(StoreError::Unresponsive))
    }

    pub fn was_just_full(&self) -> bool {
        self.last_full.lock().is_some_and(|at| at.elapsed() < FULL_FOR)
    }

    /// Ends every call under way.
    pub fn abandon(&self) {
        // The pools close first, since an open one waits for an answer on each returned connection.
        drop((self.readers.close(), self.writers.close()));
        self.abandoned.cancel();
    }
}

impl Drop for Connections {
    fn drop(&mut self) {
        self.abandon();
    }
}

/// Finds a host that takes writes. It uses no pool, which would hide each failure behind a timeout.
pub async fn find_primary(
    target: &Target,
    start: usize,
) -> Result<(usize, PgConnection), OpenError> {
    let (candidates, mut reasons) = (target.candidates.iter().enumerate(), Vec::new());
    for (host, options) in candidates.cycle().skip(start).take(target.candidates.len()) {
        let attempt = async {
            let mut db = options.connect().await?;
            let ask = query_scalar("SELECT current_setting('transaction_read_only') = 'off'");
            Ok::<(bool, _), sqlx::Error>((ask.fetch_one(&mut db).await?, db))
        };
        reasons.push(match timeout(target.connect_timeout, attempt).await {
            Ok(Ok((true, db))) => return Ok((host, db)),
            Ok(Ok(_)) => format!("{} is a standby, or read-only", address(options)),
            Ok(Err(error)) if error.to_string().contains("CaUsedAsEndEntity") => format!(
                "{} shows a CA's certificate as its own; give it one with CA:FALSE",
                address(options)
            ),
            Ok(Err(sqlx::Error::Database(said))) => {
                format!("{}: {}", address(options), said.message())
            }
            Ok(Err(error)) => format!("{}: {error}", address(options)),
            Err(_) => no_answer(options, target.connect_timeout),
        });
    }
    Err(OpenError::NoHost(reasons.join("; ")))
}

fn no_answer(options: &PgConnectOptions, waited: Duration) -> String {
    format!("{} gave no answer in {waited:?}", address(options))
}

fn address(options: &PgConnectOptions) -> String {
    let socket = options.get_socket().map(|folder| folder.to_string_lossy());
    format!("{} port {}", socket.as_deref().unwrap_or(options.get_host()), options.get_port())
}
