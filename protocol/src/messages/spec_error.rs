//! Why a call has no spec.

use crate::numbers::error::InputError;
use crate::numbers::privacy::error::PrivacyError;
use crate::params::terms::TermsError;

/// Why no round can be set up. The `veilsum` crate turns each of these into a message.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum SpecError {
    RoundName,
    UnknownClient {
        name: String,
    },
    OutsideCohort {
        name: String,
    },
    CohortTooLarge {
        size: usize,
    },
    MinClients {
        asked: usize,
        lowest: usize,
        cohort: usize,
    },
    Terms(TermsError),
    Privacy(PrivacyError),
    Input(InputError),
    DequantiseInFormat1,
    NeedsFormat2 {
        option: &'static str,
    },
    /// The plain form of the layout is too long, and format 1 has no other.
    TooLarge,
    /// Templates cannot make it short enough either.
    TooManyTensors {
        count: usize,
    },
    /// No client would propose these lengths.
    Unusable,
}
