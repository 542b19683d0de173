//! Whom to believe. Servers may show different clients different things, and any member may sign
//! anything, so each rule here says how many signatures or servers a statement needs.

pub mod absences;
pub mod board;
pub mod breaches;
pub mod discovery;
pub mod filter;
pub mod name_reuse;
pub mod paxos;
pub mod proposer;
pub mod settle;
pub mod spec_votes;
pub mod verifier;
