//! What the store needs of a database, and the statements in which SQLite and PostgreSQL differ.

use sqlx::migrate::Migrate;
use sqlx::{
    AssertSqlSafe, ColumnIndex, Database, Decode, Encode, Executor, IntoArguments, Postgres,
    Sqlite, Type,
};

/// The PostgreSQL channel on which [`Dialect::ANNOUNCE`] notifies the other replicas.
pub const CHANNEL: &str = "veilsum_feed";

/// Lets a trait state a bound on another type: `Where<T, Is: Bound>` means `T: Bound`. Code that is
/// generic over a trait may rely on its supertraits, but would have to repeat its `where` clause.
pub trait Where<T>: Identity<T, Is = T> {}

impl<Any, T> Where<T> for Any {}

/// Names `T` as an associated type, which a supertrait can put bounds on.
pub trait Identity<T> {
    type Is;
}

impl<Any, T> Identity<T> for Any {
    type Is = T;
}

/// A database that the store runs on. Its bounds list the types that statements bind and read.
pub trait Dialect:
    Database<Arguments: IntoArguments<Self>, Connection: Migrate>
    + for<'c> Where<&'c mut <Self as Database>::Connection, Is: Executor<'c, Database = Self>>
    + Where<usize, Is: ColumnIndex<<Self as Database>::Row>>
    + for<'a> Where<i64, Is: Encode<'a, Self> + Decode<'a, Self> + Type<Self>>
    + for<'a> Where<String, Is: Encode<'a, Self> + Decode<'a, Self> + Type<Self>>
    + for<'a> Where<Vec<u8>, Is: Decode<'a, Self> + Type<Self>>
    + for<'a> Where<&'a str, Is: Encode<'a, Self> + Type<Self>>
    + for<'a> Where<&'a [u8], Is: Encode<'a, Self> + Decode<'a, Self> + Type<Self>>
    + for<'a> Where<Option<i64>, Is: Encode<'a, Self>>
    + for<'a> Where<Option<&'a str>, Is: Encode<'a, Self>>
    + for<'a> Where<Option<&'a [u8]>, Is: Encode<'a, Self>>
{
    const BEGIN: &str;
    /// Finds round `$1` and holds off its other writers until the transaction ends.
    const LOCK_ROUND: &str;
    /// Finds name `$1` and holds off other declarations under it until the transaction ends.
    const LOCK_NAME: &str;
    /// Holds off other creations, removals, ends of solo rounds and absence notices until the transaction ends.
    const LOCK_ADMISSION: &str;
    /// Tells other replicas, on commit, that the feed with key `$1` has grown.
    const ANNOUNCE: Option<&str>;
    /// How many parts one transaction deletes.
    const PARTS_AT_ONCE: i64;

    fn rows_affected(result: &Self::QueryResult) -> u64;
}

impl Dialect for Sqlite {
    // This locks the whole database, so the rest need no locks of their own.
    const BEGIN: &str = "BEGIN IMMEDIATE";
    const LOCK_ROUND: &str = "SELECT 1 FROM rounds WHERE round = $1";
    const LOCK_NAME: &str = "SELECT 1 FROM names WHERE name = $1";
    const LOCK_ADMISSION: &str = "SELECT id FROM owner";
    const ANNOUNCE: Option<&str> = None;
    // The write-ahead log must hold the transaction even on a disk that is nearly full.
    const PARTS_AT_ONCE: i64 = 8;

    fn rows_affected(result: &Self::QueryResult) -> u64 {
        result.rows_affected()
    }
}

impl Dialect for Postgres {
    const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";
    // `FOR UPDATE` would also hold off the check of a new row's foreign key.
    const LOCK_ROUND: &str = "SELECT 1 FROM rounds WHERE round = $1 FOR NO KEY UPDATE";
    const LOCK_NAME: &str = "SELECT 1 FROM names WHERE name = $1 FOR NO KEY UPDATE";
    const LOCK_ADMISSION: &str = "SELECT id FROM owner FOR UPDATE";
    const ANNOUNCE: Option<&str> = Some("SELECT pg_notify('veilsum_feed', $1)");
    const PARTS_AT_ONCE: i64 = 128;

    fn rows_affected(result: &Self::QueryResult) -> u64 {
        result.rows_affected()
    }
}

/// `sql` followed by a list of `count` placeholders from `$3` on. No caller's text enters it.
pub fn with_list(sql: &'static str, count: usize) -> AssertSqlSafe<String> {
    let placeholders: String = (3..3 + count).map(|number| format!("${number}, ")).collect();
    // No name is empty, and PostgreSQL refuses an empty list.
    AssertSqlSafe(format!("{sql} ({placeholders}'')"))
}
