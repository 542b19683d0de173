//! A store with no threads, so that the simulation can run under virtual time and repeat exactly.
//! It passes the same suite as the SQL stores.

mod activity;
mod rounds;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;

use super::rounds::{Completion, Usage, WAITING_SECONDS};
use super::*;
use crate::federation::token::now_ms;

/// The time a disk takes, in which requests race and servers crash.
const WRITE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct MemoryStore {
    tables: Mutex<Tables>,
    notifier: FeedNotifier,
}

#[derive(Default)]
struct Tables {
    losses: u64,
    /// The rounds by key.
    rounds: BTreeMap<Uuid, Contents>,
    /// Each live name's declarations, by position.
    names: BTreeMap<Uuid, BTreeMap<u32, SignedDeclaration>>,
    /// The register id of each live name.
    registers: BTreeSet<Uuid>,
    /// The live names that will leave a tombstone.
    used_names: BTreeSet<Uuid>,
    /// Each tombstone with its round's creator.
    tombstones: BTreeMap<Uuid, (Tombstone, String)>,
    /// The round that each client waits for, and when it last asked.
    waiting: BTreeMap<String, (Uuid, u64)>,
    /// Each absence notice with its name and its time, the oldest first.
    absences: Vec<(Uuid, u64, Absence)>,
    /// The roster's version and document.
    roster: Option<(u32, String)>,
}

/// A row of the table `rounds`, and what belongs to it in other tables.
#[derive(Default)]
struct Contents {
    id: Uuid,
    name: Option<Uuid>,
    main_round: Option<Uuid>,
    creator: String,
    created_at: u64,
    created_ms: u64,
    cohort: String,
    clear_name: Option<String>,
    waited: Option<u64>,
    min_clients: u32,
    finished_at: Option<u64>,
    settles_at: Option<u64>,
    parts_in_shard: u32,
    reserved_bytes: u64,
    spec: String,
    parts: BTreeMap<(String, u32), Bytes>,
    /// The records by position.
    records: BTreeMap<u32, Record>,
    /// When each record came, in the same order.
    stored_ms: Vec<u64>,
    acceptors: BTreeMap<Decision, StoredAcceptor>,
}

impl MemoryStore {
    /// Loses every round's parts, as a store does whose shard files are deleted.
    pub fn lose_shards(&self) {
        let mut tables = self.tables.lock();
        tables.rounds.values_mut().for_each(|contents| contents.parts.clear());
        tables.losses += 1;
    }

    fn with<T: Default>(&self, round: Uuid, look: impl FnOnce(&Contents) -> T) -> Result<T> {
        Ok(self.tables.lock().rounds.get(&round).map(look).unwrap_or_default())
    }
}

impl Contents {
    fn whole_shards(&self) -> Vec<String> {
        let clients: BTreeSet<_> = self.parts.keys().map(|(client, _)| client.clone()).collect();
        let is_whole = |client: &String| {
            (0..self.parts_in_shard).all(|part| self.parts.contains_key(&(client.clone(), part)))
        };
        clients.into_iter().filter(is_whole).collect()
    }

    fn record(&self, kind: Kind, sender: &str) -> Option<&Record> {
        self.records.values().find(|record| record.kind == kind && record.sender == sender)
    }

    fn add_record(&mut self, record: Record, now: u64) -> Written {
        let first = self.records.values().find(|held| held.kind == record.kind);
        if first.is_some_and(|first| record.is_rival_of(&first.body)) {
            return Written::Conflict;
        }
        if let Some(held) = self.record(record.kind, &record.sender) {
            return repeated(held, &record);
        }
        let is_done = record.kind == Kind::Done;
        self.records.insert(next_position(&self.records), record);
        self.stored_ms.push(now_ms());
        if is_done {
            let whole = self.whole_shards();
            let awaited = whole.iter().filter(|client| self.record(Kind::Done, client).is_none());
            let completion = Completion {
                min_clients: self.min_clients.into(),
                done: self.records.values().filter(|held| held.kind == Kind::Done).count() as u64,
                whole_shards: whole.len() as u64,
                awaited: awaited.count() as u64,
            };
            (self.finished_at, self.settles_at) = completion.times(now);
        }
        Written::New
    }
}

fn next_position<T>(feed: &BTreeMap<u32, T>) -> u32 {
    feed.last_key_value().map_or(1, |(last, _)| last + 1)
}

