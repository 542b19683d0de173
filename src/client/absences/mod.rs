//! Absence notices, with which a client that has no input saves the others a wait.

mod post;
mod watch;

pub use post::{Sender, decline_for_norm, refuse};
pub use watch::Absences;
