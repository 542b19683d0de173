//! What a change of the roster says, and which changes are allowed.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::binary::{Binary, ChangeHash};
use super::membership::Membership;
use crate::crypto::keys::PublicKeys;
use crate::messages::federation::{Roster, SharedSettings, is_valid_name};
use crate::params::terms::MAX_COHORT;
use crate::params::version::Protocol;

/// The most entries that one change may add, replace or remove.
pub const MAX_ENTRIES: usize = 64;

/// For each name, its new key, or `None` if it is removed.
pub type Entries = BTreeMap<String, Option<PublicKeys>>;

/// The way from one roster to the next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Change {
    /// The fingerprint of the roster that it changes.
    pub from: String,
    /// The client that proposes it.
    pub proposer: String,
    /// Tells it from an equal change that was rejected, since nobody both approves and rejects.
    pub nonce: Binary<16>,
    /// The clients that it adds, gives a new key or removes.
    pub clients: Entries,
    /// The same for observers.
    pub observers: Entries,
    /// The setting after the change.
    pub min_clients: u32,
    /// The setting after the change.
    pub colluding_clients: Option<u32>,
    /// The setting after the change.
    pub dequantise: bool,
}

/// Why a change cannot be made by approvals.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum ChangeError {
    #[error("format 1 cannot change its roster by approvals; edit the files, or move to format 2")]
    Format1,
    #[error("it is for another roster; run `veilsum federation pending`, and propose it again")]
    OtherRoster,
    #[error("it is not signed by a client on the roster; compare federation files")]
    Unsigned,
    #[error("it has over {MAX_ENTRIES} entries; make it in several changes")]
    TooManyEntries,
    #[error("it has a name that is not valid; use 1 to 64 ASCII letters, digits, '-', '_' or '.'")]
    Name,
    #[error("it would change nothing; `veilsum federation pending` shows the roster")]
    Nothing,
    #[error("{0} is already as the change would leave it; leave that entry out")]
    NoEffect(String),
    #[error("{0} would be both a client and an observer; give each its own name")]
    SameName(String),
    #[error("{0} and {1} would have the same public key; each needs its own `veilsum keygen`")]
    SameKey(String, String),
    #[error("min_clients must be between 2 and the {0} clients that would be left")]
    MinClients(usize),
    #[error(
        "colluding_clients can be at most {} among the {clients} clients that would be left; \
         lower it in the same change",
        clients.saturating_sub(2)
    )]
    ColludingClients { clients: usize },
    #[error(
        "only {staying} of the {clients} clients would keep their name and key, and a change needs \
         over half; make it in smaller steps, or edit every copy of the federation file"
    )]
    TooFewStay { staying: usize, clients: usize },
}

impl Change {
    /// A change of `base` that leaves everything as it is, until its fields are set.
    pub fn empty(base: &SharedSettings, proposer: &str, nonce: [u8; 16]) -> Self {
        Self {
            from: base.fingerprint(),
            proposer: proposer.to_owned(),
            nonce: Binary(nonce),
            clients: Entries::new(),
            observers: Entries::new(),
            min_clients: base.min_clients as u32,
            colluding_clients: base.colluding_clients.map(|count| count as u32),
            dequantise: base.dequantise,
        }
    }

    /// Its hash. The lines have one meaning only if the names are valid, which [`Self::apply`] checks.
    pub fn hash(&self) -> ChangeHash {
        let Self { from, proposer, min_clients, dequantise, .. } = self;
        let mut text = format!("veilsum/2 change\nfrom {from}\nproposer {proposer}\n");
        text += &format!("nonce {}\nmin_clients {min_clients}\n", self.nonce.to_text());
        if let Some(count) = self.colluding_clients {
            text += &format!("colluding_clients {count}\n");
        }
        text += &format!("dequantise {dequantise}\n");
        for (role, entries) in [("client", &self.clients), ("observer", &self.observers)] {
            for (name, keys) in entries {
                let keys = keys.as_ref().map_or("removed".to_owned(), PublicKeys::to_text);
                text += &format!("{role} {name} {keys}\n");
            }
        }
        blake3::hash(text.as_bytes()).into()
    }

    /// The membership after this change of `base`, and the clients that must approve it.
    pub fn apply(
        &self,
        base: &SharedSettings,
    ) -> Result<(Membership, BTreeSet<String>), ChangeError> {
        if base.protocol == Protocol::One {
            return Err(ChangeError::Format1);
        } else if self.from != base.fingerprint() {
            return Err(ChangeError::OtherRoster);
        } else if self.clients.len() + self.observers.len() > MAX_ENTRIES {
            return Err(ChangeError::TooManyEntries);
        }
        let next = Membership {
            clients: edited(base.roster, &self.clients)?,
            observers: edited(base.observers, &self.observers)?,
            min_clients: self.min_clients as usize,
            colluding_clients: self.colluding_clients.map(|count| count as usize),
            dequantise: self.dequantise,
            last_change: base.last_change.map(Into::into),
        };
        if next == Membership::of(base) {
            return Err(ChangeError::Nothing);
        }
        // Two changes of one roster thus have a client in common, who approves only one of them.
        let (staying, clients) = (next.staying(base.roster), base.roster.len());
        if 2 * staying.len() <= clients {
            return Err(ChangeError::TooFewStay { staying: staying.len(), clients });
        }
        check(&next)?;
        Ok((Membership { last_change: Some(self.hash()), ..next }, staying))
    }
}

fn edited(roster: &Roster, entries: &Entries) -> Result<Roster, ChangeError> {
    let mut roster = roster.clone();
    for (name, keys) in entries {
        let before = match keys {
            _ if !is_valid_name(name) => return Err(ChangeError::Name),
            Some(keys) => roster.insert(name.clone(), keys.clone()),
            None => roster.remove(name),
        };
        if before == *keys {
            return Err(ChangeError::NoEffect(name.clone()));
        }
    }
    Ok(roster)
}

/// The rules that a federation file must keep.
fn check(next: &Membership) -> Result<(), ChangeError> {
    let mut owners = BTreeMap::new();
    for (name, keys) in next.clients.iter().chain(&next.observers) {
        if let Some(other) = owners.insert(keys.verifying_key(), name) {
            return Err(ChangeError::SameKey(other.clone(), name.clone()));
        }
    }
    let clients = next.clients.len();
    if let Some(name) = next.observers.keys().find(|name| next.clients.contains_key(*name)) {
        Err(ChangeError::SameName(name.clone()))
    } else if !(2..=clients).contains(&next.min_clients) {
        Err(ChangeError::MinClients(clients))
    } else if next.colluding_clients.is_some_and(|c| c > clients.min(MAX_COHORT) - 2) {
        Err(ChangeError::ColludingClients { clients: clients.min(MAX_COHORT) })
    } else {
        Ok(())
    }
}
