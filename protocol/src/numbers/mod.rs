//! From tensors to integers and back, with a bound on the error.
//!
//! A client [checks](check) its tensors, [quantises](quantise) them, and later
//! [assembles](assemble) the sum. Those three work through the interface in `formats`, and
//! [`encoding`] alone picks the number format of each tensor.

pub mod assemble;
pub mod buffer;
pub mod check;
mod dequantise;
pub mod dtype;
pub mod encoding;
pub mod error;
mod exact;
mod formats;
pub mod guard;
pub mod hashes;
pub mod lazy;
pub mod norm;
pub mod privacy;
pub mod quantise;
pub mod ranges;
pub mod scale;
pub mod source;
pub mod start;
pub mod tensor;
pub(crate) mod update;
pub mod warnings;
mod weight;

#[cfg(test)]
mod tests;
