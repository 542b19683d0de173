//! Changing the roster. A roster decides whom a client's input is mixed with, so no client uses one
//! that it has not approved itself. Servers only carry proposals and answers.

pub mod binary;
pub mod change;
pub mod docket;
pub mod handover;
pub mod membership;
pub mod proposal;
pub mod revocation;
