//! Opening an SQLite or PostgreSQL database.

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use sqlx::migrate::MigrateError;
use sqlx::sqlite::{
    SqliteAutoVacuum, SqliteConnectOptions, SqliteConnection, SqliteJournalMode, SqlitePoolOptions,
    SqliteSynchronous,
};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor};

use super::postgres::{PostgresStore, Target, UrlError};
use super::shards::{ShardFiles, ShardTable};
use super::sql::SqlStore;
use super::volume::{LOG_BYTES, LONGEST_LOG, Volume};
use super::{Store, StoreError, is_disk_full, migrate};
use crate::units::show_bytes;

/// PostgreSQL's code for a role that lacks a privilege.
const NO_PRIVILEGE: &str = "42501";

/// Messages never quote the URL, which may hold a password.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("--database must be sqlite://FILE or postgres://USER:PASSWORD@HOST/NAME")]
    Url,
    #[error("cannot use --database: {0}")]
    Parameter(#[from] UrlError),
    #[error("cannot open the database: {0}. Check --database, and that its server is running")]
    NoHost(String),
    #[error(
        "cannot open the database: {0}. Check --database, and that its folder or server exists"
    )]
    Connect(#[from] sqlx::Error),
    #[error("cannot migrate the database: {0}. If a newer veilsum wrote it, run that version")]
    UnknownSchema(MigrateError),
    #[error("cannot migrate the database: {0}. The next start goes on from where this one stopped")]
    Interrupted(sqlx::Error),
    #[error(
        "cannot migrate the database, since its disk is full. Free some space and start again; \
         nothing is lost"
    )]
    Full,
    #[error(
        "migrating the database needs {} of free disk, and there is {}. It is unchanged, so free \
         some space, or run the older veilsum until some rounds have expired",
        show_bytes(*needed), show_bytes(*available)
    )]
    NoRoom { needed: u64, available: u64 },
    #[error("cannot make or use the tables: {0}. Make the role in --database the database's owner")]
    Forbidden(String),
    #[error(
        "this database belongs to {server} of federation {federation}; \
         give each server a --database of its own"
    )]
    OtherOwner { federation: String, server: String },
    #[error(
        "cannot tidy the shard files beside the database: {0}. Let this user list and write that folder"
    )]
    OrphanFiles(StoreError),
}

impl OpenError {
    /// Explains why a statement of a migration failed.
    pub(super) fn migrating(error: sqlx::Error) -> Self {
        match error.as_database_error() {
            Some(said) if said.code().as_deref() == Some(NO_PRIVILEGE) => {
                Self::Forbidden(said.message().to_owned())
            }
            _ if is_disk_full(&error) => Self::Full,
            _ => Self::Interrupted(error),
        }
    }
}

impl From<MigrateError> for OpenError {
    fn from(error: MigrateError) -> Self {
        match error {
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => {
                Self::migrating(error)
            }
            _ => Self::UnknownSchema(error),
        }
    }
}

/// The one server of one federation that a database belongs to.
pub(super) struct Owner {
    pub federation: String,
    pub server: String,
}

impl Owner {
    /// Reads the row that [`Self::check`] takes.
    pub const SELECT: &str = "SELECT federation, server FROM owner";

    fn new(federation: &str, server: &str) -> Self {
        Self { federation: federation.to_owned(), server: server.to_owned() }
    }

    pub fn check(&self, (federation, server): (String, String)) -> Result<(), OpenError> {
        if (&self.federation, &self.server) == (&federation, &server) {
            return Ok(());
        }
        Err(OpenError::OtherOwner { federation, server })
    }
}

/// Whether `url` is PostgreSQL's, and only a root certificate of the operator's may vouch for it.
pub fn has_own_root(url: &str) -> bool {
    url.starts_with("postgres") && Target::of(url).ok().is_none_or(|target| target.has_own_root())
}

/// Opens, creates or migrates the database of one server of one federation.
pub async fn open(url: &str, federation: &str, server: &str) -> Result<Arc<dyn Store>, OpenError> {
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
            open_file(file, federation, server).await
        }
        Some(("postgres" | "postgresql", _)) => {
            Ok(Arc::new(PostgresStore::open(url, Owner::new(federation, server)).await?))
        }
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
