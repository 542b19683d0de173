//! The settings that every copy of a federation file must share, and the ids that follow from them.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use uuid::{Uuid, uuid};

use crate::crypto::keys::PublicKeys;
use crate::params::labels;
use crate::params::scheme::Scheme;
use crate::params::version::Protocol;

const ROUND_NAMESPACE: Uuid = uuid!("b1f0c3de-6a57-4e0b-9d3c-5e11a5c0de01");

/// The public keys of all the clients in a federation, by name.
pub type Roster = BTreeMap<String, PublicKeys>;

/// All of a federation file except how its servers are reached.
#[derive(Clone)]
pub struct SharedSettings<'a> {
    /// The federation's id.
    pub id: &'a str,
    /// The protocol that its rounds speak.
    pub protocol: Protocol,
    /// The number of servers, and how many may fail or collude.
    pub scheme: Scheme,
    /// The lowest threshold that a round may use.
    pub min_clients: usize,
    /// The number of colluding clients that every round must withstand.
    pub colluding_clients: Option<usize>,
    /// Whether every weighted mean is dequantised.
    pub dequantise: bool,
    /// The servers' names, in the order that fixes their groups.
    pub servers: Vec<&'a str>,
    /// The clients.
    pub roster: &'a Roster,
    /// Those who may see who did what and when, and nothing else.
    pub observers: &'a Roster,
    /// The hash of the last change of the roster that the clients approved.
    pub last_change: Option<blake3::Hash>,
}

impl SharedSettings<'_> {
    /// The hash of these settings. Every spec has it, so clients whose files differ never meet.
    pub fn fingerprint(&self) -> String {
        let label = self.protocol.label(labels::FEDERATION);
        let mut text = format!("{label} {}\n{}\n", self.id, self.scheme);
        text += &format!("min_clients {}\n", self.min_clients);
        if let Some(count) = self.colluding_clients {
            text += &format!("colluding_clients {count}\n");
        }
        if self.dequantise {
            text += "dequantise true\n";
        }
        if let Some(hash) = self.last_change {
            text += &format!("last_change {hash}\n");
        }
        for server in &self.servers {
            text += &format!("server {server}\n");
        }
        for (name, keys) in self.roster {
            text += &format!("client {name} {}\n", keys.to_text());
        }
        for (name, keys) in self.observers {
            text += &format!("observer {name} {}\n", keys.to_text());
        }
        blake3::hash(text.as_bytes()).to_hex()[..32].to_owned()
    }

    /// The id of a round's name, which in protocol 1 is also the id of the round. `None` unless the
    /// name has 1 to 1024 bytes.
    pub fn name_id(&self, name: &str) -> Option<Uuid> {
        let id = || Uuid::new_v5(&ROUND_NAMESPACE, format!("{}/{name}", self.id).as_bytes());
        (1..=1024).contains(&name.len()).then(id)
    }
}

/// Whether `name` is safe in a URL path, a header, a log line and a signed message.
pub fn is_valid_name(name: &str) -> bool {
    name.len() <= 64
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

/// Shorter names first, then by bytes, which puts `client-9` before `client-10`.
pub fn cohort_order(a: &str, b: &str) -> Ordering {
    (a.len(), a).cmp(&(b.len(), b))
}
