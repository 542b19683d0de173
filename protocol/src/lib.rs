#![doc = include_str!("../README.md")]

// These are the layers, from the lowest. A test lets each use only those above it in this list.
pub mod text;

pub mod params;

pub mod crypto;

pub mod coding;

pub mod numbers;

pub mod messages;

pub mod agreement;

pub mod secagg;

pub mod roster;

#[cfg(any(test, feature = "test-hooks"))]
pub mod hooks;

#[cfg(test)]
mod tests;
