//! Where shards are kept: in a table beside the rest, or with SQLite in a file for each large round.

mod file;
mod files;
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
    async fn put(&self, round: Extent, part: Part) -> Result<Written>;

    /// Adds to `sum` this part of each of its clients that has sent it.
    async fn add_up(&self, round: Uuid, part: u32, sum: PartSum) -> Result<PartSum>;

    /// The clients that have sent every part.
    async fn whole(&self, round: Uuid) -> Result<Vec<String>>;

    /// Frees the space of a round's parts, without holding up writers for long.
    async fn remove(&self, round: Uuid) -> Result<()>;

    /// Frees as much of that as takes no write. The round takes no more parts, and is removed later.
    async fn discard(&self, _round: Uuid) -> Result<()> {
        Ok(())
    }

    /// False while it is known that a part could be refused for lack of space.
    fn has_room(&self) -> bool {
        true
    }
}

/// A round, and how much it comes to hold.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub id: Uuid,
    /// Parts in a shard.
    pub parts: u32,
    /// Bytes in the whole cohort's shards.
    pub bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Part {
    pub client: String,
    pub number: u32,
    pub data: Bytes,
}

/// The sum of one part over some clients, as far as it has come.
pub struct PartSum {
    field: Field,
    bytes: usize,
    /// Long words, so that it is aligned for either field.
    total: Vec<u64>,
    /// Sorted.
    missing: Vec<String>,
}

impl PartSum {
    /// Of nobody yet, for a part of `length` symbols.
    pub fn new(field: Field, length: usize, clients: &[String]) -> Self {
        let (bytes, mut missing) = (length * field.symbol_bytes(), clients.to_vec());
        missing.sort_unstable();
        Self { field, bytes, total: vec![0; bytes.div_ceil(size_of::<u64>())], missing }
    }

    pub fn missing(&self) -> &[String] {
        &self.missing
    }

    /// A part that is not asked for, or is damaged, is passed over.
    pub fn add(&mut self, client: &str, data: &[u8]) {
        let found = self.missing.binary_search_by(|name| name.as_str().cmp(client));
        if let Some(index) = found.ok().filter(|_| data.len() == self.bytes) {
            self.missing.remove(index);
            let total = &mut self.total;
            with_word!(self.field, W => kernels::add::<W>(bytemuck::cast_slice_mut(total), data));
        }
    }

    pub fn into_bytes(self) -> Bytes {
        kernels::into_bytes(self.total).slice(..self.bytes)
    }
}
