//! A value that several tasks share, and whose changes they can wait for.

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Unlike Tokio's `watch`, it wakes waiters in a fixed order, so a simulation repeats exactly.
#[derive(Default)]
pub struct Watched<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Watched<T> {
    pub fn new(value: T) -> Self {
        Self { value: Mutex::new(value), changed: Notify::new() }
    }

    pub fn read<U>(&self, look: impl FnOnce(&T) -> U) -> U {
        look(&self.value.lock())
    }

    pub fn update<U>(&self, change: impl FnOnce(&mut T) -> U) -> U {
        let result = self.note(change);
        self.changed.notify_waiters();
        result
    }

    /// Makes a change that nobody waits for, and so wakes nobody.
    pub fn note<U>(&self, change: impl FnOnce(&mut T) -> U) -> U {
        change(&mut self.value.lock())
    }

    /// Waits until `look` finds something.
    pub async fn wait_for<U>(&self, mut look: impl FnMut(&T) -> Option<U>) -> U {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = self.read(&mut look) {
                return found;
            }
            changed.await;
        }
    }

    pub async fn wait_until(&self, mut holds: impl FnMut(&T) -> bool) {
        self.wait_for(|value| holds(value).then_some(())).await;
    }
}
