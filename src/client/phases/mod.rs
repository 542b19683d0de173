//! The traffic and the waits of each phase. What may be signed or revealed is decided by the states
//! in `veilsum_protocol::secagg`, which these functions only carry from one phase to the next.

mod assembly;
mod download;
mod gather;
mod joins;
mod obstacles;
mod pace;
mod participant;
mod reader;
mod settle;
mod shares;
mod sum;

pub use assembly::Assembly;
pub use participant::Candidate;
pub use reader::Reader;
pub use sum::MaskedSum;
