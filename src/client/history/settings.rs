//! Where the log is kept, and what the site requires of it.

use std::path::{Component, Path, PathBuf};

use super::HistoryError;
use super::budget::{DEFAULT_DELTA, Limit};
use crate::client::journal::StateDir;
use crate::client::{Client, Error};

const FOLDER: &str = "VEILSUM_HISTORY_DIR";
const REQUIRED: &str = "VEILSUM_REQUIRE_HISTORY";
const BUDGET: &str = "VEILSUM_DP_BUDGET";
const DELTA: &str = "VEILSUM_DP_DELTA";

/// A client's settings for its history.
#[derive(Clone)]
pub struct Settings {
    place: Place,
    pub(super) is_required: bool,
    /// A round must keep within all of them, so an argument cannot loosen the site's own.
    pub(super) limits: Vec<Limit>,
    /// The δ of a budget that is given without one.
    delta: f64,
}

#[derive(Clone)]
enum Place {
    Named(PathBuf),
    BesideState,
    Nowhere,
}

impl Settings {
    /// What the environment says.
    pub fn usual() -> Result<Self, Error> {
        // A simulation would be slow and would not repeat exactly if it wrote a log.
        if cfg!(test) {
            return Ok(Self::none());
        }
        let place = variable(FOLDER).map_or(Place::BesideState, |path| Place::Named(path.into()));
        let is_required = match text(REQUIRED).as_deref() {
            None | Some("0" | "false" | "no" | "off") => false,
            Some("1" | "true" | "yes" | "on") => true,
            Some(_) => Err(HistoryError::Setting { setting: REQUIRED, allowed: "1 or 0" })?,
        };
        let delta = Limit::check_delta(DELTA, number(DELTA).unwrap_or(DEFAULT_DELTA))?;
        let limit = number(BUDGET).map(|epsilon| Limit::new(BUDGET, epsilon, delta)).transpose()?;
        Ok(Self { place, is_required, limits: Vec::from_iter(limit), delta })
    }

    /// No log and no rules, for rounds that never leave this process.
    pub fn none() -> Self {
        Self { place: Place::Nowhere, is_required: false, limits: Vec::new(), delta: DEFAULT_DELTA }
    }

    /// The history folder of a client that is given these folders, or else the usual ones.
    #[cfg(feature = "server")]
    pub fn find(self, state_dir: Option<PathBuf>, history_dir: Option<PathBuf>) -> Option<PathBuf> {
        history_dir.or_else(|| {
            self.folder(state_dir.map(StateDir::named).or_else(StateDir::usual).as_ref())
        })
    }

    /// The δ at which to show ε, and the site's budget if it has one.
    #[cfg(feature = "server")]
    pub fn delta_and_budget(&self) -> (f64, Option<f64>) {
        (self.delta, self.limits.first().map(|limit| limit.epsilon))
    }

    pub(super) fn is_off(&self) -> bool {
        matches!(self.place, Place::Nowhere)
    }

    pub(super) fn folder(&self, state_dir: Option<&StateDir>) -> Option<PathBuf> {
        match &self.place {
            Place::Named(folder) => Some(folder.clone()),
            Place::BesideState => beside(state_dir?.folder()),
            Place::Nowhere => None,
        }
    }
}

impl Client {
    /// Sets the folder for this client's log of what it sent, which should be backed up. The default
    /// is `VEILSUM_HISTORY_DIR`, or else the state folder's path with `-history` added.
    #[must_use]
    pub fn with_history_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.history.place = Place::Named(folder.into());
        self
    }

    /// Makes a call fail before it sends anything if it cannot be logged, as
    /// `VEILSUM_REQUIRE_HISTORY=1` does. Otherwise that is a warning.
    #[must_use]
    pub fn requiring_history(mut self) -> Self {
        self.history.is_required = true;
        self
    }

    /// Refuses any round without noise, and any that would take all this member's rounds in the
    /// federation past `epsilon`. The default `delta` is `VEILSUM_DP_DELTA`, or else 1e-5. A budget
    /// in `VEILSUM_DP_BUDGET` still holds as well.
    pub fn with_dp_budget(
        mut self,
        epsilon: f64,
        delta: impl Into<Option<f64>>,
    ) -> Result<Self, Error> {
        let delta = Limit::check_delta("dp_delta", delta.into().unwrap_or(self.history.delta))?;
        self.history.limits.push(Limit::new("dp_budget", epsilon, delta)?);
        Ok(self)
    }
}

/// The folder that is named after `state` and has the same parent.
fn beside(state: &Path) -> Option<PathBuf> {
    // A path such as `.` or `..` has no last name to add to.
    let state = match state.components().next_back()? {
        Component::Normal(_) => state.to_owned(),
        _ => state.canonicalize().ok()?,
    };
    let mut name = state.file_name()?.to_owned();
    name.push("-history");
    Some(state.with_file_name(name))
}

fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

fn text(name: &str) -> Option<String> {
    variable(name).map(|value| value.to_string_lossy().trim().to_lowercase())
}

/// Text that is no number becomes NaN, which every check refuses.
fn number(name: &str) -> Option<f64> {
    text(name).map(|text| text.parse().unwrap_or(f64::NAN))
}
