//! Caches that are bounded in bytes. One of them holds the answers that many clients ask for, so
//! that each is read and computed once.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::Instant;
use veilsum_protocol::params::context::Context;

/// What an entry costs beside its data.
const ENTRY_BYTES: u64 = 256;

/// A map that drops the least recently used entries once they take more than its capacity.
pub struct ByteLru<K, V> {
    entries: LruCache<K, Entry<V>>,
    bytes: u64,
    capacity: u64,
}

struct Entry<V> {
    value: V,
    size: u64,
    used_at: Instant,
}

impl<K: Hash + Eq, V> ByteLru<K, V> {
    pub fn new(capacity: u64) -> Self {
        Self { entries: LruCache::new_unbounded(), bytes: 0, capacity }
    }

    pub fn get<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let entry = self.entries.get_mut(key)?;
        entry.used_at = Instant::now();
        Some(&entry.value)
    }

    /// Adds or replaces an entry whose key and value hold `bytes` between them.
    pub fn insert(&mut self, key: K, value: V, bytes: usize) {
        let size = bytes as u64 + ENTRY_BYTES;
        self.bytes += size;
        let entry = Entry { value, size, used_at: Instant::now() };
        self.bytes -= self.entries.insert(key, entry).map_or(0, |old| old.size);
        while self.bytes > self.capacity {
            self.remove_oldest();
        }
    }

    pub fn remove(&mut self, key: &K) {
        self.bytes -= self.entries.remove(key).map_or(0, |entry| entry.size);
    }

    /// Drops the entries that have not been used for longer than `limit`.
    pub fn drop_idle(&mut self, limit: Duration) {
        while self.entries.iter().next().is_some_and(|(_, entry)| entry.used_at.elapsed() > limit) {
            self.remove_oldest();
        }
    }

    fn remove_oldest(&mut self) {
        self.bytes -= self.entries.remove_lru().map_or(0, |(_, entry)| entry.size);
    }
}

/// Shards, joins and shares are write-once, so nothing made of them is ever stale.
pub struct Cache(Mutex<ByteLru<blake3::Hash, Arc<OnceCell<Bytes>>>>);

impl Cache {
    pub fn new(capacity: u64) -> Self {
        Self(Mutex::new(ByteLru::new(capacity)))
    }

    pub fn drop_idle(&self, limit: Duration) {
        self.0.lock().drop_idle(limit);
    }

    /// The cell for up to `bytes` under `key`. Requests that arrive together share it and wait for
    /// the first. A round goes by its context, since its id may pass to another spec.
    pub fn cell(&self, round: &Context, key: &str, bytes: usize) -> Arc<OnceCell<Bytes>> {
        let key = blake3::keyed_hash(round.as_bytes(), key.as_bytes());
        let mut cells = self.0.lock();
        if let Some(cell) = cells.get(&key) {
            return cell.clone();
        }
        let cell = Arc::new(OnceCell::new());
        cells.insert(key, cell.clone(), bytes);
        cell
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_go_by_their_bytes_whether_they_are_new_or_have_grown() {
        let mut cache = ByteLru::new(10_000);
        let kept = |cache: &mut ByteLru<_, _>| [1, 2, 3].map(|key| cache.get(&key).is_some());
        (1..=3).for_each(|key| cache.insert(key, (), 3000));
        cache.insert(3, (), 3100);
        assert_eq!(kept(&mut cache), [true; 3]);
        cache.insert(1, (), 6000);
        assert_eq!(kept(&mut cache), [true, false, true]);
        cache.remove(&1);
        cache.insert(2, (), 6000);
        assert_eq!(kept(&mut cache), [false, true, true]);
        cache.insert(1, (), 10_000);
        assert_eq!((kept(&mut cache), cache.bytes), ([false; 3], 0));
    }

    #[tokio::test(start_paused = true)]
    async fn entries_go_once_they_have_not_been_used_for_a_time() {
        let (mut cache, second) = (ByteLru::new(10_000), Duration::from_secs(1));
        (1..=3).for_each(|key| cache.insert(key, (), 100));
        tokio::time::advance(2 * second).await;
        cache.get(&1);
        cache.insert(3, (), 100);
        tokio::time::advance(2 * second).await;
        cache.drop_idle(3 * second);
        assert_eq!([1, 2, 3].map(|key| cache.get(&key).is_some()), [true, false, true]);
        assert_eq!(cache.bytes, 2 * (100 + ENTRY_BYTES));
    }
}
