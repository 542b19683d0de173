//! Keeping count of the ρ that a member has spent, and refusing a round that would cost too much.
//!
//! Every entry carries the total so far, so the last one is the record. Copies of the total beside
//! the log and in the state folder tell a log that was lost or rolled back from a new one.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use veilsum_protocol::numbers::privacy::budget::epsilon_of;

use super::HistoryError;
use crate::client::journal::disk;
use crate::federation::read_capped;

/// The δ of a budget that names none, as in `veilsum privacy`.
pub const DEFAULT_DELTA: f64 = 1e-5;

/// Adding up rounds one by one must not refuse the last of those that `Budget` has planned.
const ROUNDING: f64 = 1e-10;

/// One budget.
#[derive(Clone, Copy)]
pub struct Limit {
    pub epsilon: f64,
    delta: f64,
}

/// What one call costs.
pub struct Cost {
    pub rho: f64,
    /// The file that says what has been paid under the call's journal. A journal allows one upload,
    /// and a restart repeats its noise. A call that can keep no journal always pays.
    pub receipt: Option<PathBuf>,
}

/// The files that hold copies of the total.
pub struct Totals(pub Vec<PathBuf>);

impl Limit {
    /// `setting` is the name that an error gives to `epsilon`.
    pub fn new(setting: &'static str, epsilon: f64, delta: f64) -> Result<Self, HistoryError> {
        let allowed = "an epsilon from 0 to 1e9, such as 8";
        let limit = (0.0..=1e9).contains(&epsilon).then_some(Self { epsilon, delta });
        limit.ok_or(HistoryError::Setting { setting, allowed })
    }

    pub fn check_delta(setting: &'static str, delta: f64) -> Result<f64, HistoryError> {
        let allowed = "at least 1e-20 and below 1, such as 1e-5";
        epsilon_of(0.0, delta).map(|_| delta).or(Err(HistoryError::Setting { setting, allowed }))
    }

    /// Fails if `charge` on top of `spent` would pass this budget.
    pub fn allow(&self, spent: f64, charge: f64) -> Result<(), HistoryError> {
        let Self { epsilon: budget, delta } = *self;
        let epsilon = |rho| epsilon_of(rho, delta).unwrap_or(f64::INFINITY);
        let (spent, after) = (epsilon(spent), epsilon(spent + charge));
        let refusal = HistoryError::OverBudget { spent, after, budget, delta };
        (after <= budget * (1.0 + ROUNDING)).then_some(()).ok_or(refusal)
    }
}

impl Cost {
    /// The part that has not been paid yet. A receipt that cannot be read counts for nothing.
    pub fn unpaid(&self) -> f64 {
        let paid = self.receipt.as_deref().and_then(read).unwrap_or(0.0);
        (self.rho - paid).max(0.0)
    }

    pub fn note_as_paid(&self) -> io::Result<()> {
        self.receipt.iter().try_for_each(|path| write(path, self.rho))
    }
}

impl Totals {
    /// The largest total in any copy, and whether all that exist could be read.
    pub fn read(&self) -> (f64, bool) {
        let totals = Vec::from_iter(self.0.iter().map(|path| read(path)));
        (totals.iter().flatten().copied().fold(0.0, f64::max), !totals.contains(&None))
    }

    /// Writes every copy that it can, and returns the first failure.
    pub fn write(&self, total: f64) -> Result<(), HistoryError> {
        let write = |path: &PathBuf| match read(path) {
            Some(stored) if stored == total => Ok(()),
            _ => write(path, total)
                .map_err(|cause| HistoryError::Uncounted { path: path.clone(), cause }),
        };
        Vec::from_iter(self.0.iter().map(write)).into_iter().collect()
    }
}

/// The ρ in a file, which is zero if there is no such file.
fn read(path: &Path) -> Option<f64> {
    match read_capped(path, 1 << 10) {
        Ok(bytes) => parse(&bytes),
        Err(error) => {
            matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory).then_some(0.0)
        }
    }
}

pub fn parse(bytes: &[u8]) -> Option<f64> {
    serde_json::from_slice(bytes).ok().filter(|rho: &f64| *rho >= 0.0)
}

fn write(path: &Path, rho: f64) -> io::Result<()> {
    disk::replace(path, format!("{rho:?}\n").as_bytes())
}
