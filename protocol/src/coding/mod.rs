//! The Lagrange code of Liang, Li, Ding and Wu: making shards, planning which sums to download,
//! and locating the servers whose answers are wrong.

pub mod lagrange;
pub mod locate;
pub mod plan;
