//! What commands print.

pub mod grid;
pub mod outcome;
pub mod progress;
