//! Who holds a listener's connections, and whose gives way when there are too many.
//!
//! A connection counts against the client that last sent a token over it, since a balancer gives all
//! clients one address and passes its connections from one to the next. Nobody is held to a share
//! while there is room. On a full server, the client with the most connections loses one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::api::{Problem, ProblemKind};

/// The connections past the limit. Clients cannot hold them, so a newcomer can always be heard.
const SPARE_CONNECTIONS: usize = 128;
/// The most that one client may hold even if there is room, since each has its buffers.
const MAX_CLIENT_CONNECTIONS: usize = 512;
/// The connections with no token whose buffers may have grown for a long head.
const LONG_HEADS: usize = 128;

pub struct Slots {
    limit: usize,
    free: Arc<Semaphore>,
    long_heads: Arc<Semaphore>,
    table: Mutex<Table>,
}

/// One connection's place among the [`Slots`].
pub struct Slot {
    slots: Arc<Slots>,
    id: u64,
    /// Cancelled when the connection has to give way.
    pub evicted: CancellationToken,
    answer_room: Mutex<Option<OwnedSemaphorePermit>>,
    long_head: Mutex<Option<OwnedSemaphorePermit>>,
    _permit: OwnedSemaphorePermit,
}

/// What a connection is doing, in the order in which connections give way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Activity {
    Idle,
    LongPoll,
    Request,
}

/// An activity, and the table's clock when that began.
type Rank = (Activity, u64);

#[derive(Default)]
struct Table {
    clock: u64,
    entries: HashMap<u64, Entry>,
    /// The connections that count against no client. All of them rank as idle.
    anonymous: Holders<IpAddr>,
    clients: Holders<String>,
}

struct Entry {
    address: IpAddr,
    client: Option<String>,
    rank: Rank,
    evicted: CancellationToken,
}

/// The ids of each holder's connections, by rank.
struct Holders<K> {
    held: HashMap<K, BTreeMap<Rank, u64>>,
    total: usize,
}

impl Slots {
    /// Room for clients to hold `limit` connections.
    pub fn new(limit: usize) -> Arc<Self> {
        let free = Arc::new(Semaphore::new(limit + SPARE_CONNECTIONS));
        let long_heads = Arc::new(Semaphore::new(LONG_HEADS));
        Arc::new(Self { limit, free, long_heads, table: Mutex::default() })
    }

    /// A slot for a new connection, in place of an anonymous one if none is free.
    pub async fn open(self: &Arc<Self>, address: IpAddr) -> Arc<Slot> {
        if self.free.available_permits() == 0 {
            self.evict_anonymous();
        }
        let permit = self.free.clone().acquire_owned().await.expect("it is never closed");
        let (mut table, evicted) = (self.table.lock(), CancellationToken::new());
        let id = table.tick();
        let rank = (Activity::Idle, id);
        table.insert(id, Entry { address, client: None, rank, evicted: evicted.clone() });
        let (answer_room, long_head) = Default::default();
        Arc::new(Slot { slots: self.clone(), id, evicted, answer_room, long_head, _permit: permit })
    }

    /// Ends the oldest anonymous connection of the address that has the most. It leaves the spare
    /// ones alone, which may not have had the time to send a token. True if it ended one.
    pub fn evict_anonymous(&self) -> bool {
        let mut table = self.table.lock();
        let victim = (table.anonymous.total >= SPARE_CONNECTIONS)
            .then(|| table.anonymous.victim(|_, _, _| true));
        victim.flatten().map(|id| table.evict(id)).is_some()
    }

    /// Whether more than half of the limit is in use.
    pub fn is_crowded(&self) -> bool {
        self.table.lock().entries.len() > self.limit.div_ceil(2)
    }

    /// What a request is told when it gets no connection, or loses the one it had.
    pub fn refusal(&self) -> Problem {
        ProblemKind::Unavailable.because(format!(
            "this client has its share of this server's {} connections (--max-connections), \
             which is never more than {MAX_CLIENT_CONNECTIONS}; retry shortly",
            self.limit
        ))
    }
}

