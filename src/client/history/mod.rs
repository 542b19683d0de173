//! A client's own log of what it sent.

use super::Error;

/// Where the log is kept, and what the site requires of it.
#[derive(Clone)]
pub struct Settings;

impl Settings {
    /// What the environment says.
    pub fn usual() -> Result<Self, Error> {
        Ok(Self)
    }
}
