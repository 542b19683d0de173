//! What a server remembers. All SQL lives under this module.
//!
//! A write that returns has reached the disk.

mod activity;
mod dialect;
#[cfg(test)]
pub mod memory;
mod migrate;
mod notifier;
mod open;
mod open_error;
mod owner;
pub mod postgres;
mod probe;
mod rounds;
mod shards;
mod sql;
#[cfg(test)]
mod tests;
mod volume;
mod writer;

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use uuid::Uuid;
use veilsum_protocol::agreement::paxos::{Acceptor, Decision};
use veilsum_protocol::messages::absence::Absence;
use veilsum_protocol::messages::declaration::Declaration;
use veilsum_protocol::messages::record::{Kind, Record};

pub use activity::{Event, RecentRound, StoredActivity};
pub use notifier::FeedNotifier;
pub use open::{has_own_root, open, open_file, require_current};
pub use open_error::OpenError;
pub use rounds::{
    Admission, NewRange, NewRound, Quota, RoundState, RoundSummary, Stored, Tombstone,
};
pub use shards::{Part, PartSum, RoundSize, Shards};

use crate::api::register_id;

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the disk is full")]
    Full,
    #[error(transparent)]
    Database(Arc<dyn std::error::Error + Send + Sync>),
    #[error("the shard file is damaged: {0}")]
    DamagedShards(String),
    #[error("the database does not answer")]
    Unresponsive,
    #[error("the connection to the database has been closed")]
    Closed,
}

/// A parameter `round` is a round's [key](RoundState::key).
#[async_trait]
pub trait Store: Send + Sync {
    /// What has this id, if anything has or has had it.
    async fn round(&self, id: Uuid) -> Result<Option<Stored>>;

    /// Creates the round with its range round and its name, unless it exists, has existed, or would
    /// break `quota`. A named round first takes its ids from nameless rounds and abandoned ones.
    async fn create_round(&self, round: &NewRound, quota: Quota) -> Result<Admission>;

    /// Whether the round is live and solo.
    async fn is_solo(&self, round: Uuid) -> Result<bool>;

    /// Notes that a client other than its creator has come. False if the round is gone.
    async fn share(&self, round: Uuid, now: u64) -> Result<bool>;

    /// Notes that `client` waits for room for the round `id`. True if another client does too.
    async fn wait_for_room(&self, id: Uuid, client: &str, now: u64) -> Result<bool>;

    /// The bytes that rounds could take on the disk if it held no others. It may count too few, but
    /// not so as to fall short of `wanted`. `None` if the disk cannot be seen.
    async fn disk_room(&self, _wanted: u64) -> Option<u64> {
        None
    }

    async fn write(&self, round: Uuid, write: Write) -> Result<Written>;

    /// Replaces the sender's declaration under `name`, unless that is the same or has a higher
    /// number.
    async fn declare(&self, name: Uuid, declaration: SignedDeclaration) -> Result<Written>;

    async fn records(&self, round: Uuid, kind: Kind, senders: &[String]) -> Result<Vec<Record>>;

    /// The latest declaration of `sender` under `name`.
    async fn declaration(&self, name: Uuid, sender: &str) -> Result<Option<Declaration>>;

    /// The entries past position `after`, in order, with their positions.
    async fn feed(&self, feed: FeedId, after: u32) -> Result<Vec<(u32, Record)>>;

    /// Replaces the sender's notice under `name`, unless that has as high a number, and keeps the
    /// sender's newest `quota` notices. True if it is new. The notifier's key is the name itself.
    async fn post_absence(
        &self,
        name: Uuid,
        notice: &Absence,
        now: u64,
        quota: u32,
    ) -> Result<bool>;

    /// Each client's latest absence notice under `name`, in any order.
    async fn absences(&self, name: Uuid) -> Result<Vec<Absence>>;

    /// Deletes the absence notices that were posted `before` this time.
    async fn expire_absences(&self, before: u64) -> Result<()>;

    /// The roster's document and its version, if that is above `known`. Versions start at 1.
    async fn roster(&self, known: u32) -> Result<Option<(u32, String)>>;

