//! Opening, migrating and claiming an SQLite or PostgreSQL database.

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use sqlx::sqlite::{
    SqliteAutoVacuum, SqliteConnectOptions, SqliteConnection, SqliteJournalMode, SqlitePoolOptions,
    SqliteSynchronous,
};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, Executor, Postgres, SqlStr};

use super::bells::Bell;
use super::dialect::CHANNEL;
use super::shards::{ShardFiles, ShardTable};
use super::sql::SqlStore;
use super::volume::{LOG_BYTES, LONGEST_LOG, Volume};
use super::{Bells, Store, StoreError};

/// One dialect's migrations, compiled in. A released file is never edited; a change is a new one.
/// They are listed by hand because sqlx's own macro compiles both drivers and TLS a second time.
macro_rules! migrations {
    ($dialect:literal) => {
        migrator(&[include_str!(concat!("../../../migrations/", $dialect, "/0001_rounds.sql"))])
    };
}

fn migrator(scripts: &[&'static str]) -> Migrator {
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
    #[error(
        "cannot open the database: {0}. Check --database, and that its folder or server exists"
    )]
    Connect(#[from] sqlx::Error),
    #[error("cannot migrate the database: {0}. If a newer veilsum wrote it, run that version")]
    Migrate(#[from] MigrateError),
    #[error(
        "this database belongs to {server} of federation {federation}; \
         give each server a --database of its own"
    )]
    OtherOwner { federation: String, server: String },
    #[error(
        "cannot tidy the shard files beside the database: {0}. Let this user list and write that folder"
    )]
    Strays(StoreError),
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
            let store = open_postgres(url).await?;
            check_owner(store.claim(federation, server).await?, federation, server)?;
            Ok(Arc::new(store))
        }
        _ => Err(OpenError::Url),
    }
}

/// The same for an SQLite file.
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
    let store = SqlStore::new(readers, writers, shards.clone(), Some(volume), Arc::default(), None);
    check_owner(store.claim(federation, server).await?, federation, server)?;
    shards.remove_strays().await.map_err(OpenError::Strays)?;
    Ok(Arc::new(store))
}

/// The setting counts pages, and the first release's are 16 times as large.
async fn limit_log(db: &mut SqliteConnection) -> sqlx::Result<()> {
    let page: u64 = sqlx::query_scalar("PRAGMA page_size").fetch_one(&mut *db).await?;
    let sql = format!("PRAGMA wal_autocheckpoint = {}", (LOG_BYTES / page).max(16));
    db.execute(AssertSqlSafe(sql)).await.map(drop)
}

fn check_owner(owner: (String, String), federation: &str, server: &str) -> Result<(), OpenError> {
    if (&*owner.0, &*owner.1) == (federation, server) {
        return Ok(());
    }
    Err(OpenError::OtherOwner { federation: owner.0, server: owner.1 })
}

async fn open_postgres(url: &str) -> Result<SqlStore<Postgres>, OpenError> {
    let options =
        PgConnectOptions::from_str(url).map_err(|_| OpenError::Url)?.disable_statement_logging();
    // A pool would retry in silence and then report only that it timed out.
    let mut first = options.connect().await?;
    migrations!("postgres").run(&mut first).await?;
    first.close().await?;

    let pool =
        |size| PgPoolOptions::new().max_connections(size).acquire_timeout(Duration::from_secs(10));
    let writers = pool(3).after_connect(|connection, _| {
        Box::pin(async move {
            // Commits must be durable whatever the default, and a replica that vanishes inside
            // a transaction must not keep its locks.
            let settings = "SELECT set_config('synchronous_commit', 'on', false) \
                            WHERE current_setting('synchronous_commit') = 'off'; \
                            SET idle_in_transaction_session_timeout = '15s'";
            connection.execute(settings).await.map(drop)
        })
    });
    let bells = Arc::<Bells>::default();
    let mut listener =
        PgListener::connect_with(&pool(1).connect_lazy_with(options.clone())).await?;
    listener.listen(CHANNEL).await?;
    let relay = tokio::spawn(relay_announcements(listener, bells.clone()));
    let readers = pool(8).connect_lazy_with(options.clone());
    let writers = writers.connect_lazy_with(options);
    let shards = Arc::new(ShardTable::new(readers.clone(), writers.clone()));
    Ok(SqlStore::new(readers, writers, shards, None, bells, Some(relay)))
}

async fn relay_announcements(mut listener: PgListener, bells: Arc<Bells>) {
    loop {
        match listener.try_recv().await {
            Ok(Some(announcement)) => {
                if let Ok(round) = announcement.payload().parse() {
                    bells.of(round).ring(Bell::UNKNOWN);
                }
            }
            // Reconnected; announcements may have been missed meanwhile.
            Ok(None) => bells.ring_all(),
            Err(error) => {
                tracing::warn!(%error, "cannot listen to the other replicas; trying again");
                tokio::time::sleep(Duration::from_secs(1)).await;
                let _ = sqlx::query("SELECT 1").execute(&mut listener).await;
                bells.ring_all();
            }
        }
    }
}
