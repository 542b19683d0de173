//! Lagrange Coding with Mask and what we add to it. No I/O, no clock; randomness is passed in.
//!
//! `docs/protocol.md` gives every byte, and `version` what differs between the two protocols.

pub mod agreement;
pub mod blame;
pub mod board;
pub mod check;
pub mod codec;
pub mod coding;
pub mod collusion;
pub mod custody;
pub mod declaration;
pub mod excerpt;
pub mod field;
pub mod generator;
pub mod geometry;
pub mod index;
pub mod isolation;
pub mod join;
pub mod kernels;
pub mod keys;
pub mod labels;
pub mod ledger;
pub mod masks;
pub mod plan;
pub mod record;
pub mod recovery;
pub mod ring;
pub mod schedule;
pub mod scheme;
pub mod sealing;
pub mod sets;
pub mod settling;
pub mod shamir;
pub mod stream;
pub mod version;

#[cfg(all(test, feature = "server"))]
mod tests;

/// The largest cohort. Every client seals a box for every other, and opens one from each.
pub const MAX_COHORT: usize = 1000;
