//! The cryptographic primitives. Ciphers, hashes, curves and HPKE come from libraries. Shamir
//! sharing, the linear MAC and the Merkle tree are written here.

pub mod exchange;
pub mod generator;
pub mod keys;
pub(crate) mod mac;
pub mod merkle;
pub mod prg;
pub mod seed;
pub mod shamir;
