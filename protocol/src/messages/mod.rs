//! What clients say to each other: the spec of a round, and the signed records.

pub mod absence;
pub mod canonical;
pub mod declaration;
mod details;
pub mod federation;
pub mod join;
pub mod options;
pub mod record;
pub mod same;
pub mod setup;
pub mod signed;
pub mod spec;
pub mod spec_error;
pub mod templates;
