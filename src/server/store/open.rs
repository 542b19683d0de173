//! Opening an SQLite or PostgreSQL database.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use sqlx::sqlite::{
    SqliteAutoVacuum, SqliteConnectOptions, SqliteConnection, SqliteJournalMode, SqlitePoolOptions,
    SqliteSynchronous,
};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor};

use super::owner::Owner;
use super::postgres::{PostgresStore, Target, find_primary};
use super::shards::{ShardFiles, ShardTable};
use super::sql::SqlStore;
use super::volume::{LOG_BYTES, LONGEST_LOG, Volume};
use super::{OpenError, Store, migrate};

/// Whether `url` is PostgreSQL's, and only a root certificate of the operator's may vouch for it.
pub fn has_own_root(url: &str) -> bool {
    url.starts_with("postgres") && Target::of(url).ok().is_none_or(|target| target.has_own_root())
}

/// Opens, creates or migrates the database of one server of one federation.
pub async fn open(url: &str, federation: &str, server: &str) -> Result<Arc<dyn Store>, OpenError> {
    match sqlite_file(url)? {
        Some(file) => open_file(&file, federation, server).await,
        None => Ok(Arc::new(PostgresStore::open(url, Owner::new(federation, server)).await?)),
    }
}

/// Checks that opening `url`, or else `file`, would neither create nor migrate a database. A
/// migration would stop a server of an older release that is using it.
pub async fn require_current(url: Option<&str>, file: &Path) -> Result<(), OpenError> {
    let select = migrate::VERSION;
    let version: sqlx::Result<i64> = match url.map_or(Ok(Some(file.to_owned())), sqlite_file)? {
        Some(file) if !file.exists() => return Err(OpenError::NoFile(file)),
        Some(file) => {
            let options = SqliteConnectOptions::new().filename(file).disable_statement_logging();
            let mut db = options.connect().await?;
            let version = sqlx::query_scalar(select).fetch_one(&mut db).await;
            db.close().await.and(version)
        }
        None => {
            let (_, mut db) = find_primary(&Target::of(url.unwrap_or_default())?, 0).await?;
            let version = sqlx::query_scalar(select).fetch_one(&mut db).await;
            db.close().await.and(version)
        }
    };
    match version? {
        migrate::CURRENT => Ok(()),
        _ => Err(OpenError::OtherVersion),
    }
}

/// The file that `url` names, or `None` if it is PostgreSQL's.
fn sqlite_file(url: &str) -> Result<Option<PathBuf>, OpenError> {
    match url.split_once(':') {
        Some(("sqlite", _)) => {
            let options = SqliteConnectOptions::from_str(url).map_err(|_| OpenError::Url)?;
            let file = options.get_filename();
            // Nothing in memory is durable, and an acknowledgement promises that.
            if url.contains(":memory:")
                || url.contains("mode=memory")
                || file.as_os_str().is_empty()
            {
                return Err(OpenError::Url);
            }
            Ok(Some(file.to_owned()))
        }
        Some(("postgres" | "postgresql", _)) => Ok(None),
        _ => Err(OpenError::Url),
    }
}

/// Opens, creates or migrates the SQLite database in `file`.
pub async fn open_file(
    file: &Path,
    federation: &str,
    server: &str,
) -> Result<Arc<dyn Store>, OpenError> {
    let options = SqliteConnectOptions::new()
        .filename(file)
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .foreign_keys(true)
        .pragma("fullfsync", "ON")
        // A container may have no temporary folder that can be written.
        .pragma("temp_store", "MEMORY")
        .pragma("journal_size_limit", LONGEST_LOG.to_string())
        .row_buffer_size(16)
        .disable_statement_logging();
    // On a database that exists, this setting would be a write, which a full disk refuses.
    if !file.exists() {
        options.clone().auto_vacuum(SqliteAutoVacuum::Incremental).connect().await?.close().await?;
    }
    let pool = |size| SqlitePoolOptions::new().max_connections(size).test_before_acquire(false);
    let writers = pool(1).after_connect(|db, _| Box::pin(limit_log(db)));
    let writers = writers.connect_with(options.clone()).await?;
    let volume = Arc::new(Volume::new(file, writers.clone()));
    let owner = Owner::new(federation, server);
    migrate::sqlite::run(&mut *writers.acquire().await?, &owner, &volume).await?;
    let readers = pool(4).connect_lazy_with(options);
    let table = ShardTable::new(readers.clone(), writers.clone());
    let shards = Arc::new(ShardFiles::new(file, table, volume.clone()));
    let store = SqlStore::new(readers, writers, shards.clone(), Some(volume), Arc::default());
    shards.remove_orphans().await.map_err(OpenError::OrphanFiles)?;
    Ok(Arc::new(store))
}

/// Has the write-ahead log checkpointed at [`LOG_BYTES`]. SQLite counts that limit in pages, and a
/// database from the first release has pages of 64 KiB in place of 4 KiB.
async fn limit_log(db: &mut SqliteConnection) -> sqlx::Result<()> {
    let page: u64 = sqlx::query_scalar("PRAGMA page_size").fetch_one(&mut *db).await?;
    let sql = format!("PRAGMA wal_autocheckpoint = {}", (LOG_BYTES / page).max(16));
    db.execute(AssertSqlSafe(sql)).await.map(drop)
}
