//! Differential privacy with no trusted party: the distributed discrete Gaussian of Kairouz, Liu
//! and Steinke (2021). Each client adds its own part of the noise before it masks its input.

pub mod budget;
pub mod calibration;
pub mod error;
pub mod noise;

#[cfg(test)]
mod tests;
