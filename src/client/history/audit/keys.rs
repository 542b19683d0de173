//! Which keys may sign a member's log.
//!
//! Anyone can make a sound chain with a key of their own. So every key in a log must be one that the
//! reader trusts, or be linked to such a key by changes that both keys have signed.

use std::collections::{BTreeMap, BTreeSet};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::Serialize;
use veilsum_protocol::crypto::keys::PublicKeys;

use super::{Fault, Head};
use crate::client::history::entry::{Entry, Event, KeyChange};
use crate::federation::Federation;
use crate::text::printable;

/// What the reader knows from elsewhere than the log.
#[derive(Clone, Default)]
pub struct Trust<'a> {
    /// Keys that are known to be the member's. Each must be in the log.
    pub keys: Vec<String>,
    /// Whether some of `keys` may be meant for another log that is checked with this one.
    pub shares_keys: bool,
    pub federation: Option<&'a Federation>,
    /// The member whose log it should be.
    pub member: Option<String>,
    pub head: Option<Head>,
}

/// One key's part in a log.
#[derive(Clone, Debug, Serialize)]
pub struct KeyUse {
    pub key: String,
    pub first_entry: u64,
    /// Whether it follows another key with no signed change between them, as after a loss.
    pub is_break: bool,
    /// The entry in which it has signed for its successor.
    pub replaced_in: Option<u64>,
    /// The entries that it has signed after that, as calls that were under way do.
    pub later_entries: u64,
}

/// The keys of a log so far.
#[derive(Default)]
pub struct Keys {
    uses: BTreeMap<String, KeyUse>,
    /// Each signed change, in both directions.
    links: BTreeMap<String, Vec<String>>,
}

impl Keys {
    /// Takes the next entry, whose own signature has been checked.
    pub fn add(&mut self, entry: &Entry) -> Result<(), Fault> {
        match self.uses.get_mut(&entry.key) {
            Some(known) => known.later_entries += u64::from(known.replaced_in.is_some()),
            None => {
                let first = KeyUse {
                    key: entry.key.clone(),
                    first_entry: entry.number,
                    is_break: false,
                    replaced_in: None,
                    later_entries: 0,
                };
                self.uses.insert(entry.key.clone(), first);
            }
        }
        let Event::KeyChange(KeyChange { old_key, old_signature }) = &entry.event else {
            return Ok(());
        };
        let message = KeyChange::message(&entry.federation, &entry.member, &entry.key);
        let signed = PublicKeys::from_text(old_key).zip(BASE64.decode(old_signature).ok());
        if !signed.is_some_and(|(old, sig)| old.has_attested(KeyChange::PURPOSE, &message, &sig)) {
            let sign = "the old key has not signed its change of key";
            return Err(Fault::Changed { entry: entry.number, sign });
        }
        // Whoever steals a key after its rotation could otherwise go on under a key of their own.
        let is_replaced = self.uses.get(old_key).is_some_and(|old| old.replaced_in.is_some());
        if is_replaced && !self.links[old_key].contains(&entry.key) {
            let sign = "a key that had been replaced has signed for a second successor";
            return Err(Fault::Changed { entry: entry.number, sign });
        }
        for (from, to) in [(old_key, &entry.key), (&entry.key, old_key)] {
            self.links.entry(from.clone()).or_default().push(to.clone());
        }
        if let Some(old) = self.uses.get_mut(old_key) {
            old.replaced_in.get_or_insert(entry.number);
        }
        Ok(())
    }

    /// The keys in the order of their first use, if `trust` covers them all. The flag is false if
    /// the reader knew no key, so that the log's first has been taken on trust.
    pub fn check(&self, trust: &Trust, member: &str) -> Result<(Vec<KeyUse>, bool), Fault> {
        let mut uses = Vec::from_iter(self.uses.values().cloned());
        uses.sort_by_key(|known| known.first_entry);
        let listed = trust.federation.and_then(|file| file.clients.get(member));
        let mut roots = trust.keys.clone();
        roots.extend(listed.map(PublicKeys::to_text));
        if roots.is_empty() {
            roots.extend(trust.head.iter().map(|head| head.key.clone()));
        }
        let is_anchored = !roots.is_empty();
        if !is_anchored && trust.federation.is_some() {
            return Err(Fault::NotListed { member: printable(member, 64) });
        } else if !is_anchored {
            roots.extend(uses.first().map(|first| first.key.clone()));
        }
        let mut trusted = BTreeSet::new();
        roots.iter().for_each(|root| self.reach(root, &mut trusted));
        if let Some(unknown) = uses.iter().find(|known| !trusted.contains(&*known.key)) {
            let (key, member) = (unknown.key.clone(), printable(member, 64));
            return Err(Fault::UnknownKey { entry: unknown.first_entry, key, member });
        }
        let is_absent =
            |key: &&String| !self.uses.contains_key(*key) && !self.links.contains_key(*key);
        if let Some(key) = trust.keys.iter().find(is_absent).filter(|_| !trust.shares_keys) {
            return Err(Fault::UnusedKey { key: key.clone(), source_of_key: "--public-key" });
        }
        if let Some(head) = trust.head.as_ref().filter(|head| !trusted.contains(&*head.key)) {
            return Err(Fault::UnusedKey { key: head.key.clone(), source_of_key: "the head" });
        }
        let mut earlier = BTreeSet::new();
        for known in &mut uses {
            known.is_break = !earlier.is_empty() && !earlier.contains(&known.key);
            self.reach(&known.key, &mut earlier);
        }
        Ok((uses, is_anchored))
    }

    /// Adds `key` to `found`, with all that signed changes link it to.
    fn reach(&self, key: &str, found: &mut BTreeSet<String>) {
        let mut open = vec![key];
        while let Some(key) = open.pop() {
            if found.insert(key.to_owned()) {
                open.extend(self.links.get(key).into_iter().flatten().map(String::as_str));
            }
        }
    }
}
