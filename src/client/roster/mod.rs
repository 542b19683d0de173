//! Changes of the roster.

/// Why a client cannot go on with its roster, or cannot change it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum RosterError {
    #[error("the roster has changed, and the round goes on under another. This input was not sent")]
    Superseded,
}