impl Slot {
    pub fn slots(&self) -> &Slots {
        &self.slots
    }

    /// Counts the connection against `client`, which has sent a request over it.
    pub fn claim(&self, client: &str, is_long_poll: bool) -> Result<(), Problem> {
        let (limit, mut table) = (self.slots.limit, self.slots.table.lock());
        let entry = table.remove(self.id).ok_or_else(|| self.slots.refusal())?;
        let is_admitted = table.make_room(client, limit);
        let activity = match (is_admitted, is_long_poll) {
            (false, _) => Activity::Idle,
            (true, true) => Activity::LongPoll,
            (true, false) => Activity::Request,
        };
        let (client, rank) = (is_admitted.then(|| client.to_owned()), (activity, table.tick()));
        table.insert(self.id, Entry { client, rank, ..entry });
        self.long_head.lock().take_if(|_| is_admitted);
        if is_admitted { Ok(()) } else { Err(self.slots.refusal()) }
    }

    /// Whether it may go on reading a long head. It keeps that room until it counts against a client.
    pub fn admit_long_head(&self) -> bool {
        let mut room = self.long_head.lock();
        *room = room.take().or_else(|| self.slots.long_heads.clone().try_acquire_owned().ok());
        room.is_some()
    }

    /// How many connections its client holds, if it counts against one.
    pub fn held_by_its_client(&self) -> Option<usize> {
        let table = self.slots.table.lock();
        table.clients.held.get(table.entries.get(&self.id)?.client.as_ref()?).map(BTreeMap::len)
    }

    pub fn hold_until_sent(&self, room: OwnedSemaphorePermit) {
        *self.answer_room.lock() = Some(room);
    }

    pub fn free_answer_room(&self) {
        *self.answer_room.lock() = None;
    }

    /// Notes that the last byte of an answer has gone to the socket.
    pub fn sent(&self) {
        self.free_answer_room();
        self.rank_as_idle();
    }

    /// Lets the connection give way as one does that serves no request.
    pub fn rank_as_idle(&self) {
        let mut table = self.slots.table.lock();
        if let Some(entry) = table.remove(self.id) {
            let rank = (Activity::Idle, table.tick());
            table.insert(self.id, Entry { rank, ..entry });
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.slots.table.lock().remove(self.id);
    }
}

impl Table {
    /// Whether `client` may hold one more connection, after the eviction of another if need be.
    fn make_room(&mut self, client: &str, limit: usize) -> bool {
        let own = self.clients.held.get(client).map_or(0, BTreeMap::len);
        let may_grow = own < MAX_CLIENT_CONNECTIONS;
        if may_grow && self.clients.total < limit {
            return true;
        }
        // A client's own long polls give way too, or they could fill a small share and keep out the
        // very request that they wait for. Other requests are cut off only where that evens out
        // the shares, so that two clients do not keep undoing each other's work.
        let gives_way = |holder: &String, count, activity| match activity {
            Activity::Request => may_grow && count > own + 1,
            _ => holder == client || may_grow && count > own,
        };
        self.clients.victim(gives_way).map(|id| self.evict(id)).is_some()
    }

    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn insert(&mut self, id: u64, entry: Entry) {
        match &entry.client {
            Some(client) => self.clients.insert(client.clone(), entry.rank, id),
            None => self.anonymous.insert(entry.address, entry.rank, id),
        }
        self.entries.insert(id, entry);
    }

    fn remove(&mut self, id: u64) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        match &entry.client {
            Some(client) => self.clients.remove(client, entry.rank),
            None => self.anonymous.remove(&entry.address, entry.rank),
        }
        Some(entry)
    }

    fn evict(&mut self, id: u64) {
        self.remove(id).inspect(|entry| entry.evicted.cancel());
    }
}

impl<K> Default for Holders<K> {
    fn default() -> Self {
        Self { held: HashMap::new(), total: 0 }
    }
}

