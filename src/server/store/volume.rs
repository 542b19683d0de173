//! The disk under an SQLite database.
//!
//! Removing a round is a write too, so a disk that was let fill up could never be cleared. Shards
//! therefore stop short of the last megabytes, and other writes short of the very last one.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use sqlx::{AssertSqlSafe, Executor, Pool, Sqlite, query_as};

use super::{Result, StoreError};
use crate::protocol::geometry::MAX_PART_BYTES;

/// Kept for expiry. As much again is kept from shards, so that open rounds can finish.
const HEADROOM: u64 = 1 << 20;
/// The log is copied into the database at this size, so that the headroom always holds it.
pub const LOG_BYTES: u64 = HEADROOM / 2;
/// Fewer free bytes than this stay in the database for the next round.
const SPARE_BYTES: u64 = 4 << 20;
/// An older database is rewritten, which holds up writers, only if it holds no more than this.
const REWRITTEN_BYTES: u64 = 32 << 20;

pub struct Volume {
    folder: PathBuf,
    writers: Pool<Sqlite>,
    /// Bytes that are on their way to the disk.
    claimed: AtomicU64,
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
        Self { folder: folder.unwrap_or(Path::new(".")).to_owned(), writers, claimed: 0.into() }
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Sets room aside for a part, until the claim is dropped.
    pub fn claim(&self, bytes: u64) -> Result<Claim<'_>> {
        let claimed = self.claimed.fetch_add(bytes, Ordering::Relaxed) + bytes;
        let claim = Claim(&self.claimed, bytes);
        (self.available() >= 2 * HEADROOM + claimed).then_some(claim).ok_or(StoreError::Full)
    }

    /// For a spec, a record or a vote.
    pub fn admit_small_write(&self) -> Result<()> {
        (self.available() >= HEADROOM).then_some(()).ok_or(StoreError::Full)
    }

    /// Whether any one part would be taken.
    pub fn has_room(&self) -> bool {
        self.available() >= 2 * (HEADROOM + MAX_PART_BYTES as u64)
    }

    /// Gives the database's free pages back to the disk, where shard files can use them.
    pub async fn reclaim(&self) -> Result<()> {
        let sql = "SELECT page_size, page_count, freelist_count, auto_vacuum FROM pragma_page_size, \
                   pragma_page_count, pragma_freelist_count, pragma_auto_vacuum";
        let (page, pages, free, can_shrink): (u64, u64, u64, bool) =
            query_as(sql).fetch_one(&self.writers).await?;
        if free * page < SPARE_BYTES && self.has_room() {
            return Ok(());
        }
        if can_shrink {
            let at_once = (LOG_BYTES / page).max(1);
            for _ in 0..free.div_ceil(at_once) {
                let sql = AssertSqlSafe(format!("PRAGMA incremental_vacuum({at_once})"));
                self.writers.execute(sql).await?;
            }
        } else if 2 * free >= pages && (pages - free) * page <= REWRITTEN_BYTES {
            // Databases from the first release can shrink only after this.
            let sql = "PRAGMA temp_store = MEMORY; PRAGMA auto_vacuum = INCREMENTAL; VACUUM";
            self.writers.execute(sql).await?;
        }
        self.writers.execute("PRAGMA wal_checkpoint(TRUNCATE)").await?;
        Ok(())
    }

    /// Where the file system does not say, the write itself finds out.
    fn available(&self) -> u64 {
        let known = fs4::statvfs(&self.folder).ok().filter(|space| space.total_space() > 0);
        known.map_or(u64::MAX, |space| space.available_space())
    }
}
