//! A store with no threads, so that the simulation can run under virtual time and repeat exactly.
//! It passes the same suite as the SQL stores.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::*;
use crate::api::range_id;

/// The time a disk takes, in which requests race and servers crash.
const WRITE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct MemoryStore {
    /// `None` is a tombstone.
    rounds: Mutex<BTreeMap<Uuid, Option<Contents>>>,
    notifier: FeedNotifier,
}

struct Contents {
    round: NewRound,
    finished_at: Option<u64>,
    parts: BTreeMap<(String, u32), Bytes>,
    /// By position.
    records: BTreeMap<u32, Record>,
    acceptors: BTreeMap<Decision, String>,
}

impl MemoryStore {
    fn with<T: Default>(&self, round: Uuid, look: impl FnOnce(&Contents) -> T) -> Result<T> {
        Ok(self.rounds.lock().get(&round).and_then(Option::as_ref).map(look).unwrap_or_default())
    }
}

impl From<NewRound> for Contents {
    fn from(round: NewRound) -> Self {
        let (finished_at, parts, records, acceptors) = Default::default();
        Self { round, finished_at, parts, records, acceptors }
    }
}

impl Contents {
    fn whole_shards(&self) -> Vec<String> {
        let clients: BTreeSet<_> = self.parts.keys().map(|(client, _)| client.clone()).collect();
        let is_whole = |client: &String| {
            (0..self.round.parts).all(|part| self.parts.contains_key(&(client.clone(), part)))
        };
        clients.into_iter().filter(is_whole).collect()
    }

    fn record(&self, kind: Kind, sender: &str) -> Option<&Record> {
        self.records.values().find(|record| record.kind == kind && record.sender == sender)
    }

    fn add_record(&mut self, record: Record, now: u64) -> Written {
        let first = self.records.values().find(|held| held.kind == record.kind);
        if record.kind.is_decision() && first.is_some_and(|held| held.body != record.body) {
            return Written::Conflict;
        }
        let position = self.records.last_key_value().map_or(1, |(last, _)| last + 1);
        match self.record(record.kind, &record.sender) {
            None => {}
            Some(held) if record.kind != Kind::Declared => return repeated(held, &record),
            Some(held) if held.body == record.body || held.body[..4] > record.body[..4] => {
                return Written::Same;
            }
            Some(_) => self.records.retain(|_, held| held.sender != record.sender),
        }
        let is_done = record.kind == Kind::Done;
        self.records.insert(position, record);
        if is_done {
            let all_done =
                self.whole_shards().iter().all(|client| self.record(Kind::Done, client).is_some());
            self.finished_at = Some(if all_done { now } else { now + SETTLE_SECONDS });
        }
        Written::New
    }
}

fn repeated<T: PartialEq>(held: &T, sent: &T) -> Written {
    if held == sent { Written::Same } else { Written::Conflict }
}

#[async_trait]
impl Store for MemoryStore {
    async fn round(&self, round: Uuid) -> Result<Option<Stored>> {
        let stored = |contents: &Option<Contents>| {
            contents.as_ref().map_or(Stored::Expired, |c| Stored::Live(c.round.spec.clone()))
        };
        Ok(self.rounds.lock().get(&round).map(stored))
    }

    async fn create_round(&self, round: &NewRound, quota: Quota) -> Result<Admission> {
        if let Some(stored) = self.round(round.id).await? {
            return Ok(Admission::Exists(stored));
        }
        if let Some(id) = round.register
            && let Some(refusal) = self.round(id).await?.and_then(Stored::refusal_as_register)
        {
            return Ok(refusal);
        }
        let mut rounds = self.rounds.lock();
        let is_open = |c: &&Contents| {
            c.round.creator == round.creator && c.finished_at.is_none_or(|at| at > round.now)
        };
        let open = rounds.values().flatten().filter(is_open).count() as u64;
        let reserved: u64 = rounds.values().flatten().map(|c| c.round.reserved_bytes).sum();
        if let Some(refusal) = quota.refusal(open, reserved + round.reserved_bytes) {
            return Ok(refusal);
        }
        let attached = |id, parts, spec| {
            let (creator, range, register) = Default::default();
            NewRound {
                id,
                creator,
                now: round.now,
                parts,
                reserved_bytes: 0,
                spec,
                range,
                register,
            }
        };
        let range = round.range.clone().map(|r| attached(range_id(round.id), r.parts, r.spec));
        if range.as_ref().is_some_and(|range| rounds.contains_key(&range.id)) {
            return Ok(Admission::IdTaken);
        }
        if let Some(id) = round.register {
            let register =
                rounds.entry(id).or_insert_with(|| Some(attached(id, 0, String::new()).into()));
            register.iter_mut().for_each(|held| held.round.spec += &format!("{} ", round.id));
        }
        rounds.extend(range.into_iter().chain([round.clone()]).map(|r| (r.id, Some(r.into()))));
        Ok(Admission::Created)
    }

