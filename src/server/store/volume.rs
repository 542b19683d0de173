//! The disk under an SQLite database.
//!
//! Removing a round is a write too, so a disk that filled up completely could never be cleared.
//! Shards therefore stop short of the last megabytes, and other writes short of the very last one.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use sqlx::{AssertSqlSafe, Executor, Pool, Sqlite, query_as};
use veilsum_protocol::params::geometry::MAX_PART_BYTES;

use super::probe::WriteProbe;
use super::{Result, StoreError};
use crate::compute::blocking;

/// The free bytes that only expiry may use. Shards leave twice this, so that open rounds can
/// finish.
const HEADROOM: u64 = 1 << 20;
/// The write-ahead log is copied into the database at this size, so that the headroom always holds
/// it.
pub const LOG_BYTES: u64 = HEADROOM / 2;
/// A log that has grown past this is truncated. A shorter one keeps its space for expiry to use.
pub const LONGEST_LOG: u64 = 4 * LOG_BYTES;
/// Fewer free bytes than this stay in the database for the next round.
const SPARE_BYTES: u64 = 4 << 20;
/// An older database is rewritten, which holds up writers, only if it holds no more than this.
const REWRITTEN_BYTES: u64 = 32 << 20;

pub struct Volume {
    pub probe: WriteProbe,
    folder: PathBuf,
    /// The name of the database's file, with which its other files' names begin.
    name: OsString,
    log: PathBuf,
    writers: Pool<Sqlite>,
    /// The bytes of the parts that are being written.
    claimed: AtomicU64,
    /// The bytes in the free pages of a database that cannot shrink. Shard files cannot use them.
    free_page_bytes: AtomicU64,
}

pub struct Claim<'a>(&'a AtomicU64, u64);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Ordering::Relaxed);
    }
}

impl Volume {
    pub fn new(database: &Path, writers: Pool<Sqlite>) -> Self {
        let folder = database.parent().filter(|folder| !folder.as_os_str().is_empty());
        let (folder, mut log) = (folder.unwrap_or(Path::new(".")), database.as_os_str().to_owned());
        log.push("-wal");
        let (claimed, free_page_bytes) = Default::default();
        let probe = WriteProbe::new(folder, log.as_ref(), writers.clone());
        Self {
            probe,
            folder: folder.to_owned(),
            name: database.file_name().unwrap_or_default().to_owned(),
            log: log.into(),
            writers,
            claimed,
            free_page_bytes,
        }
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Sets room aside for a part in a shard file, until the claim is dropped.
    pub fn claim(&self, bytes: u64) -> Result<Claim<'_>> {
        self.claim_beyond(2 * HEADROOM, bytes)
    }

    /// Sets room aside for a part in the main database, which is also written to the log.
    pub fn claim_in_table(&self, bytes: u64) -> Result<Claim<'_>> {
        match self.has_free_pages() {
            true => self.claim_beyond(HEADROOM, bytes),
            false => self.claim(2 * bytes),
        }
    }

    /// Whether a round of `bytes` fits better in the main database's free pages than beside it.
    pub fn prefers_table(&self, bytes: u64) -> bool {
        let available = self.available();
        available / 4 < bytes && available < self.free_page_bytes.load(Ordering::Relaxed)
    }

    /// Refuses a spec, a record or a vote that would take the space kept for expiry.
    pub fn admit_small_write(&self) -> Result<()> {
        (self.available() >= HEADROOM).then_some(()).ok_or(StoreError::Full)
    }

    /// Whether a part of the largest size would be accepted now.
    pub fn has_room(&self) -> bool {
        let copies = if self.has_free_pages() { 1 } else { 2 };
        self.available() >= copies * (HEADROOM + MAX_PART_BYTES as u64)
    }

    /// Gives the database's free pages back to the disk, where shard files can use them.
    pub async fn reclaim(&self) -> Result<()> {
        let sql = "SELECT page_size, page_count, freelist_count, auto_vacuum FROM pragma_page_size, \
                   pragma_page_count, pragma_freelist_count, pragma_auto_vacuum";
        let (page, pages, free, can_shrink): (u64, u64, u64, bool) =
            query_as(sql).fetch_one(&self.writers).await?;
        self.free_page_bytes.store(if can_shrink { 0 } else { free * page }, Ordering::Relaxed);
        if free * page < SPARE_BYTES && self.has_room() {
            return Ok(());
        }
        // Shrinking writes to the log, so the log is emptied both before and after.
        let _ = self.checkpoint().await;
        let shrunk = match can_shrink {
            true => self.shrink(free, page).await,
            false => self.rewrite((pages - free) * page, free * page).await,
        };
        self.checkpoint().await.and(shrunk)
    }

    async fn shrink(&self, free_pages: u64, page: u64) -> Result<()> {
        let at_once = (LOG_BYTES / page).max(1);
        for _ in 0..free_pages.div_ceil(at_once) {
            let sql = AssertSqlSafe(format!("PRAGMA incremental_vacuum({at_once})"));
            self.writers.execute(sql).await?;
        }
        Ok(())
    }

    /// Lets a database from the first release shrink. That takes a `VACUUM`, which copies all that
    /// the database holds into the log.
    async fn rewrite(&self, used: u64, free: u64) -> Result<()> {
        if used <= REWRITTEN_BYTES.min(free) && self.available() >= used + HEADROOM {
            let sql = "PRAGMA auto_vacuum = INCREMENTAL; VACUUM";
            self.writers.execute(sql).await?;
            self.free_page_bytes.store(0, Ordering::Relaxed);
        }
        Ok(())
    }

    async fn checkpoint(&self) -> Result<()> {
        let sql = match self.log.metadata().is_ok_and(|log| log.len() > LONGEST_LOG) {
            true => "PRAGMA wal_checkpoint(TRUNCATE)",
            false => "PRAGMA wal_checkpoint(RESTART)",
        };
        Ok(self.writers.execute(sql).await.map(drop)?)
    }

    fn claim_beyond(&self, kept: u64, bytes: u64) -> Result<Claim<'_>> {
        let claimed = self.claimed.fetch_add(bytes, Ordering::Relaxed) + bytes;
        let claim = Claim(&self.claimed, bytes);
        (self.available() >= kept + claimed).then_some(claim).ok_or(StoreError::Full)
    }

    fn has_free_pages(&self) -> bool {
        self.free_page_bytes.load(Ordering::Relaxed) >= SPARE_BYTES
    }

    /// The free bytes, and if those are not `wanted`, the bytes of the database's own files too.
    /// Adding those up takes a look at every shard file.
    pub async fn room(self: Arc<Self>, wanted: u64) -> u64 {
        let available = self.available();
        let free = available.saturating_add(self.free_page_bytes.load(Ordering::Relaxed));
        if free >= wanted {
            return free;
        }
        blocking(move || {
            let name = self.name.as_encoded_bytes();
            let files = self.folder.read_dir().into_iter().flatten().flatten();
            let own = files.filter(|file| file.file_name().as_encoded_bytes().starts_with(name));
            available + own.filter_map(|file| Some(file.metadata().ok()?.len())).sum::<u64>()
        })
        .await
    }

    /// The disk's free bytes. If the file system does not report them, writes are tried anyway.
    pub fn available(&self) -> u64 {
        let known = fs4::statvfs(&self.folder).ok().filter(|space| space.total_space() > 0);
        known.map_or(u64::MAX, |space| space.available_space())
    }
}
