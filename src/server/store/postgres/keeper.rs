//! Watches the session, and replaces it when the database goes silent or stops taking writes.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::Executor;
use sqlx::postgres::PgListener;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::LENGTHY;
use super::session::{PROMPT, Session};
use super::target::Target;
use crate::server::store::bells::Bell;
use crate::server::store::open::Owner;
use crate::server::store::{Bells, OpenError, Result, StoreError};

/// Between heartbeats, and between trial writes.
const BEAT: Duration = Duration::from_secs(2);
/// A heartbeat has a connection to itself, so load does not delay it.
const BEAT_PATIENCE: Duration = Duration::from_secs(5);
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
const READ_ONLY: &str = "25006";

pub struct Keeper {
    url: String,
    owner: Owner,
    pub bells: Arc<Bells>,
    /// Told when parts have been deleted.
    pub litter: Notify,
    session: Mutex<Option<Arc<Session>>>,
    /// When the latest trial write ended, if it succeeded.
    written: Mutex<Option<Instant>>,
}

impl Keeper {
    /// Connects. The future must then be polled for as long as the keeper is used.
    pub async fn start(
        url: &str,
        owner: Owner,
    ) -> Result<(Arc<Self>, impl Future<Output = ()> + use<>), OpenError> {
        let (target, url, bells) = (Target::of(url)?, url.to_owned(), Arc::default());
        if target.ignores_its_root() {
            tracing::warn!("the database's certificate is not checked; add sslmode=verify-full");
        }
        let (session, listener) = Session::open(&target, &owner, &bells, None).await?;
        let (litter, written) = Default::default();
        let current = Mutex::new(Some(session.clone()));
        let keeper = Arc::new(Self { url, owner, bells, litter, session: current, written });
        Ok((keeper.clone(), keeper.keep(session, listener)))
    }

    pub fn session(&self) -> Result<Arc<Session>> {
        self.session.lock().clone().ok_or(StoreError::Silent)
    }

    pub fn takes_writes(&self) -> bool {
        self.written.lock().is_some_and(|at| at.elapsed() < BEAT + BEAT_PATIENCE)
    }

    async fn keep(self: Arc<Self>, mut session: Arc<Session>, mut listener: PgListener) {
        loop {
            let error = tokio::select! {
                error = self.listen(listener) => error,
                error = self.try_writes(&session) => error,
                () = session.stuck.cancelled() => StoreError::Silent,
                never = self.vacuum(&session) => match never {},
            };
            tracing::warn!(%error, "connecting to the database again");
            // An old primary may still call itself one, while its commits wait for the standby.
            let resume_at = session.host + usize::from(matches!(error, StoreError::Silent));
            drop(session);
            (session, listener) = self.reconnect(resume_at).await;
            *self.session.lock() = Some(session.clone());
            tracing::info!("connected to the database");
            // Announcements may have been missed meanwhile.
            self.bells.ring_all();
        }
    }

    async fn reconnect(&self, resume_at: usize) -> (Arc<Session>, PgListener) {
        let mut reported = String::new();
        loop {
            sleep(RECONNECT_PAUSE).await;
            let open = async {
                // Read again, for certificates and passwords that have been renewed.
                let target = Target::of(&self.url)?;
                Session::open(&target, &self.owner, &self.bells, Some(resume_at)).await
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
        if let Some(session) = self.session.lock().take() {
            session.abandon();
        }
    }

    /// Rings for the other replicas' announcements until the connection fails.
    async fn listen(&self, mut listener: PgListener) -> StoreError {
        loop {
            match timeout(BEAT, listener.try_recv()).await {
                Ok(Ok(Some(announcement))) => {
                    if let Ok(round) = announcement.payload().parse() {
                        self.bells.of(round).ring(Bell::UNKNOWN);
                    }
                }
                Ok(Ok(None)) => return StoreError::Closed,
                Ok(Err(error)) => return error.into(),
                Err(_) => match timeout(BEAT_PATIENCE, listener.execute("SELECT 1")).await {
                    Ok(Ok(_)) => {}
                    Ok(Err(error)) => return error.into(),
                    Err(_) => {
                        self.abandon();
                        return StoreError::Silent;
                    }
                },
            }
        }
    }

    /// Only a real commit shows that a synchronous standby is gone. Returns when another
    /// connection might do better.
    async fn try_writes(&self, session: &Session) -> StoreError {
        let mut is_reported = false;
        loop {
            let write = session.writers.execute("UPDATE owner SET id = id");
            let result = timeout(PROMPT, write).await.unwrap_or(Err(sqlx::Error::PoolTimedOut));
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
            sleep(BEAT).await;
        }
    }

    /// Autovacuum comes once a minute at best, and until then each new round would take new space.
    async fn vacuum(&self, session: &Session) -> Infallible {
        loop {
            self.litter.notified().await;
            // Truncating would lock the table, for space that the next round needs again.
            let sql = "VACUUM (SKIP_LOCKED, TRUNCATE false) parts";
            let vacuum = async { Ok(session.readers.execute(sql).await?) };
            if let Err(error) = session.bound(LENGTHY, vacuum).await {
                tracing::warn!(%error, "cannot vacuum; the space of old rounds is reused later");
            }
        }
    }
}
