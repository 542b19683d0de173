//! A client's own log of what it sent, and the privacy budget that the log keeps count of.
//!
//! `docs/reference/history.md` gives the format. A log belongs to a federation's id and a member's
//! name, so it carries on across rosters and keys.

#[cfg(feature = "server")]
pub mod audit;
mod budget;
mod calls;
pub mod entry;
mod error;
mod evidence;
pub mod input;
mod line;
mod log;
mod membership;
mod parts;
mod settings;
#[cfg(all(test, feature = "server"))]
mod tests;
mod writer;

pub use calls::Recorder;
pub use error::HistoryError;
pub use evidence::Evidence;
#[cfg(feature = "server")]
pub use log::LOG_FILE;
pub use settings::Settings;
