//! The feeds that announce records and declarations, and long polls on them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout_at};
use veilsum_protocol::messages::record::{Kind, Record};

use super::cache::ByteLru;
use crate::api::{Feed, Problem};
use crate::server::App;
use crate::server::limits::{FEED_CACHE_BYTES, MAX_WAIT_SECONDS};
use crate::server::store::{self, FeedId, Store};

/// What an entry takes beside its sender, body and signature.
const ENTRY_BYTES: usize = 192;

/// A record and its position.
type Entry = (u32, Arc<Record>);

/// The entries that a poll waits for.
#[derive(Clone, Copy)]
pub struct Want {
    pub count: u32,
    /// The only kind that counts, if not all do.
    pub kind: Option<Kind>,
}

impl Want {
    /// How many more it takes than those `found`.
    pub fn lacking(self, found: impl Iterator<Item = Kind>) -> u64 {
        let counted = found.filter(|&kind| self.kind.is_none_or(|wanted| kind == wanted)).count();
        u64::from(self.count).saturating_sub(counted as u64)
    }

    /// Whether an entry of this kind shows that the round has gone on without the wanted ones.
    fn is_overtaken_by(self, kind: Kind) -> bool {
        self.kind.is_some_and(|wanted| kind > wanted)
    }
}

/// Answers once the entries in `want` are past `after`, or a [`linger`] after the first, or
/// with what there is after `wait` seconds.
pub async fn poll(
    app: &App,
    id: FeedId,
    after: u32,
    wait: u32,
    want: Want,
) -> Result<Feed, Problem> {
    let deadline = Instant::now() + Duration::from_secs(wait.min(MAX_WAIT_SECONDS).into());
    let (counter, want) =
        (app.store.notifier().counter(id.key()), Want { count: want.count.max(1), ..want });
    // The number of entries, wanted or not, with which it answers all the same.
    let (mut enough, mut held_until) = (if wait == 0 { 0 } else { u64::MAX }, None);
    loop {
        // The counter is read before the feed, so an entry that arrives in between wakes this poll.
        let counted = counter.count();
        let entries = app.feeds.read(&*app.store, id, after).await?;
        let mut kinds = entries.iter().map(|(_, record)| record.kind);
        let (found, lacking) = (entries.len() as u64, want.lacking(kinds.clone()));
        if found >= enough || lacking == 0 || kinds.any(|kind| want.is_overtaken_by(kind)) {
            let next = entries.last().map_or(after, |&(position, _)| position);
            return Ok(Feed {
                next,
                notices: entries.iter().map(|(_, r)| Record::clone(r).into()).collect(),
            });
        }
        // Feeds share counters, so this poll may have been woken for another feed.
        held_until = held_until.filter(|_| found > 0);
        let the_rest = async {
            counter.wait_for(counted + u64::from(found == 0)).await;
            let until = *held_until.get_or_insert(Instant::now() + linger(want.count.into()));
            timeout_at(until, counter.wait_for(counted + lacking)).await.is_ok()
                && Instant::now() < until
        };
        enough = tokio::select! {
            biased;
            () = app.closing.cancelled() => 0,
            () = sleep_until(deadline) => 0,
            has_come = the_rest => if has_come { u64::MAX } else { 1 },
        };
    }
}

/// How long an entry waits for others that the caller wants with it. Answering each by itself would
/// take half of all requests, and the more are wanted, the more callers there are.
fn linger(want: u64) -> Duration {
    Duration::from_millis((5 * want).clamp(100, 1000))
}

/// A cache of feeds. Every member reads the whole feed, and this reads each entry from the store
/// once.
pub struct Feeds(Mutex<ByteLru<FeedId, Arc<Shared>>>);

#[derive(Default)]
struct Shared {
    queries_begun: AtomicU64,
    tail: tokio::sync::Mutex<Tail>,
}

/// The entries of a feed past position `after`, as query number `as_of` found them.
#[derive(Default)]
struct Tail {
    after: u32,
    entries: Vec<Entry>,
    as_of: u64,
}

impl Default for Feeds {
    fn default() -> Self {
        Self(Mutex::new(ByteLru::new(FEED_CACHE_BYTES)))
    }
}

