//! Migrates an SQLite database, whose disk may be nearly full.

use sqlx::{Executor, Sqlite, SqliteConnection, query_as};

use super::{MOVING, RELEASED, ROUNDS_AT_ONCE, Stages, scripts};
use crate::server::store::OpenError;
use crate::server::store::owner::Owner;
use crate::server::store::volume::Volume;

/// The disk space allowed for each round of a transaction. The largest spec has 1 MiB, and both a
/// round and its range round pass through the write-ahead log.
const ROUND_BYTES: u64 = 4 << 20;

pub async fn run(
    db: &mut SqliteConnection,
    owner: &Owner,
    volume: &Volume,
) -> Result<(), OpenError> {
    let mut stages = Stages::<Sqlite>::new(db, scripts!("sqlite"));
    stages.claim(owner).await?;
    let version = stages.version().await?;
    if version <= MOVING {
        empty_log(stages.db).await?;
        // Until migration 2 the release that wrote the database can still serve it and expire its
        // rounds, so a migration that might not finish is not begun.
        if version == RELEASED {
            let needed = bytes_needed(stages.db).await?;
            if volume.available() < needed {
                return Err(OpenError::NoRoom { needed, available: volume.available() });
            }
        }
        let rounds = stages.begin_move().await?;
        let at_once = (volume.available() / ROUND_BYTES).clamp(1, ROUNDS_AT_ONCE as u64);
        for batch in rounds.chunks(at_once as usize) {
            empty_log(stages.db).await?;
            stages.move_rounds(batch).await?;
        }
        empty_log(stages.db).await?;
    }
    stages.finish().await
}

/// An estimate, on the high side, of the free disk space that moving one round at a time takes.
async fn bytes_needed(db: &mut SqliteConnection) -> sqlx::Result<u64> {
    /// The pages that one transaction writes to the log, beside those of specs and declarations.
    const LOG_PAGES: u64 = 24;
    /// The first pages of the new tables and their indexes.
    const NEW_PAGES: u64 = 16;
    /// The growth for each round, name and declaration, whose old pages may stay in use.
    const ROW_BYTES: u64 = 320;

    let sql = "SELECT page_size, page_count, freelist_count, \
                   (SELECT COALESCE(MAX(octet_length(spec)), 0) FROM rounds), \
                   (SELECT COUNT(*) FROM rounds) \
               FROM pragma_page_size, pragma_page_count, pragma_freelist_count";
    let (page, pages, free_pages, longest_spec, rounds): (u64, u64, u64, u64, u64) =
        query_as(sql).fetch_one(&mut *db).await?;
    let sql = "SELECT COALESCE(SUM(count), 0), COALESCE(MAX(count), 0) FROM \
               (SELECT COUNT(*) AS count FROM records WHERE kind = 'declared' GROUP BY round)";
    let (declarations, most_under_a_name): (u64, u64) = query_as(sql).fetch_one(db).await?;
    // A name's declarations are deleted in one transaction, and each may be on a page of its own.
    let log = (LOG_PAGES + pages.min(most_under_a_name)) * page + 2 * longest_spec;
    let growth = NEW_PAGES * page + 2 * longest_spec + (rounds + declarations) * ROW_BYTES;
    Ok(log + growth.saturating_sub(free_pages * page))
}

/// Gives the log's space back. A log that had filled the disk could not be copied into the
/// database.
async fn empty_log(db: &mut SqliteConnection) -> Result<(), OpenError> {
    db.execute("PRAGMA wal_checkpoint(TRUNCATE)").await.map(drop).map_err(OpenError::migrating)
}
