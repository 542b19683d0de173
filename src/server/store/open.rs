//! Opening, migrating and claiming an SQLite or PostgreSQL database.

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::sqlite::{
    SqliteAutoVacuum, SqliteConnectOptions, SqliteConnection, SqliteJournalMode, SqlitePoolOptions,
    SqliteSynchronous,
};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor, SqlStr};

use super::postgres::{PostgresStore, Target, UrlError};
use super::shards::{ShardFiles, ShardTable};
use super::sql::SqlStore;
use super::volume::{LOG_BYTES, LONGEST_LOG, Volume};
use super::{Store, StoreError};

/// One dialect's migrations, compiled in. A released file is never edited; a change is a new one.
/// They are listed by hand because sqlx's own macro compiles both drivers and TLS a second time.
macro_rules! migrations {
    ($dialect:literal) => {
        $crate::server::store::open::migrator(&[include_str!(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/migrations/",
            $dialect,
            "/0001_rounds.sql"
        ))])
    };
}
pub(super) use migrations;

pub(super) fn migrator(scripts: &[&'static str]) -> Migrator {
    let migration = |(version, script): (i64, &&'static str)| {
        Migration::new(
            version,
            "veilsum".into(),
            MigrationType::Simple,
            SqlStr::from_static(script),
            false,
        )
    };
    Migrator::with_migrations((1..).zip(scripts).map(migration).collect())
}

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
    Migrate(#[from] MigrateError),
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

/// The one server of one federation that a database belongs to.
#[derive(PartialEq)]
pub(super) struct Owner {
    pub federation: String,
    pub server: String,
}

impl Owner {
    fn new(federation: &str, server: &str) -> Self {
        Self { federation: federation.to_owned(), server: server.to_owned() }
    }

    pub fn check(&self, found: Self) -> Result<(), OpenError> {
        if *self == found {
            return Ok(());
        }
        Err(OpenError::OtherOwner { federation: found.federation, server: found.server })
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
    migrations!("sqlite").run(&writers).await?;
    let (readers, volume) =
        (pool(4).connect_lazy_with(options), Volume::new(file, writers.clone()));
    let (table, volume) = (ShardTable::new(readers.clone(), writers.clone()), Arc::new(volume));
    let shards = Arc::new(ShardFiles::new(file, table, volume.clone()));
    let store = SqlStore::new(readers, writers, shards.clone(), Some(volume), Arc::default());
    let owner = Owner::new(federation, server);
    store.claim(&owner).await?;
    owner.check(store.owner().await?)?;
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
