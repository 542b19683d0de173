//! What a user should hear of while a round is still running.

use std::sync::Arc;

type Listener = dyn Fn(&str, bool) + Send + Sync;

/// Logs each warning, and passes it to a listener if there is one.
#[derive(Clone, Default)]
pub struct Warnings(pub Option<Arc<Listener>>);

impl Warnings {
    /// Reports trouble that the round may get over.
    pub fn warn(&self, message: String) {
        self.tell(&message, false);
    }

    /// Reports the loss of a protection.
    pub fn alarm(&self, message: String) {
        self.tell(&message, true);
    }

    fn tell(&self, message: &str, is_alarm: bool) {
        tracing::warn!("{message}");
        self.0.iter().for_each(|listener| listener(message, is_alarm));
    }
}
