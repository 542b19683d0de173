//! What wakes long polls. Rounds share bells, and a needless wake costs one query.

use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::Notify;
use uuid::Uuid;

pub struct Bells([Bell; 256]);

/// Counts the entries that its rounds' feeds have gained, and never too few.
pub struct Bell {
    count: AtomicU64,
    rung: Notify,
}

impl Bells {
    pub fn of(&self, round: Uuid) -> &Bell {
        &self.0[usize::from(round.as_bytes()[15])]
    }

    pub(super) fn ring_all(&self) {
        self.0.iter().for_each(|bell| bell.ring(Bell::UNKNOWN));
    }
}

impl Default for Bells {
    fn default() -> Self {
        Self([const { Bell { count: AtomicU64::new(0), rung: Notify::const_new() } }; 256])
    }
}

impl Bell {
    /// More entries than a feed can have.
    pub(super) const UNKNOWN: u64 = 1 << 16;

    pub fn count(&self) -> u64 {
        self.count.load(Ordering::SeqCst)
    }

    pub async fn reach(&self, count: u64) {
        loop {
            let rung = self.rung.notified();
            if self.count() >= count {
                return;
            }
            rung.await;
        }
    }

    pub(super) fn ring(&self, entries: u64) {
        self.count.fetch_add(entries, Ordering::SeqCst);
        self.rung.notify_waiters();
    }
}
