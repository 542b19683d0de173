//! The public parameters of a federation and of a round, and the fields that it computes in.

pub mod collusion;
pub mod context;
pub mod field;
pub mod geometry;
pub mod index;
pub mod kernels;
pub mod labels;
pub mod pool;
pub mod scheme;
pub mod sets;
pub mod terms;
pub mod version;
