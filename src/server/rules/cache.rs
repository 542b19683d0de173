//! A cache of the answers that many clients ask for, so that each is read and computed once.

use std::sync::Arc;

use bytes::Bytes;
use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

/// What an entry costs beside its data.
const ENTRY_BYTES: u64 = 256;

/// Shards, joins and shares are write-once, so nothing made of them is ever stale.
pub struct Cache {
    capacity: u64,
    entries: Mutex<Entries>,
}

struct Entries {
    cells: LruCache<blake3::Hash, (u64, Arc<OnceCell<Bytes>>)>,
    bytes: u64,
}

impl Cache {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            entries: Mutex::new(Entries { cells: LruCache::new_unbounded(), bytes: 0 }),
        }
    }

    /// The cell for up to `bytes` under `key`. Requests that arrive together share it and wait for
    /// the first.
    pub fn cell(&self, key: &str, bytes: usize) -> Arc<OnceCell<Bytes>> {
        let key = blake3::hash(key.as_bytes());
        let mut entries = self.entries.lock();
        if let Some((_, cell)) = entries.cells.get(&key) {
            return cell.clone();
        }
        let (size, cell) = (bytes as u64 + ENTRY_BYTES, Arc::new(OnceCell::new()));
        entries.cells.insert(key, (size, cell.clone()));
        entries.bytes += size;
        while entries.bytes > self.capacity {
            entries.bytes -= entries.cells.remove_lru().map_or(0, |(_, (size, _))| size);
        }
        cell
    }
}
