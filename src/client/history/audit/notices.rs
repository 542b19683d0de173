//! Checking what entries refer to: their parts, and the notices that other members have signed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::Serialize;
use serde_json::value::RawValue;
use veilsum_protocol::crypto::keys::PublicKeys;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::messages::spec::RoundSpec;
use veilsum_protocol::params::context::Context;

use super::{Fault, on_all_cores};
use crate::api::to_json;
use crate::client::history::entry::{Contributors, Entry, Event, Object, Terms};
use crate::client::history::parts::Parts;
use crate::federation::{Federation, read_capped};
use crate::text::printable;

/// A spec has at most 1 MiB, and so has any part of it.
const MAX_PART_BYTES: u64 = 2 << 20;
/// The notices that are checked at once.
const BATCH: usize = 4096;

type Cohort = Arc<BTreeMap<String, Arc<PublicKeys>>>;

/// Takes a log's entries in order.
pub struct Attachments<'a> {
    parts: Option<Parts>,
    checks_notices: bool,
    federation: Option<&'a Federation>,
    seen_parts: BTreeSet<String>,
    cohorts: BTreeMap<String, Cohort>,
    /// The terms of each call that has not ended, by its entry's number.
    open: BTreeMap<u64, Terms>,
    unchecked: Vec<Notice>,
    count: NoticeCount,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct NoticeCount {
    /// The parts that are not beside the log.
    pub missing_parts: u64,
    /// The notices that were checked.
    pub notices: u64,
    /// Those among them for whose key there is only the log's word.
    pub notices_of_unlisted_keys: u64,
}

struct Notice {
    entry: u64,
    record: Record,
    context: Context,
    keys: Arc<PublicKeys>,
}

impl<'a> Attachments<'a> {
    /// For the log in `folder`. Its notices' keys are compared with those of `federation`.
    pub fn new(
        folder: Option<&Path>,
        checks_notices: bool,
        federation: Option<&'a Federation>,
    ) -> Self {
        let (seen_parts, cohorts, open, unchecked, count) = Default::default();
        let parts = folder.map(Parts::of);
        Self { parts, checks_notices, federation, seen_parts, cohorts, open, unchecked, count }
    }

    pub fn add(&mut self, entry: &Entry) -> Result<(), Fault> {
        let (terms, other) = match &entry.event {
            Event::Call(call) => (call.terms.as_ref(), call.request.as_ref()),
            Event::End(end) => (end.terms.as_ref(), None),
            Event::Roster(change) => (None, Some(&change.details)),
            _ => (None, None),
        };
        let objects =
            terms.into_iter().flat_map(|terms| [&terms.spec, &terms.details]).chain(other);
        for hash in objects.flat_map(|object| object.parts.values()).chain(terms.map(|t| &t.keys)) {
            if !self.seen_parts.contains(hash) {
                self.seen_parts.insert(hash.clone());
                match self.part(entry.number, hash) {
                    Err(Fault::MissingPart { .. }) => self.count.missing_parts += 1,
                    part => drop(part?),
                }
            }
        }
        match (&entry.event, terms) {
            _ if !self.checks_notices => {}
            (Event::Call(_), Some(terms)) => _ = self.open.insert(entry.number, terms.clone()),
            (Event::End(end), _) => {
                let first = end.call.and_then(|call| self.open.remove(&call));
                if let Some(contributors) = &end.contributors {
                    let lack = || false_notice(entry.number, "it has no spec");
                    let terms = terms.or(first.as_ref()).ok_or_else(lack)?;
                    self.queue(entry.number, &end.round, terms, contributors)?;
                }
            }
            _ => {}
        }
        if self.unchecked.len() >= BATCH { self.check() } else { Ok(()) }
    }

    pub fn finish(mut self) -> Result<NoticeCount, Fault> {
        self.check().map(|()| self.count)
    }