fn repeated<T: PartialEq>(held: &T, sent: &T) -> Written {
    if held == sent { Written::Same } else { Written::Conflict }
}

#[async_trait]
impl Store for MemoryStore {
    async fn round(&self, round: Uuid) -> Result<Option<Stored>> {
        Ok(self.tables.lock().look_up(round))
    }

    async fn create_round(&self, round: &NewRound, quota: Quota) -> Result<Admission> {
        Ok(self.tables.lock().create(round, quota))
    }

    async fn is_solo(&self, round: Uuid) -> Result<bool> {
        let main = self.tables.lock().main_of(round);
        self.with(main, |contents| contents.waited.is_none())
    }

    async fn share(&self, round: Uuid, now: u64) -> Result<bool> {
        let mut tables = self.tables.lock();
        let main = tables.main_of(round);
        let Some(contents) = tables.rounds.get_mut(&main) else { return Ok(false) };
        contents.waited.get_or_insert(now.saturating_sub(contents.created_at));
        Ok(true)
    }

    async fn wait_for_room(&self, id: Uuid, client: &str, now: u64) -> Result<bool> {
        let waiting = &mut self.tables.lock().waiting;
        waiting.insert(client.to_owned(), (id, now));
        let is_for_it = |(round, at): &&(Uuid, u64)| *round == id && at + WAITING_SECONDS >= now;
        Ok(waiting.values().filter(is_for_it).count() > 1)
    }

    async fn write(&self, round: Uuid, write: Write) -> Result<Written> {
        tokio::time::sleep(WRITE).await;
        let mut tables = self.tables.lock();
        let Some(contents) = tables.rounds.get_mut(&round) else { return Ok(Written::NoRound) };
        Ok(match write {
            Write::Records { records, now } => {
                self.notifier.counter(round).add(records.len() as u64);
                records
                    .into_iter()
                    .map(|record| contents.add_record(record, now))
                    .max()
                    .unwrap_or(Written::Same)
            }
            Write::Acceptor { decision, version, state } => {
                let held = contents.acceptors.entry(decision).or_default();
                if held.version != version {
                    return Ok(Written::Conflict);
                }
                *held = StoredAcceptor { version: version + 1, state };
                Written::New
            }
        })
    }

    async fn declare(&self, name: Uuid, signed: SignedDeclaration) -> Result<Written> {
        tokio::time::sleep(WRITE).await;
        let mut tables = self.tables.lock();
        let Some(feed) = tables.names.get_mut(&name) else { return Ok(Written::NoRound) };
        self.notifier.counter(FeedId::Name(name).key()).add(1);
        let (position, new) = (next_position(feed), signed.declaration);
        let held = feed.values().find(|held| held.sender == signed.sender);
        if held.is_some_and(|held| held.declaration == new || held.declaration.number > new.number)
        {
            return Ok(Written::Same);
        }
        feed.retain(|_, held| held.sender != signed.sender);
        feed.insert(position, signed);
        Ok(Written::New)
    }

    async fn records(&self, round: Uuid, kind: Kind, senders: &[String]) -> Result<Vec<Record>> {
        self.with(round, |contents| {
            senders.iter().filter_map(|sender| contents.record(kind, sender)).cloned().collect()
        })
    }

    async fn declaration(&self, name: Uuid, sender: &str) -> Result<Option<Declaration>> {
        let tables = self.tables.lock();
        let mut all = tables.names.get(&name).into_iter().flat_map(BTreeMap::values);
        Ok(all.find(|held| held.sender == sender).map(|held| held.declaration))
    }

    async fn feed(&self, feed: FeedId, after: u32) -> Result<Vec<(u32, Record)>> {
        let listed = |record: &Record| Record {
            body: if record.kind == Kind::Shares { Bytes::new() } else { record.body.clone() },
            ..record.clone()
        };
        match feed {
            FeedId::Round(round) => self.with(round, |contents| {
                let entries = (contents.records.iter())
                    .filter(|(position, record)| **position > after && is_in_feed(record.kind));
                entries.map(|(&position, record)| (position, listed(record))).collect()
            }),
            FeedId::Name(name) => {
                let tables = self.tables.lock();
                let entries = tables.names.get(&name).into_iter().flatten();
                let entries = entries.filter(|(position, _)| **position > after);
                Ok(entries.map(|(&position, signed)| (position, signed.clone().into())).collect())
            }
        }
    }

