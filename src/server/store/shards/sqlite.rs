//! Shard files that earlier releases made, which are SQLite databases. No new one is made, but a
//! round that began in one is finished in it.

use std::path::Path;
use std::sync::Arc;

use rusqlite::blob::ZeroBlob;
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, TransactionBehavior};
use veilsum_protocol::params::geometry::MAX_PART_BYTES;

use super::checksum::{checksum, damaged_part};
use super::{Contents, Part, PartSum, Receipt};
use crate::server::store::{Result, StoreError, Written};

/// The bytes with which every SQLite database begins.
pub const MAGIC: &[u8] = b"SQLite format 3\0";
/// What SQLite adds to the file's name for its journal.
pub const JOURNAL: &str = "-journal";

/// Large pages take the fewest system calls. The cache holds one whole part, so that its pages are
/// written in order. A statement's journal stays in memory, since there may be no temporary folder.
const SETTINGS: &str = "PRAGMA page_size = 65536; PRAGMA cache_size = 22; PRAGMA temp_store = MEMORY; \
                        PRAGMA journal_mode = PERSIST; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON";
/// Released servers have written version 1, which lacks `checksum` and must still be read and
/// written. They leave that column null in a newer file. The data comes last, so that the other
/// columns are read without it.
const SCHEMA: &str = "CREATE TABLE parts ( \
                          id INTEGER PRIMARY KEY, client TEXT NOT NULL, part INTEGER NOT NULL, \
                          checksum INTEGER, data BLOB NOT NULL, UNIQUE (client, part) \
                      ) STRICT; \
                      PRAGMA user_version = 2";

/// The table of parts, within a transaction.
pub struct Parts<'a> {
    db: &'a Connection,
    has_checksums: bool,
}

/// Stores `parts` in one transaction.
pub fn commit(path: &Path, parts: &[Part]) -> Result<Vec<Receipt>> {
    let mut db = open(path)?;
    db.execute_batch(SETTINGS)?;
    let db = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let table = match Parts::of(&db, path)? {
        Some(table) => table,
        // Rolling back a first transaction that a crash interrupted leaves the file empty.
        None => db.execute_batch(SCHEMA).map(|()| Parts { db: &db, has_checksums: true })?,
    };
    let receipts = parts.iter().map(|part| table.insert(part)).collect::<Result<_>>()?;
    db.commit()?;
    Ok(receipts)
}

/// Runs `look`, unless the file is still empty.
pub fn read(path: &Path, look: impl FnOnce(&Parts) -> Result<()>) -> Result<()> {
    let mut db = open(path)?;
    let db = db.transaction()?;
    Parts::of(&db, path)?.as_ref().map_or(Ok(()), look)
}

/// Readers need write access too, to roll back a transaction that a crash has left.
fn open(path: &Path) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    Ok(Connection::open_with_flags(path, flags)?)
}

impl<'a> Parts<'a> {
    /// `None` if the file has no schema yet.
    fn of(db: &'a Connection, path: &Path) -> Result<Option<Self>> {
        let pragma = |name| db.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
        let version = pragma("user_version")?;
        if version == 0 {
            return Ok(None);
        }
        // SQLite notices missing pages, but fills a last page that is cut short with zeros.
        let length = u64::from(pragma("page_count")?) * u64::from(pragma("page_size")?);
        if path.metadata()?.len() < length {
            return Err(StoreError::DamagedShards("it has been cut short".into()));
        }
        Ok(Some(Self { db, has_checksums: version > 1 }))
    }

    fn insert(&self, Part { client, number, data }: &Part) -> Result<Receipt> {
        let (db, mut held) = (self.db, Vec::new());
        let written = if self.read(client, *number, &mut held)? {
            if held == *data { Written::Same } else { Written::Conflict }
        } else {
            // Binding the bytes would copy them twice on their way to the pages.
            let room = ZeroBlob(data.len() as u64);
            if self.has_checksums {
                let sql =
                    "INSERT INTO parts (client, part, checksum, data) VALUES ($1, $2, $3, $4)";
                db.execute(sql, (client, number, checksum(client, *number, data), room))?;
            } else {
                let sql = "INSERT INTO parts (client, part, data) VALUES ($1, $2, $3)";
                db.execute(sql, (client, number, room))?;
            }
            db.blob_open("main", "parts", "data", db.last_insert_rowid(), false)?
                .write_at(data, 0)?;
            Written::New
        };
        let sql = "SELECT COUNT(*) FROM parts WHERE client = $1";
        Ok((written, db.query_row(sql, [client], |row| row.get(0))?))
    }

    /// Reads a part into `data`. Returns false if there is no such part.
    fn read(&self, client: &str, part: u32, data: &mut Vec<u8>) -> Result<bool> {
        let sql = match self.has_checksums {
            true => "SELECT id, checksum FROM parts WHERE client = $1 AND part = $2",
            false => "SELECT id, NULL FROM parts WHERE client = $1 AND part = $2",
        };
        let row = self.db.query_row(sql, (client, part), |row| row.try_into()).optional()?;
        let Some((id, expected)): Option<(i64, Option<u32>)> = row else { return Ok(false) };
        let blob = self.db.blob_open("main", "parts", "data", id, true)?;
        data.resize(blob.len().min(MAX_PART_BYTES), 0);
        blob.read_at_exact(data, 0)?;
        match expected.is_none_or(|expected| expected == checksum(client, part, data)) {
            true => Ok(true),
            false => Err(damaged_part(client, part)),
        }
    }
}

impl Contents for Parts<'_> {
    fn whole(&self, parts: u32) -> Result<Vec<String>> {
        let sql = "SELECT client FROM parts GROUP BY client HAVING COUNT(*) = $1";
        Ok(self.db.prepare(sql)?.query_map([parts], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    fn add_up(&self, part: u32, sum: &mut PartSum) -> Result<()> {
        let mut data = Vec::new();
        for client in sum.missing().to_vec() {
            if self.read(&client, part, &mut data)? && !sum.add(&client, &data) {
                return Err(damaged_part(&client, part));
            }
        }
        Ok(())
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        use ErrorCode::{ConstraintViolation, DatabaseCorrupt, DiskFull, NotADatabase, Unknown};
        match error.sqlite_error_code() {
            Some(DiskFull) => Self::Full,
            // The statements are fixed, so a missing table or a value of another type is damage too.
            Some(DatabaseCorrupt | NotADatabase | ConstraintViolation | Unknown) | None => {
                Self::DamagedShards(crate::text::printable(&error.to_string(), 200))
            }
            // Locks, permissions and failing system calls may pass, and must cost no data.
            Some(_) => Self::Database(Arc::new(error)),
        }
    }
}
