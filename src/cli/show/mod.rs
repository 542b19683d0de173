//! What commands print.

pub mod collusion;
pub mod grid;
pub mod outcome;
pub mod progress;
pub mod unchecked;