    async fn post_absence(
        &self,
        name: Uuid,
        notice: &Absence,
        now: u64,
        quota: u32,
    ) -> Result<bool> {
        tokio::time::sleep(WRITE).await;
        let all = &mut self.tables.lock().absences;
        let is_own = |held: &(Uuid, u64, Absence)| held.2.sender == notice.sender;
        if all.iter().any(|held| held.0 == name && is_own(held) && held.2.number >= notice.number) {
            return Ok(false);
        }
        all.retain(|held| held.0 != name || !is_own(held));
        all.push((name, now, notice.clone()));
        if all.iter().filter(|held| is_own(held)).count() > quota as usize {
            all.remove(all.iter().position(is_own).expect("the sender has a notice"));
        }
        self.notifier.counter(name).add(1);
        Ok(true)
    }

    async fn absences(&self, name: Uuid) -> Result<Vec<Absence>> {
        let all = &self.tables.lock().absences;
        Ok(all.iter().filter(|held| held.0 == name).map(|held| held.2.clone()).collect())
    }

    async fn expire_absences(&self, before: u64) -> Result<()> {
        self.tables.lock().absences.retain(|(_, posted_at, _)| *posted_at >= before);
        Ok(())
    }

    async fn roster(&self, known: u32) -> Result<Option<(u32, String)>> {
        Ok(self.tables.lock().roster.clone().filter(|(version, _)| *version > known))
    }

    async fn replace_roster(&self, version: u32, document: &str) -> Result<bool> {
        let roster = &mut self.tables.lock().roster;
        let is_current = roster.as_ref().map_or(0, |(held, _)| *held) == version;
        if is_current {
            *roster = Some((version + 1, document.to_owned()));
        }
        Ok(is_current)
    }

    async fn acceptor(&self, round: Uuid, decision: Decision) -> Result<StoredAcceptor> {
        self.with(round, |contents| contents.acceptors.get(&decision).cloned().unwrap_or_default())
    }

    async fn inventory(&self) -> Result<Vec<RoundSummary>> {
        Ok(self.tables.lock().summaries())
    }

    async fn recent_rounds(&self, skip: u32, count: u32) -> Result<Vec<RecentRound>> {
        let newest = self.tables.lock().recent().into_iter();
        Ok(newest.skip(skip as usize).take(count as usize).collect())
    }

    async fn activity(
        &self,
        round: &RecentRound,
        member: Option<&str>,
    ) -> Result<Option<StoredActivity>> {
        Ok(self.tables.lock().activity(round, member))
    }

    async fn name_round(&self, round: Uuid, name: &str) -> Result<()> {
        if let Some(contents) = self.tables.lock().rounds.get_mut(&round) {
            contents.clear_name.get_or_insert_with(|| name.to_owned());
        }
        Ok(())
    }

    async fn remove_round(&self, round: Uuid, tombstone: Tombstone) -> Result<bool> {
        let may_go = tombstone == Tombstone::Used || self.is_solo(round).await?;
        Ok(may_go && self.tables.lock().remove(round, tombstone))
    }

    async fn forget_freed(&self, before: u64) -> Result<()> {
        let is_old = |tombstone| matches!(tombstone, Tombstone::Freed(at) if at < before);
        self.tables.lock().tombstones.retain(|_, (tombstone, _)| !is_old(*tombstone));
        Ok(())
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
        let mut tables = self.tables.lock();
        let Some(contents) = tables.rounds.get_mut(&round.id) else { return Ok(Written::NoRound) };
        let held = contents.parts.get(&(client.clone(), number)).map(|held| repeated(held, &data));
        contents.parts.entry((client, number)).or_insert(data);
        Ok(held.unwrap_or(Written::New))
    }

    async fn add_up(&self, round: Uuid, part: u32, mut sum: PartSum) -> Result<PartSum> {
        self.with(round, |contents| {
            let wanted = contents.parts.iter().filter(|((_, number), _)| *number == part);
            wanted.for_each(|((client, _), data)| _ = sum.add(client, data));
        })?;
        Ok(sum)
    }

    async fn whole(&self, round: Uuid) -> Result<Vec<String>> {
        self.with(round, Contents::whole_shards)
    }

    fn losses(&self) -> u64 {
        self.tables.lock().losses
    }

    /// There is nothing to do, since parts are dropped when their round expires.
    async fn remove(&self, _: Uuid) -> Result<()> {
        Ok(())
    }
}
