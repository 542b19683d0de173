//! Why a client cannot go on with its roster, or cannot change it.

use std::io;
use std::path::PathBuf;

/// A fault that has to do with the roster.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum RosterError {
    #[error(
        "the roster has changed, and the round goes on under another. This input was not sent; \
         make the same call again"
    )]
    Superseded,
    #[error(
        "{name} has been removed from the roster, by a change that every remaining member \
         approved. Ask a member to add it again"
    )]
    Removed { name: String },
    #[error(
        "the members have approved a new key for {name}, and this is the old one. Use the new key, \
         and fetch the file for it with `veilsum federation join`"
    )]
    KeyReplaced { name: String },
    #[error(
        "the others have moved to the roster {fingerprint}, which has not been approved with this \
         copy of the federation file. If you have approved it elsewhere, do so here too with \
         `veilsum federation approve`. If not, this client's key may have been stolen; revoke it"
    )]
    NotApproved { fingerprint: String },
    #[error(
        "this round ran before {name} got its new key, which cannot read it. Get its result from \
         another member"
    )]
    EarlierKey { name: String },
    #[error(
        "the others began this round before {name} was on the roster. This input was not sent. \
         Begin with their next round; in training, load a member's latest state first"
    )]
    BeforeJoining { name: String },
    #[error("{name} is an observer, and can only list rounds; use a client's key")]
    Observer { name: String },
    #[error(
        "cannot use {}, where this client keeps its answers and earlier rosters: {cause}. Check \
         that it can be read and written",
        path.display()
    )]
    Folder { path: PathBuf, cause: io::Error },
}
