//! Where shards are kept: in a table beside the rest, or with SQLite in a file for each large
//! round.

mod checksum;
mod file;
mod files;
mod handles;
mod log;
mod sqlite;
mod sum;
mod table;

use async_trait::async_trait;
use bytes::Bytes;
use uuid::Uuid;

pub(super) use files::ShardFiles;
pub use sum::PartSum;
pub(super) use table::ShardTable;

use super::{Result, Written};

#[async_trait]
pub trait Shards: Send + Sync {
    /// Stores a part once. If this returns, the part has reached the disk.
    async fn put(&self, round: RoundSize, part: Part) -> Result<Written>;

    /// Adds to `sum` this part of each of its clients that has sent it.
    async fn add_up(&self, round: Uuid, part: u32, sum: PartSum) -> Result<PartSum>;

    /// The clients that have sent every part, less those whose parts are known to be lost.
    async fn whole(&self, round: Uuid) -> Result<Vec<String>>;

    /// A number that grows whenever parts of any round are found lost. Sums from before that must
    /// not be reused, since the parts may be written anew.
    fn losses(&self) -> u64 {
        0
    }

    /// Frees the space of a round's parts, without holding up writers for long.
    async fn remove(&self, round: Uuid) -> Result<()>;

    /// Frees the space that can be freed without a write, as a full disk requires. The round takes
    /// no more parts after this, and [`Self::remove`] must follow.
    async fn discard(&self, _round: Uuid) -> Result<()> {
        Ok(())
    }

    /// Closes the files that have not been used for a while.
    fn close_idle(&self) {}

    /// Closes every file, so that another store can open it.
    async fn close(&self) {}

    /// False while it is known that a part could be refused for lack of space.
    fn has_room(&self) -> bool {
        true
    }
}

/// A round's id and the size of its shards, which decides where they are stored.
#[derive(Clone, Copy, Debug)]
pub struct RoundSize {
    pub id: Uuid,
    /// The number of parts in one shard.
    pub parts: u32,
    /// The bytes in the whole cohort's shards.
    pub bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Part {
    pub client: String,
    pub number: u32,
    pub data: Bytes,
}

/// How a write to a shard file went, and how many parts its client has there afterwards.
type Receipt = (Written, u32);

/// The parts in a shard file of either format.
trait Contents {
    /// The clients that have `parts` parts here. This reads only the index.
    fn whole(&self, parts: u32) -> Result<Vec<String>>;

    /// Adds this part of each client that `sum` lacks. Damaged data never stays in the sum.
    fn add_up(&self, part: u32, sum: &mut PartSum) -> Result<()>;
}
