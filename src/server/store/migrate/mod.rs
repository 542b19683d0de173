//! Brings a database up to the schema that this build uses.
//!
//! Migration 2 makes new tables, [`v1`] moves rounds into them, and migration 3 drops the old ones.
//! Every transaction leaves a database from which the next start goes on, and nothing is served
//! before the last. Older releases refuse the database from migration 2 on.

pub mod postgres;
pub mod sqlite;
mod v1;

use sqlx::migrate::{Migrate, Migration, MigrationType, Migrator};
use sqlx::{SqlStr, query, query_as, query_scalar};

use super::OpenError;
use super::dialect::Dialect;
use super::owner::Owner;

/// The only version that the first two releases know.
const RELEASED: i64 = 1;
/// The version at which rounds are moved from the old tables to the new.
const MOVING: i64 = 2;
/// The most rounds that one transaction moves.
const ROUNDS_AT_ONCE: usize = 128;

/// One dialect's migrations, compiled in. A released file is never edited; a change is a new one.
/// They are listed by hand because sqlx's own macro compiles both drivers and TLS a second time.
macro_rules! scripts {
    ($dialect:literal) => {
        scripts!($dialect, ["0001_rounds", "0002_names", "0003_drop_v1", "0004_absences", "0005_solo_rounds", "0006_roster", "0007_activity"])
    };
    ($dialect:literal, [$($file:literal),*]) => {
        &[$(include_str!(concat!(
            env!("CARGO_MANIFEST_DIR"), "/migrations/", $dialect, "/", $file, ".sql"
        ))),*]
    };
}
use scripts;

/// The version of this build's schema.
pub const CURRENT: i64 = scripts!("sqlite").len() as i64;
/// Reads a database's version.
pub const VERSION: &str = "SELECT MAX(version) FROM _sqlx_migrations";

/// The stages of a migration, which [`sqlite`] and [`postgres`] run in the order given here.
struct Stages<'d, DB: Dialect> {
    db: &'d mut DB::Connection,
    migrator: Migrator,
}

impl<'d, DB: Dialect> Stages<'d, DB> {
    fn new(db: &'d mut DB::Connection, scripts: &[&'static str]) -> Self {
        let migration = |(version, script): (i64, &&'static str)| {
            let script = SqlStr::from_static(script);
            Migration::new(version, "veilsum".into(), MigrationType::Simple, script, false)
        };
        Self {
            db,
            migrator: Migrator::with_migrations((1..).zip(scripts).map(migration).collect()),
        }
    }

    /// Marks a new database as `owner`'s, and refuses another server's. This comes first, because
    /// migrating another server's database would lock that server out.
    async fn claim(&mut self, owner: &Owner) -> Result<(), OpenError> {
        self.migrator.run_direct(Some(RELEASED), self.db, false).await?;
        let sql =
            "INSERT INTO owner (id, federation, server) VALUES (1, $1, $2) ON CONFLICT DO NOTHING";
        query(sql).bind(&*owner.federation).bind(&*owner.server).execute(&mut *self.db).await?;
        owner.check(query_as(Owner::SELECT).fetch_one(&mut *self.db).await?)
    }

    async fn version(&mut self) -> sqlx::Result<i64> {
        query_scalar(VERSION).fetch_one(&mut *self.db).await
    }

    /// Makes the new tables, and lists the rounds that have yet to be moved into them.
    async fn begin_move(&mut self) -> Result<Vec<String>, OpenError> {
        self.migrator.run_direct(Some(MOVING), self.db, false).await?;
        self.db.lock().await?;
        let is_moving = self.version().await? == MOVING;
        let rounds = if is_moving { Self::list_v1(self.db).await? } else { Vec::new() };
        self.db.unlock().await?;
        if !rounds.is_empty() {
            tracing::info!(rounds = rounds.len(), "migrating the database");
        }
        Ok(rounds)
    }

    /// Moves some rounds in one transaction. Replicas that start together take turns here, so
    /// another may have moved these rounds already, or finished.
    async fn move_rounds(&mut self, rounds: &[String]) -> Result<(), OpenError> {
        self.db.lock().await?;
        if self.version().await? == MOVING {
            Self::move_v1(self.db, rounds).await.map_err(OpenError::migrating)?;
        }
        Ok(self.db.unlock().await?)
    }

    /// Drops the old tables and runs every later migration.
    async fn finish(&mut self) -> Result<(), OpenError> {
        Ok(self.migrator.run_direct(None, self.db, false).await?)
    }
}