    /// Replaces the roster's document if it is still at `version`, and says whether it was.
    async fn replace_roster(&self, version: u32, document: &str) -> Result<bool>;

    async fn acceptor(&self, round: Uuid, decision: Decision) -> Result<StoredAcceptor>;

    /// Every round that has not expired, oldest first. Range rounds are not listed, since they are
    /// counted and removed with their main rounds.
    async fn inventory(&self) -> Result<Vec<RoundSummary>>;

    /// Up to `count` of the same rounds, newest first, after the `skip` newest.
    async fn recent_rounds(&self, skip: u32, count: u32) -> Result<Vec<RecentRound>>;

    /// Who did what and when in `round`. `None` if it is gone, or `member` is not in its cohort.
    async fn activity(
        &self,
        round: &RecentRound,
        member: Option<&str>,
    ) -> Result<Option<StoredActivity>>;

    /// Keeps the round's name in the clear, unless it has one already.
    async fn name_round(&self, round: Uuid, name: &str) -> Result<()>;

    /// Replaces a round and its range round by tombstones, and deletes its name if no other round
    /// has that. Only a solo round can leave anything but [`Tombstone::Used`]. Returns false if the
    /// round stays for that reason, or was already gone.
    async fn remove_round(&self, round: Uuid, tombstone: Tombstone) -> Result<bool>;

    #[cfg(test)]
    async fn expire(&self, round: Uuid) -> Result<bool> {
        self.remove_round(round, Tombstone::Used).await
    }

    /// Deletes the tombstones of the ids that were freed `before` this time, once they are purged.
    async fn forget_freed(&self, before: u64) -> Result<()>;

    /// Frees the space of expired rounds, a little at a time so that writers can go on.
    async fn purge(&self) -> Result<()>;

    fn shards(&self) -> &dyn Shards;

    /// Wakes long polls after a feed has grown on any replica.
    fn notifier(&self) -> &FeedNotifier;

    /// False while it is known that a write would fail or hang.
    async fn takes_writes(&self) -> bool {
        true
    }

    async fn close(&self);
}

#[derive(Clone, Debug)]
pub enum Write {
    /// A decision whose body differs from the first of its kind is a `Conflict`, whoever signed.
    Records { records: Vec<Record>, now: u64 },
    /// Replaces an acceptor's state if it is still at `version`. Otherwise it is a `Conflict`.
    Acceptor { decision: Decision, version: u32, state: Acceptor },
}

/// An acceptor's state, and how many times that has changed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StoredAcceptor {
    pub version: u32,
    pub state: Acceptor,
}

/// A `declared` record whose body has been parsed.
#[derive(Clone, Debug)]
pub struct SignedDeclaration {
    pub sender: String,
    pub declaration: Declaration,
    pub signature: Bytes,
}

impl From<SignedDeclaration> for Record {
    fn from(SignedDeclaration { sender, declaration, signature }: SignedDeclaration) -> Self {
        Self { kind: Kind::Declared, sender, body: declaration.to_bytes().into(), signature }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FeedId {
    /// A round's records, without `join` and `done`. A `shares` record is listed with no body.
    Round(Uuid),
    /// Each client's latest declaration under a name.
    Name(Uuid),
}

impl FeedId {
    /// An id that no other feed has. A name's own will not do, since protocol 1 gives it to a
    /// round.
    pub fn key(self) -> Uuid {
        match self {
            Self::Round(round) => round,
            Self::Name(name) => register_id(name),
        }
    }
}

/// The outcome of a write. That of several records is the greatest of their outcomes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Written {
    Same,
    New,
    Conflict,
    NoRound,
}

fn is_in_feed(kind: Kind) -> bool {
    !matches!(kind, Kind::Join | Kind::Done)
}

fn is_disk_full(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    // These are SQLITE_FULL, SQLITE_IOERR_SHMSIZE, and PostgreSQL's disk_full.
    matches!(code.as_deref(), Some("13" | "4874" | "53100"))
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        match error {
            _ if is_disk_full(&error) => Self::Full,
            sqlx::Error::PoolTimedOut => Self::Unresponsive,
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
