//! The check that a database is this server's own.

use super::OpenError;

/// The one server of one federation that a database belongs to.
pub(super) struct Owner {
    pub federation: String,
    pub server: String,
}

impl Owner {
    /// Reads the row that [`Self::check`] takes.
    pub const SELECT: &str = "SELECT federation, server FROM owner";

    pub fn new(federation: &str, server: &str) -> Self {
        Self { federation: federation.to_owned(), server: server.to_owned() }
    }

    pub fn check(&self, (federation, server): (String, String)) -> Result<(), OpenError> {
        if (&self.federation, &self.server) == (&federation, &server) {
            return Ok(());
        }
        Err(OpenError::OtherOwner { federation, server })
    }
}
