//! Where shards are kept: in a table beside the rest, or with SQLite in a file for each large
//! round.

mod file;
mod files;
mod parts;
mod table;

use async_trait::async_trait;
use bytes::Bytes;
use uuid::Uuid;
use veilsum_protocol::params::field::{Field, with_word};
use veilsum_protocol::params::kernels;

pub(super) use files::ShardFiles;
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

/// A running sum of one part over some clients.
pub struct PartSum {
    field: Field,
    bytes: usize,
    /// The sum is kept in 64-bit words, so that it is aligned for either field.
    total: Vec<u64>,
    /// The clients whose part has not been added yet, sorted.
    missing: Vec<String>,
}

impl PartSum {
    /// Starts a sum over `clients` of a part that has `length` symbols.
    pub fn new(field: Field, length: usize, clients: &[String]) -> Self {
        let (bytes, mut missing) = (length * field.symbol_bytes(), clients.to_vec());
        missing.sort_unstable();
        Self { field, bytes, total: vec![0; bytes.div_ceil(size_of::<u64>())], missing }
    }

    pub fn missing(&self) -> &[String] {
        &self.missing
    }

    /// Adds a client's part. Returns false if it was not asked for or has the wrong length.
    pub fn add(&mut self, client: &str, data: &[u8]) -> bool {
        let found = self.missing.binary_search_by(|name| name.as_str().cmp(client));
        let Some(index) = found.ok().filter(|_| data.len() == self.bytes) else { return false };
        self.missing.remove(index);
        let total = &mut self.total;
        with_word!(self.field, W => kernels::add::<W>(bytemuck::cast_slice_mut(total), data));
        true
    }

    pub fn into_bytes(self) -> Bytes {
        kernels::into_bytes(self.total).slice(..self.bytes)
    }
}