    async fn write(&self, round: Uuid, write: Write) -> Result<Written> {
        tokio::time::sleep(WRITE).await;
        let mut rounds = self.rounds.lock();
        let Some(Some(contents)) = rounds.get_mut(&round) else { return Ok(Written::NoRound) };
        Ok(match write {
            Write::Records { records, now } => {
                self.notifier.counter(round).add(records.len() as u64);
                records
                    .into_iter()
                    .map(|record| contents.add_record(record, now))
                    .max()
                    .unwrap_or(Written::Same)
            }
            Write::Acceptor { decision, old, .. }
                if contents.acceptors.get(&decision) != old.as_ref() =>
            {
                Written::Conflict
            }
            Write::Acceptor { decision, new, .. } => {
                contents.acceptors.insert(decision, new);
                Written::New
            }
        })
    }

    async fn records(&self, round: Uuid, kind: Kind, senders: &[String]) -> Result<Vec<Record>> {
        self.with(round, |contents| {
            senders.iter().filter_map(|sender| contents.record(kind, sender)).cloned().collect()
        })
    }

    async fn feed(&self, round: Uuid, after: u32) -> Result<Vec<(u32, Record)>> {
        let listed = |record: &Record| Record {
            body: if record.kind == Kind::Shares { Bytes::new() } else { record.body.clone() },
            ..record.clone()
        };
        self.with(round, |contents| {
            let entries = (contents.records.iter())
                .filter(|(position, record)| **position > after && is_in_feed(record.kind));
            entries.map(|(&position, record)| (position, listed(record))).collect()
        })
    }

    async fn acceptor(&self, round: Uuid, decision: Decision) -> Result<Option<String>> {
        self.with(round, |contents| contents.acceptors.get(&decision).cloned())
    }

    async fn inventory(&self) -> Result<Vec<RoundSummary>> {
        let summary = |Contents { round, finished_at, .. }: &Contents| RoundSummary {
            id: round.id,
            created_at: round.now,
            finished_at: *finished_at,
            reserved_bytes: round.reserved_bytes,
        };
        let rounds = self.rounds.lock();
        let mains = rounds.values().flatten().filter(|held| !held.round.creator.is_empty());
        let mut summaries: Vec<_> = mains.map(summary).collect();
        summaries.sort_by_key(|summary| summary.created_at);
        Ok(summaries)
    }

    async fn expire(&self, round: Uuid) -> Result<bool> {
        let mut rounds = self.rounds.lock();
        let Some(removed) = rounds.get_mut(&round).and_then(Option::take) else { return Ok(false) };
        rounds.extend(removed.round.range.map(|_| (range_id(round), None)));
        if let Some(register) = removed.round.register.and_then(|id| rounds.get_mut(&id)) {
            register.take_if(|Contents { round: held, .. }| {
                held.spec = held.spec.replace(&format!("{round} "), "");
                held.spec.is_empty()
            });
        }
        Ok(true)
    }

    async fn purge(&self) -> Result<()> {
        Ok(())
    }

    fn shards(&self) -> &dyn Shards {
        self
    }

    fn notifier(&self) -> &FeedNotifier {
        &self.notifier
    }

    async fn close(&self) {}
}

#[async_trait]
impl Shards for MemoryStore {
    async fn put(&self, round: RoundSize, Part { client, number, data }: Part) -> Result<Written> {
        tokio::time::sleep(WRITE).await;
        let mut rounds = self.rounds.lock();
        let Some(Some(contents)) = rounds.get_mut(&round.id) else { return Ok(Written::NoRound) };
        let held = contents.parts.get(&(client.clone(), number)).map(|held| repeated(held, &data));
        contents.parts.entry((client, number)).or_insert(data);
        Ok(held.unwrap_or(Written::New))
    }

    async fn add_up(&self, round: Uuid, part: u32, mut sum: PartSum) -> Result<PartSum> {
        self.with(round, |contents| {
            let wanted = contents.parts.iter().filter(|((_, number), _)| *number == part);
            wanted.for_each(|((client, _), data)| sum.add(client, data));
        })?;
        Ok(sum)
    }

    async fn whole(&self, round: Uuid) -> Result<Vec<String>> {
        self.with(round, Contents::whole_shards)
    }

    /// Its parts went with the round.
    async fn remove(&self, _: Uuid) -> Result<()> {
        Ok(())
    }
}
