//! The part of a federation file that a change may alter.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::binary::ChangeHash;
use crate::messages::federation::{Roster, SharedSettings};
use crate::params::collusion::{least_min_clients, most_colluders};

/// Who is in a federation, and the rules that its rounds must keep.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    /// The clients.
    pub clients: Roster,
    /// Those who may only list rounds.
    pub observers: Roster,
    /// The lowest threshold that a round may use.
    pub min_clients: usize,
    /// The number of colluding clients that every round must withstand.
    pub colluding_clients: Option<usize>,
    /// Whether every weighted mean is dequantised.
    pub dequantise: bool,
    /// The change that led here. The fingerprint covers it, so no fingerprint ever comes back.
    pub last_change: Option<ChangeHash>,
}

impl Membership {
    /// That of a federation with these `settings`.
    pub fn of(settings: &SharedSettings) -> Self {
        Self {
            clients: settings.roster.clone(),
            observers: settings.observers.clone(),
            min_clients: settings.min_clients,
            colluding_clients: settings.colluding_clients,
            dequantise: settings.dequantise,
            last_change: settings.last_change.map(Into::into),
        }
    }

    /// The fingerprint of a federation that has this membership, and the rest of `settings`.
    pub fn fingerprint(&self, settings: &SharedSettings) -> String {
        let settings = SharedSettings {
            roster: &self.clients,
            observers: &self.observers,
            min_clients: self.min_clients,
            colluding_clients: self.colluding_clients,
            dequantise: self.dequantise,
            last_change: self.last_change.map(Into::into),
            ..settings.clone()
        };
        settings.fingerprint()
    }

    /// The clients whose name and key are the same in `before`.
    pub fn staying(&self, before: &Roster) -> BTreeSet<String> {
        let same = self.clients.iter().filter(|(name, keys)| before.get(*name) == Some(keys));
        same.map(|(name, _)| name.clone()).collect()
    }

    /// The colluding clients that every round of the whole roster withstands. `None` if the servers
    /// alone could open an input in some round, given any one client's key.
    pub fn colluders_withstood(&self) -> Option<usize> {
        let cohort = self.clients.len();
        match self.colluding_clients {
            // Rounds that would withstand fewer are refused.
            Some(declared) => least_min_clients(cohort, declared).map(|_| declared),
            None => most_colluders(cohort, self.min_clients),
        }
    }
}
