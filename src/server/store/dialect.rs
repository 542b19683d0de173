//! The few statements in which SQLite and PostgreSQL differ.

use sqlx::{Database, Postgres, Sqlite};

/// Where [`Dialect::ANNOUNCE`] speaks, and other replicas listen.
pub const CHANNEL: &str = "veilsum_feed";

pub trait Dialect: Database {
    const BEGIN: &str;
    /// Finds round `$1` and holds off its other writers until the transaction ends.
    const LOCK_ROUND: &str;
    /// Holds off other creations and expiries until the transaction ends.
    const LOCK_ADMISSION: &str;
    /// Tells other replicas, on commit, that the feed of round `$1` has grown.
    const ANNOUNCE: Option<&str>;

    fn rows_affected(result: &Self::QueryResult) -> u64;
}

impl Dialect for Sqlite {
    // This locks the whole database, so the rest need no locks of their own.
    const BEGIN: &str = "BEGIN IMMEDIATE";
    const LOCK_ROUND: &str = "SELECT parts FROM rounds WHERE id = $1";
    const LOCK_ADMISSION: &str = "SELECT id FROM owner";
    const ANNOUNCE: Option<&str> = None;

    fn rows_affected(result: &Self::QueryResult) -> u64 {
        result.rows_affected()
    }
}

impl Dialect for Postgres {
    const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";
    const LOCK_ROUND: &str = "SELECT parts FROM rounds WHERE id = $1 FOR UPDATE";
    const LOCK_ADMISSION: &str = "SELECT id FROM owner FOR UPDATE";
    const ANNOUNCE: Option<&str> = Some("SELECT pg_notify('veilsum_feed', $1)");

    fn rows_affected(result: &Self::QueryResult) -> u64 {
        result.rows_affected()
    }
}
