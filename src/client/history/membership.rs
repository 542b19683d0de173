//! The entries for changes of the roster and of the member's own key.

use std::sync::Arc;

use serde_json::{Value, json};
use veilsum_protocol::roster::proposal::Checked;

use super::entry::{Event, KeyChange, RosterChange, RosterStep};
use super::log::recent;
use super::parts::Parts;
use super::writer::Writer;
use crate::api::to_json;
use crate::client::links::Links;
use crate::client::warnings::Warnings;
use crate::client::{Client, Error};

impl Client {
    /// Logs a `step` of `change`, signed by the key of `links`.
    pub(crate) async fn log_change(
        &self,
        links: &Arc<Links>,
        step: RosterStep,
        change: &Checked,
        warnings: &Warnings,
    ) -> Result<(), Error> {
        let fingerprints = (&*change.proposal().change.from, change.fingerprint());
        // Only the change that took effect is kept with its approvals, which prove that it did.
        let details = match step {
            RosterStep::Applied => json!(change.proposal()),
            _ => json!({"change": change.proposal().change}),
        };
        self.log_roster_step(links, step, fingerprints, details, warnings).await
    }

    /// Logs a `step` from the fingerprint `old` to `new`, whose `details` are an object. It is not
    /// logged again if it is the latest such entry, since two processes may report it.
    pub(crate) async fn log_roster_step(
        &self,
        links: &Arc<Links>,
        step: RosterStep,
        (old, new): (&str, &str),
        details: Value,
        warnings: &Warnings,
    ) -> Result<(), Error> {
        let (old, new) = (old.to_owned(), new.to_owned());
        let writer = Writer::new(self, links, warnings);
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
}

impl KeyChange {
    /// The word of the key of `links` that `new` follows it.
    #[cfg(feature = "server")]
    pub fn sign(links: &Links, new: &crate::Identity) -> Self {
        use base64::Engine;
        use base64::engine::general_purpose::STANDARD as BASE64;
        let old = &links.identity;
        let message = Self::message(links.federation.id(), &links.name, &new.public_key());
        let old_signature = BASE64.encode(old.keys.attest(Self::PURPOSE, &message));
        Self { old_key: old.public_key(), old_signature }
    }
}