    fn queue(
        &mut self,
        entry: u64,
        round: &str,
        terms: &Terms,
        Contributors { view, signatures }: &Contributors,
    ) -> Result<(), Fault> {
        let mut spec = self.whole(entry, &terms.spec)?;
        let details = serde_json::value::to_raw_value(&self.whole(entry, &terms.details)?);
        spec.extend(details.map(|details| ("details".to_owned(), details)));
        let spec: RoundSpec = serde_json::from_str(&to_json(&spec))
            .map_err(|_| false_notice(entry, "its spec is not one"))?;
        let name = Some(spec.name.unwrap_or(terms.id));
        if self.federation.is_some_and(|file| file.shared().name_id(round) != name) {
            return Err(false_notice(entry, "they are for a round of another name"));
        }
        let (context, cohort) = (spec.context(terms.id), self.cohort(entry, &terms.keys)?);
        let decode = |text: &String| BASE64.decode(text).unwrap_or_default().into();
        for (sender, signature) in signatures {
            let keys = cohort.get(sender).ok_or_else(|| unsigned(entry, sender))?.clone();
            let listed = self.federation.and_then(|file| file.clients.get(sender));
            self.count.notices += 1;
            self.count.notices_of_unlisted_keys += u64::from(listed != Some(&keys));
            let (sender, body, signature) = (sender.clone(), decode(view), decode(signature));
            let record = Record { kind: Kind::Uploaded, sender, body, signature };
            self.unchecked.push(Notice { entry, record, context, keys });
        }
        Ok(())
    }

    fn check(&mut self) -> Result<(), Fault> {
        let notices = std::mem::take(&mut self.unchecked);
        let is_signed = |notice: &Notice| notice.record.verify(&notice.context, &notice.keys);
        let verdicts = on_all_cores(&notices, |notices| notices.iter().map(is_signed).collect());
        let forged = notices.iter().zip(verdicts).find(|(_, is_signed)| !is_signed);
        forged.map_or(Ok(()), |(notice, _)| Err(unsigned(notice.entry, &notice.record.sender)))
    }

    fn cohort(&mut self, entry: u64, hash: &str) -> Result<Cohort, Fault> {
        if let Some(cohort) = self.cohorts.get(hash) {
            return Ok(cohort.clone());
        }
        let texts: BTreeMap<String, String> =
            serde_json::from_str(self.part(entry, hash)?.get()).unwrap_or_default();
        let parse = |(name, key): (_, String)| Some((name, Arc::new(PublicKeys::from_text(&key)?)));
        let cohort = Arc::new(texts.into_iter().filter_map(parse).collect());
        Ok(self.cohorts.entry(hash.to_owned()).or_insert(cohort).clone())
    }

    /// The members of `object`, with its parts put back.
    fn whole(&self, entry: u64, object: &Object) -> Result<BTreeMap<String, Box<RawValue>>, Fault> {
        // A spec has far fewer members, and each part may take 2 MiB.
        if object.parts.len() > 32 {
            return Err(false_notice(entry, "its spec is not one"));
        }
        let mut members = object.members.clone();
        for (name, hash) in &object.parts {
            members.insert(name.clone(), self.part(entry, hash)?);
        }
        Ok(members)
    }

    fn part(&self, entry: u64, name: &str) -> Result<Box<RawValue>, Fault> {
        let changed = || Fault::ChangedPart { entry, hash: printable(name, 64) };
        // Only a hash may become a path.
        let hash = blake3::Hash::from_hex(name).map_err(|_| changed())?;
        let path = self.parts.as_ref().map(|parts| parts.path(&hash)).filter(|path| path.is_file());
        let path = path.ok_or_else(|| Fault::MissingPart { entry, hash: name.to_owned() })?;
        let bytes = read_capped(&path, MAX_PART_BYTES).map_err(|_| changed())?;
        let text = crate::text::decode(&bytes).map_err(|_| changed())?;
        let text = Some(text.trim_ascii()).filter(|text| blake3::hash(text.as_bytes()) == hash);
        text.and_then(|text| serde_json::from_str(text).ok()).ok_or_else(changed)
    }
}

fn unsigned(entry: u64, sender: &str) -> Fault {
    false_notice(entry, &format!("{} has not signed for this round", printable(sender, 64)))
}

fn false_notice(entry: u64, sign: &str) -> Fault {
    Fault::FalseNotice { entry, sign: sign.to_owned() }
}
