//! A secure all-reduce for federated learning.
//!
//! Every client of a round gets the sum or mean of all the clients' tensors. In format 2 the
//! servers learn no input and not the sum, even if they all collude, so long as no client helps
//! them. One is enough, and of several some may be down.
//!
//! ```no_run
//! use veilsum::{Client, Options, read_tensors, write_tensors};
//!
//! # async fn example() -> Result<(), veilsum::Error> {
//! let client = Client::open("federation.toml", "keys/client-1.key")?;
//! let update = read_tensors("update.safetensors")?;
//! let outcome = client.mean("run-7/1", update, &Options::default().weight(1200.0)).await?;
//! write_tensors("mean.safetensors", &outcome.value)?;
//! # Ok(())
//! # }
//! ```
//!
//! The scheme is Lagrange Coding with Mask, from Liang, Li, Ding and Wu, "Multi-Server Secure
//! Aggregation with Unreliable Communication Links".

mod api;
mod client;
mod compute;
mod federation;
mod tensor;
mod text;

#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod internals;
#[cfg(feature = "server")]
mod local;
#[cfg(feature = "server")]
mod server;
#[cfg(all(test, feature = "server"))]
mod simulation;
#[cfg(feature = "server")]
mod units;

pub use client::history::HistoryError;
pub use client::{
    Client, Error, Options, Outcome, Progress, RosterError, SetupError, Stage, Suspects, Timeout,
    Traffic,
};
pub use federation::{Federation, FederationError, Identity, KeyError};
#[cfg(feature = "server")]
pub use local::LocalFederation;
pub use tensor::{FileError, UNNAMED, read_tensors, write_tensors};
pub use veilsum_protocol::coding::plan::Downlink;
pub use veilsum_protocol::numbers::dtype::DType;
pub use veilsum_protocol::numbers::error::InputError;
pub use veilsum_protocol::numbers::privacy::budget::Budget;
pub use veilsum_protocol::numbers::privacy::error::PrivacyError;
pub use veilsum_protocol::numbers::tensor::{ShapeError, Tensor, Tensors};
pub use veilsum_protocol::params::field::Field;
pub use veilsum_protocol::params::scheme::{Scheme, SchemeError};

/// A generator seeded by the operating system. Each round draws its own, so a forked process
/// never repeats its parent's masks.
fn system_rng() -> rand::rngs::StdRng {
    let mut seed = zeroize::Zeroizing::new([0; 32]);
    getrandom::fill(&mut *seed).expect("the operating system provides randomness");
    rand::SeedableRng::from_seed(*seed)
}

/// Fails if the committed file differs from what the code generates. `VEILSUM_BLESS=1` rewrites it.
#[cfg(all(test, feature = "server"))]
fn assert_published(file: &str, generated: &str) {
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(file);
    if std::env::var_os("VEILSUM_BLESS").is_some() {
        std::fs::write(&path, generated).unwrap();
    }
    let is_current = std::fs::read_to_string(path).unwrap() == generated;
    assert!(is_current, "{file} differs from the code; if that is meant, run with VEILSUM_BLESS=1");
}

/// A property test that draws the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(0);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
