//! Why the history or the privacy budget stops a call.

use std::io;
use std::path::PathBuf;

/// A rule of the site that a call would break. Nothing has been sent.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum HistoryError {
    #[error("{setting} must be {allowed}")]
    Setting { setting: &'static str, allowed: &'static str },
    #[error(
        "cannot write the history in {}: {cause}. This site requires it, so nothing was sent. See \
         to that folder, or name another with --history-dir, history_dir= or VEILSUM_HISTORY_DIR",
        folder.display()
    )]
    Unwritable { folder: PathBuf, cause: io::Error },
    #[error(
        "cannot keep count of the privacy budget in {}: {cause}. Nothing was sent. A budget needs \
         a writable state folder and a writable history folder, on file systems with locks",
        path.display()
    )]
    Uncounted { path: PathBuf, cause: io::Error },
    #[error(
        "this client has a privacy budget, which refuses any round without noise. Nothing was \
         sent. Give dp_clip and dp_noise, or ask whoever set dp_budget or VEILSUM_DP_BUDGET"
    )]
    NoNoise,
    #[error(
        "this round would bring epsilon from {spent:.6} to {after:.6}, past the privacy budget of \
         {budget} at delta {delta:e}. Nothing was sent or charged. Use more dp_noise at every \
         client, or stay out of the round"
    )]
    OverBudget { spent: f64, after: f64, budget: f64, delta: f64 },
    #[error(
        "the record of the privacy budget in {} is lost, damaged or older than its last use, so \
         nothing was sent. Put back the latest copy of that folder. If there is none, state the \
         rho that was spent, which is at least {least}: run `veilsum history --restate-spent \
         {least}` with this client's federation file, key and folders",
        folder.display()
    )]
    LostRecord { folder: PathBuf, least: f64 },
    #[error(
        "this client is known to have spent a rho of {least}; state that number or a larger one"
    )]
    Understated { least: f64 },
}
