//! The number formats, each of which turns one tensor into symbols and their sums back.
//!
//! A new format is a file here that implements `NumberFormat`, a choice in `Encoding::format`, and
//! a row in the property suite in `tests.rs`.

pub mod interface;
pub mod limits;
pub mod output;

pub mod fixed_point;
pub mod limb_float;
pub mod limb_integer;
pub mod norm_clipped;
pub mod paired;
pub mod ranged;
pub mod whole_integer;

#[cfg(test)]
mod tests;
