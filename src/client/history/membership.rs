//! The entries for changes of the roster and of the member's own key.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde_json::{Value, json};

use super::entry::{Entry, Event, KeyChange, RosterChange, RosterStep};
use super::log::recent;
use super::parts::Parts;
use super::writer::Writer;
use crate::api::to_json;
use crate::client::links::Links;
use crate::client::{Client, Error, Options};
use crate::federation::Identity;

impl Client {
    /// Logs a `step` of the change from the fingerprint `old` to `new`, signed by the key of `links`.
    /// It is not logged again if it is the latest such entry, since two processes may report it.
    /// Of `options`, only the warnings apply.
    pub(crate) async fn log_roster_step(
        &self,
        links: &Arc<Links>,
        step: RosterStep,
        (old, new): (&str, &str),
        details: Value,
        options: &Options,
    ) -> Result<(), Error> {
        let (old, new) = (old.to_owned(), new.to_owned());
        let details = if details.is_object() { details } else { json!({"value": details}) };
        let writer = Writer::new(self, links, &options.warnings);
        let written = writer.write(move |folder| {
            let details = Parts::of(folder).object(&details.to_string())?;
            let change = RosterChange { step, old, new, details };
            let latest = recent(folder).into_iter().find_map(|entry| match entry.event {
                Event::Roster(earlier) => Some(to_json(&earlier)),
                _ => None,
            });
            Ok((latest != Some(to_json(&change))).then_some(Event::Roster(change)))
        });
        Ok(written.await.map(drop)?)
    }

    /// Logs that the key of `links` follows `old`, with the signatures of both, unless the recent
    /// part of the log has that already. Of `options`, only the warnings apply.
    pub(crate) async fn log_key_change(
        &self,
        old: &Identity,
        links: &Arc<Links>,
        options: &Options,
    ) -> Result<(), Error> {
        let new_key = links.identity.public_key();
        let message = KeyChange::message(links.federation.id(), &links.name, &new_key);
        let old_signature = BASE64.encode(old.keys.attest(KeyChange::PURPOSE, &message));
        let change = KeyChange { old_key: old.public_key(), old_signature };
        let writer = Writer::new(self, links, &options.warnings);
        let written = writer.write(move |folder| {
            let is_it = |entry: &Entry| match &entry.event {
                Event::KeyChange(earlier) => earlier.old_signature == change.old_signature,
                _ => false,
            };
            Ok((!recent(folder).iter().any(is_it)).then_some(Event::KeyChange(change)))
        });
        Ok(written.await.map(drop)?)
    }
}
