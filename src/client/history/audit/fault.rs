//! Why a log fails its check.

use std::io;

const COMPARE: &str = "Keep this copy as it is, and compare it with a backup";

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("it cannot be read: {0}; check the path and its permissions")]
    Read(#[from] io::Error),
    #[error("it has no entries. If this member has made calls, look for a backup of its log")]
    Empty,
    #[error("entry {entry} is in the format of a later veilsum; upgrade this one")]
    LaterFormat { entry: u64 },
    #[error("entry {entry} was changed: {sign}. {COMPARE}")]
    Changed { entry: u64, sign: &'static str },
    #[error("entry {entry} was removed: entry {found} is in its place. {COMPARE}")]
    Removed { entry: u64, found: u64 },
    #[error(
        "entry {entry} was moved: entry {found} is in its place, and it comes later. {COMPARE}"
    )]
    Moved { entry: u64, found: u64 },
    #[error("another entry {found} was put in the place of entry {entry}. {COMPARE}")]
    Inserted { entry: u64, found: u64 },
    #[error(
        "its tail was cut: entry {} is missing, and the head counts {kept} entries. Ask the member \
         for the whole log",
        entries + 1
    )]
    Cut { entries: u64, kept: u64 },
    #[error(
        "it was rewritten: entry {entry} or one before it is not as the head has it. {COMPARE}"
    )]
    Rewritten { entry: u64 },
    #[error("it is the log of {found}, and not of {expected}; check which files were given")]
    OtherMember { found: String, expected: String },
    #[error(
        "entry {entry} is signed by {key}, and no signed change of key links that to {member}'s. \
         Either the log was forged from there, or a key was lost and replaced. If you know this \
         key to be the member's, add it with --public-key"
    )]
    UnknownKey { entry: u64, key: String, member: String },
    #[error(
        "{key}, the key of {source_of_key}, has signed nothing in it; check that it is this member's"
    )]
    UnusedKey { key: String, source_of_key: &'static str },
    #[error(
        "the federation file does not list {member}; give that member's key with --public-key, or \
         the file of a roster that it was on"
    )]
    NotListed { member: String },
    #[error("the part {hash} of entry {entry} was changed. {COMPARE}")]
    ChangedPart { entry: u64, hash: String },
    #[error("the part {hash} of entry {entry} is missing; ask the member for its whole folder")]
    MissingPart { entry: u64, hash: String },
    #[error("entry {entry} claims what its notices do not show: {sign}. Ask the member about it")]
    FalseNotice { entry: u64, sign: String },
}

impl Fault {
    /// The first entry at fault, if it is about one.
    pub fn entry(&self) -> Option<u64> {
        match *self {
            Self::LaterFormat { entry }
            | Self::Changed { entry, .. }
            | Self::Removed { entry, .. }
            | Self::Moved { entry, .. }
            | Self::Inserted { entry, .. }
            | Self::Rewritten { entry }
            | Self::UnknownKey { entry, .. }
            | Self::ChangedPart { entry, .. }
            | Self::MissingPart { entry, .. }
            | Self::FalseNotice { entry, .. } => Some(entry),
            Self::Cut { entries, .. } => Some(entries + 1),
            _ => None,
        }
    }
}