impl Feeds {
    pub fn drop_idle(&self, limit: Duration) {
        self.0.lock().drop_idle(limit);
    }

    /// What [`Store::feed`] gives, as of a query that began after this call did.
    pub async fn read(
        &self,
        store: &dyn Store,
        id: FeedId,
        after: u32,
    ) -> store::Result<Vec<Entry>> {
        let shared = {
            let mut kept = self.0.lock();
            kept.get(&id).cloned().unwrap_or_else(|| {
                let shared = Arc::<Shared>::default();
                kept.insert(id, shared.clone(), 0);
                shared
            })
        };
        let too_early = shared.queries_begun.load(Ordering::SeqCst);
        let mut tail = shared.tail.lock().await;
        if tail.as_of <= too_early || after < tail.after {
            let number = shared.queries_begun.fetch_add(1, Ordering::SeqCst) + 1;
            tail.refresh(store, id, after).await?;
            tail.as_of = number;
            self.0.lock().insert(id, shared.clone(), tail.bytes());
        }
        let start = tail.entries.partition_point(|&(position, _)| position <= after);
        Ok(tail.entries[start..].to_vec())
    }
}

impl Tail {
    async fn refresh(&mut self, store: &dyn Store, id: FeedId, after: u32) -> store::Result<()> {
        let shared = |(position, record)| (position, Arc::new(record));
        if let Some(last) = self.entries.last().filter(|_| self.after <= after) {
            // The last entry is read again, and is missing if the store has lost or moved it.
            let mut news = store.feed(id, last.0 - 1).await?.into_iter().map(shared);
            if news.next().as_ref() == Some(last) {
                news.for_each(|entry| self.push(entry));
                return Ok(());
            }
        }
        self.entries = store.feed(id, after).await?.into_iter().map(shared).collect();
        self.after = after;
        Ok(())
    }

    fn bytes(&self) -> usize {
        let bytes = |r: &Record| ENTRY_BYTES + r.sender.len() + r.body.len() + r.signature.len();
        self.entries.iter().map(|(_, record)| bytes(record)).sum()
    }

    fn push(&mut self, entry: Entry) {
        // Only a declaration takes the place of an earlier record.
        if entry.1.kind == Kind::Declared {
            self.entries.retain(|(_, earlier)| earlier.sender != entry.1.sender);
        }
        self.entries.push(entry);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};
    use uuid::Uuid;

    use super::*;
    use crate::server::store::memory::MemoryStore;
    use crate::server::store::{NewRound, Quota, SignedDeclaration, Write};
    use veilsum_protocol::messages::declaration::Declaration;

    /// The id of both the round and its name, whose feeds must be kept apart.
    const ID: Uuid = Uuid::nil();

    async fn empty_round() -> MemoryStore {
        let (store, [creator, spec]) = (MemoryStore::default(), ["a", "{}"].map(String::from));
        let round = NewRound { id: ID, creator, spec, name: Some(ID), ..NewRound::default() };
        store.create_round(&round, Quota { open_rounds: 1, ..Quota::default() }).await.unwrap();
        store
    }

    #[tokio::test(start_paused = true)]
    async fn it_reads_as_the_store_does_though_declarations_move_and_the_store_is_lost() {
        let (rng, feeds) = (&mut StdRng::seed_from_u64(0), Feeds::default());
        for restart in 0..20_u32 {
            let store = empty_round().await;
            for writes in 0..40 {
                let sender = rng.random_range(0..12).to_string();
                let declaration = Declaration { number: 100 * restart + writes, round: ID };
                let signed = SignedDeclaration { sender, declaration, signature: "".into() };
                let records = vec![Record { kind: Kind::Joined, ..signed.clone().into() }];
                store.declare(ID, signed).await.unwrap();
                store.write(ID, Write::Records { records, now: 0 }).await.unwrap();
                let id = if rng.random() { FeedId::Round(ID) } else { FeedId::Name(ID) };
                if rng.random_bool(0.6) {
                    let after = rng.random_range(0..=writes);
                    let read = feeds.read(&store, id, after).await.unwrap().into_iter();
                    let read: Vec<_> = read.map(|(at, r)| (at, Record::clone(&r))).collect();
                    assert_eq!(read, store.feed(id, after).await.unwrap());
                }
            }
        }
    }
}
