//! Lagrange Coding with Mask and what we add to it. No I/O, no clock; randomness is passed in.
//!
//! `docs/protocol.md` gives every byte.

pub mod agreement;
pub mod check;
pub mod codec;
pub mod coding;
pub mod field;
pub mod geometry;
pub mod index;
pub mod isolation;
pub mod join;
pub mod kernels;
pub mod keys;
pub mod labels;
pub mod masks;
pub mod plan;
pub mod record;
pub mod recovery;
pub mod scheme;
pub mod sets;
pub mod shamir;
pub mod stream;

#[cfg(all(test, feature = "server"))]
mod tests;

/// The largest cohort. Every client reads every join, and a join grows with the cohort.
pub const MAX_COHORT: usize = 1000;