impl<K: Hash + Eq> Holders<K> {
    fn insert(&mut self, holder: K, rank: Rank, id: u64) {
        self.held.entry(holder).or_default().insert(rank, id);
        self.total += 1;
    }

    fn remove(&mut self, holder: &K, rank: Rank) {
        let Some(held) = self.held.get_mut(holder) else { return };
        self.total -= usize::from(held.remove(&rank).is_some());
        if held.is_empty() {
            self.held.remove(holder);
        }
    }

    /// The lowest-ranking connection of the largest holder that `gives_way`, which is told a
    /// holder, how many it holds, and what that connection is doing.
    fn victim(&self, gives_way: impl Fn(&K, usize, Activity) -> bool) -> Option<u64> {
        let candidates = self.held.iter().filter_map(|(holder, held)| {
            let (&rank, &id) = held.first_key_value()?;
            gives_way(holder, held.len(), rank.0).then_some((Reverse(held.len()), rank, id))
        });
        candidates.min().map(|(.., id)| id)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn open(slots: &Arc<Slots>, address: u8) -> Arc<Slot> {
        slots.open([10, 0, 0, address].into()).now_or_never().unwrap()
    }

    /// The connections that `client` gets when it sends `count` requests that do not end.
    fn take(slots: &Arc<Slots>, client: &str, count: usize) -> Vec<Arc<Slot>> {
        let opened = (0..count).map(|_| open(slots, 0));
        opened.filter(|slot| slot.claim(client, false).is_ok()).collect()
    }

    fn left(held: &[Arc<Slot>]) -> usize {
        held.iter().filter(|slot| !slot.evicted.is_cancelled()).count()
    }

    #[test]
    fn one_client_may_use_every_connection_until_others_want_their_shares() {
        let slots = Slots::new(9);
        let a = take(&slots, "a", 20);
        assert_eq!(left(&a), 9);
        let (b, c) = (take(&slots, "b", 20), take(&slots, "c", 20));
        assert_eq!([left(&a), left(&b), left(&c), take(&slots, "a", 5).len()], [3, 3, 3, 0]);
        assert_eq!(take(&Slots::new(8192), "a", 600).len(), MAX_CLIENT_CONNECTIONS);
    }

    #[test]
    fn a_clients_idle_connection_gives_way_before_its_long_poll_and_its_request_never() {
        let slots = Slots::new(3);
        let held = take(&slots, "a", 3);
        held[1].claim("a", true).unwrap();
        held[2].sent();
        let _first = take(&slots, "a", 1);
        assert!(left(&held) == 2 && held[2].evicted.is_cancelled());
        assert_eq!(take(&slots, "a", 2).len(), 1);
        assert!(left(&held) == 1 && held[1].evicted.is_cancelled());
    }

    #[test]
    fn a_pooled_connection_counts_against_its_latest_caller() {
        let slots = Slots::new(4);
        let pool = take(&slots, "a", 4);
        pool[..2].iter().for_each(|slot| slot.claim("b", false).unwrap());
        assert_eq!(
            [take(&slots, "a", 1).len(), take(&slots, "b", 1).len(), left(&pool)],
            [0, 0, 4]
        );
    }

    #[test]
    fn anonymous_connections_give_way_by_address_and_age_and_evict_no_client() {
        let slots = Slots::new(2);
        let (clients, slow) = (take(&slots, "a", 2), open(&slots, 1));
        let mut flood: Vec<_> = (1..SPARE_CONNECTIONS).map(|_| open(&slots, 2)).collect();
        let mut newcomer = Box::pin(slots.open([10, 0, 0, 2].into()));
        assert!((&mut newcomer).now_or_never().is_none());
        assert!(flood.remove(0).evicted.is_cancelled() && newcomer.now_or_never().is_some());
        assert_eq!([left(&clients), left(&[slow]), left(&flood)], [2, 1, SPARE_CONNECTIONS - 2]);
    }
}
