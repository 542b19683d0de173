//! The states that a client passes through in a round. What it may sign or reveal follows from
//! the state it holds: ballots, shards, confirmations and shares exist only inside `participant`.

mod download;
mod gather;
mod pace;
mod participant;
mod reader;
mod settle;
mod shares;
mod sum;

pub use gather::Peers;
pub use participant::Candidate;
pub use reader::Reader;
pub use sum::MaskedSum;
