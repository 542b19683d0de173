//! Finding out whether an SQLite store takes writes, by making one when asked.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use sqlx::{Executor, Pool, Sqlite};
use tokio::time::{Instant, timeout};

use super::{Result, StoreError};
use crate::compute::blocking;

/// Anyone may ask, so a verdict is kept for this long to bound the syncs that asking causes.
const FRESH_FOR: Duration = Duration::from_secs(1);
/// The wait for the probe's write. It is below the timeouts of `veilsum probe` and `veilsum check`.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a failed write of a shard file counts. Clients that still need it retry sooner.
const FAILURE_LASTS: Duration = Duration::from_secs(5);

pub struct WriteProbe {
    folder: PathBuf,
    /// The database's write-ahead log.
    log: PathBuf,
    writers: Pool<Sqlite>,
    /// When the latest probe began, and whether the latest that ended succeeded.
    latest: tokio::sync::Mutex<(Option<Instant>, bool)>,
    /// When the latest write of a shard file failed, if it did.
    shard_failure: Mutex<Option<Instant>>,
}

impl WriteProbe {
    pub fn new(folder: &Path, log: &Path, writers: Pool<Sqlite>) -> Self {
        let (folder, log, latest) = (folder.to_owned(), log.to_owned(), (None, true).into());
        Self { folder, log, writers, latest, shard_failure: Mutex::default() }
    }

    /// Notes how a write of a shard file went. It can fail where the probe's small writes do not.
    /// A full disk is reported by other means.
    pub fn note_shard_write(&self, error: Option<&StoreError>) {
        let failure = error.filter(|error| !matches!(error, StoreError::Full));
        *self.shard_failure.lock() = failure.map(|_| Instant::now());
    }

    pub async fn succeeds(&self) -> bool {
        if self.shard_failure.lock().is_some_and(|at| at.elapsed() < FAILURE_LASTS) {
            return false;
        }
        let (began, verdict) = &mut *self.latest.lock().await;
        if began.is_none_or(|at| at.elapsed() >= FRESH_FOR) {
            *began = Some(Instant::now());
            let result = self.write_in_time().await;
            match (&result, *verdict) {
                (Err(error), true) => tracing::error!(
                    %error,
                    "not ready, since the database takes no writes; its folder must be writable, \
                     and no other process may hold its lock"
                ),
                (Ok(()), false) => tracing::info!("the database takes writes again"),
                _ => {}
            }
            // Those who queued behind a slow probe share its verdict.
            (*began, *verdict) = (Some(Instant::now()), result.is_ok());
        }
        *verdict
    }

    async fn write_in_time(&self) -> Result<()> {
        let last_write = || self.log.metadata().and_then(|log| log.modified()).ok();
        let before = last_write();
        match timeout(PATIENCE, self.write()).await {
            Ok(result) => result,
            // The probe is only queued behind other writes, and those get through.
            Err(_) if last_write() != before => Ok(()),
            Err(_) => Err(StoreError::Unresponsive),
        }
    }

    /// Makes a file in the folder, as each large round must, and commits to the database.
    async fn write(&self) -> Result<()> {
        let folder = self.folder.clone();
        blocking(move || tempfile::tempfile_in(folder)?.write_all(&[0])).await?;
        Ok(self.writers.execute("UPDATE owner SET id = id").await.map(drop)?)
    }
}
