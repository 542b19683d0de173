//! Wakes long polls when a feed grows.
//!
//! Feeds share a fixed set of counters, so nothing is allocated or cleaned up for a round. A poll
//! that is woken for another feed costs one query.

use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::Notify;
use uuid::Uuid;

pub struct FeedNotifier([FeedCounter; 256]);

/// Counts the entries that some feeds have gained. It may count too many, but never too few.
pub struct FeedCounter {
    count: AtomicU64,
    grown: Notify,
}

impl FeedNotifier {
    /// The counter for the feed that has this [`FeedId::key`](super::FeedId::key).
    pub fn counter(&self, key: Uuid) -> &FeedCounter {
        &self.0[usize::from(key.as_bytes()[15])]
    }

    pub(super) fn wake_all(&self) {
        self.0.iter().for_each(|counter| counter.add(FeedCounter::UNKNOWN));
    }
}

impl Default for FeedNotifier {
    fn default() -> Self {
        Self([const { FeedCounter { count: AtomicU64::new(0), grown: Notify::const_new() } }; 256])
    }
}

impl FeedCounter {
    /// Stands for an unknown number of entries. No feed has this many, so it wakes every poll.
    pub(super) const UNKNOWN: u64 = 1 << 16;

    pub fn count(&self) -> u64 {
        self.count.load(Ordering::SeqCst)
    }

    /// Returns once the count is at least `count`.
    pub async fn wait_for(&self, count: u64) {
        loop {
            let grown = self.grown.notified();
            if self.count() >= count {
                return;
            }
            grown.await;
        }
    }

    pub(super) fn add(&self, entries: u64) {
        self.count.fetch_add(entries, Ordering::SeqCst);
        self.grown.notify_waiters();
    }
}
