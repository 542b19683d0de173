//! What a server remembers. All SQL lives under this module.
//!
//! A write that returns has reached the disk.

mod dialect;
#[cfg(test)]
pub mod memory;
mod notifier;
mod open;
pub mod postgres;
mod shards;
mod sql;
#[cfg(test)]
mod tests;
mod volume;
mod writer;

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use uuid::Uuid;

pub use notifier::FeedNotifier;
pub use open::{OpenError, has_own_root, open, open_file};
pub use shards::{Part, PartSum, RoundSize, Shards};

use crate::protocol::agreement::Decision;
use crate::protocol::record::{Kind, Record};

/// Seconds after the last `done` at which a round counts as finished even though some uploader
/// never posted one.
pub const SETTLE_SECONDS: u64 = 600;

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the disk is full")]
    Full,
    #[error(transparent)]
    Database(Arc<dyn std::error::Error + Send + Sync>),
    #[error("the database does not answer")]
    Unresponsive,
    #[error("the connection to the database has been closed")]
    Closed,
}

#[async_trait]
pub trait Store: Send + Sync {
    async fn round(&self, round: Uuid) -> Result<Option<Stored>>;

    /// Creates the round, its range round and its register, unless it exists, has existed, or would
    /// break `quota`.
    async fn create_round(&self, round: &NewRound, quota: Quota) -> Result<Admission>;

    async fn write(&self, round: Uuid, write: Write) -> Result<Written>;

    async fn records(&self, round: Uuid, kind: Kind, senders: &[String]) -> Result<Vec<Record>>;

    /// The records past position `after`, in order: no `join` or `done`, and `shares` bodiless.
    async fn feed(&self, round: Uuid, after: u32) -> Result<Vec<(u32, Record)>>;

    async fn acceptor(&self, round: Uuid, decision: Decision) -> Result<Option<String>>;

    /// Every round that has not expired, oldest first. Range rounds and registers are part of others.
    async fn inventory(&self) -> Result<Vec<RoundSummary>>;

    /// Replaces a round, its range round and any register that it was the last of by tombstones.
    /// False if it was already gone.
    async fn expire(&self, round: Uuid) -> Result<bool>;

    /// Frees the space of expired rounds, a little at a time so that writers can go on.
    async fn purge(&self) -> Result<()>;

    fn shards(&self) -> &dyn Shards;

    /// Wakes long polls after a feed has grown on any replica.
    fn notifier(&self) -> &FeedNotifier;

    /// False while it is known that a write would fail or hang.
    fn takes_writes(&self) -> bool {
        true
    }

    async fn close(&self);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stored {
    /// The round's canonical spec. A register has the ids of its rounds instead, each with a space.
    Live(String),
    Expired,
}

#[derive(Clone, Debug)]
pub struct NewRound {
    pub id: Uuid,
    pub creator: String,
    pub now: u64,
    pub parts: u32,
    /// With its range round's.
    pub reserved_bytes: u64,
    pub spec: String,
    pub range: Option<NewRange>,
    /// The register of its name: a round that holds only declarations, shared by all its specs.
    pub register: Option<Uuid>,
}

#[derive(Clone, Debug)]
pub struct NewRange {
    pub parts: u32,
    pub spec: String,
}

#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub open_rounds: u32,
    pub storage_cap: Option<u64>,
}

impl Quota {
    /// Judges a creator with `open` rounds whose new one brings the total to `reserved` bytes.
    fn refusal(self, open: u64, reserved: u64) -> Option<Admission> {
        if open >= self.open_rounds.into() {
            return Some(Admission::TooManyOpen);
        }
        self.storage_cap.filter(|&cap| reserved > cap).map(|cap| Admission::Short(reserved - cap))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Admission {
    Created,
    Exists(Stored),
    /// Another round has the id that its range round or its register needs.
    IdTaken,
    TooManyOpen,
    /// This many bytes must be freed first.
    Short(u64),
}

#[derive(Clone, Debug)]
pub enum Write {
    /// A decision whose body differs from the first of its kind is a `Conflict`, whoever signed.
    /// A declaration replaces its sender's last, unless that has a higher number.
    Records { records: Vec<Record>, now: u64 },
    /// Replaces an acceptor's state if it is still `old`; otherwise the outcome is `Conflict`.
    Acceptor { decision: Decision, old: Option<String>, new: String },
}

/// For several records, the greatest outcome among them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Written {
    Same,
    New,
    Conflict,
    NoRound,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoundSummary {
    pub id: Uuid,
    pub created_at: u64,
    /// When it counts as finished, which may be in the future.
    pub finished_at: Option<u64>,
    pub reserved_bytes: u64,
}

impl Stored {
    pub fn is_register(&self) -> bool {
        matches!(self, Self::Live(text) if text.ends_with(' '))
    }

    /// Why a new round cannot have this as its register, if it cannot.
    fn refusal_as_register(self) -> Option<Admission> {
        match self {
            Self::Expired => Some(Admission::Exists(self)),
            _ => (!self.is_register()).then_some(Admission::IdTaken),
        }
    }
}

fn is_in_feed(kind: Kind) -> bool {
    !matches!(kind, Kind::Join | Kind::Done)
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        // SQLITE_FULL, SQLITE_IOERR_SHMSIZE, and PostgreSQL's disk_full.
        match error.as_database_error().and_then(|error| error.code()).as_deref() {
            Some("13" | "4874" | "53100") => Self::Full,
            _ if matches!(error, sqlx::Error::PoolTimedOut) => Self::Unresponsive,
            _ => Self::Database(Arc::new(error)),
        }
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::DiskFull) => Self::Full,
            _ => Self::Database(Arc::new(error)),
        }
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Database(Arc::new(error)),
        }
    }
}
