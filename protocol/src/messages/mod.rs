//! What clients say to each other: the spec of a round, and the signed records.

pub mod declaration;
pub mod federation;
pub mod join;
pub mod options;
pub mod record;
pub mod same;
pub mod setup;
pub mod signed;
pub mod spec;
