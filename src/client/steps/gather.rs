//! Fetching joins and shares. They are large, so each is asked of one server at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::timeout;
use zeroize::Zeroizing;

use crate::api::MAX_LOOKUP;
use crate::client::channel::Channel;
use crate::client::error::Error;
use crate::client::links::Call;
use crate::client::options::Stage;
use crate::client::session::Session;
use crate::client::timers::LINK_GRACE;
use crate::compute::{self, CURVE_COST};
use crate::protocol::board::{Board, Roll};
use crate::protocol::index::{ClientId, Index, PerServer, ServerId};
use crate::protocol::join::Peer;
use crate::protocol::record::{Kind, Record};
use crate::protocol::recovery::Recovery;
use crate::protocol::sets::{Members, Servers};
use crate::protocol::settling::Settled;

/// Why a record that a server returned is not taken.
enum Rejection {
    /// Its sender signed it, in another run or for another set.
    Stale,
    Forged,
}

/// What this client gets out of the joins of the joined set.
pub type Peers = BTreeMap<ClientId, Peer>;
/// The members of the joined set, each with the hash of the join that it has signed for.
pub type NamedJoins = BTreeMap<ClientId, Bytes>;

/// The joins that the `joined` notices of `members` name.
pub async fn named_joins(session: &Session, members: &Settled) -> NamedJoins {
    let all_hashes = |board: &Board| {
        let hash =
            |&sender| Some((sender, board.notice(Kind::Joined, sender)?.record.body.clone()));
        members.iter().map(hash).collect()
    };
    session.notices.wait_for(all_hashes).await
}

/// Opens this client's box in each join. If its `own` is given, that stands in for the one named.
pub async fn peers(
    session: &Session,
    hashes: NamedJoins,
    own: Option<&Bytes>,
) -> Result<Peers, Error> {
    let open = |channel: &Channel, sender: ClientId, join: &[u8]| {
        let (setup, keys) = (&channel.setup, &channel.links.identity.keys);
        Peer::open(&setup.terms, sender, join, setup.own, keys)
    };
    let (reader, mut others) = (session.setup().own, hashes.keys().copied().collect::<Members>());
    let own = own.filter(|_| others.remove(&reader));
    // The signed notice names the join by its hash. Any other is from an earlier life.
    let accept = move |channel: &Channel, sender: ClientId, join: Record| {
        let peer = open(channel, sender, &join.body);
        let hash =
            peer.as_ref().map_or_else(|| blake3::hash(&join.body).into(), |p| *p.join_hash());
        if hashes.get(&sender).is_some_and(|named| *named == hash[..]) {
            return Ok(peer);
        }
        authenticate(channel, sender, &join).and(Err(Rejection::Stale))
    };
    let mut peers = gather(session, Kind::Join, others.len(), |_, _| others.clone(), accept).await;
    peers.extend(own.map(|join| (reader, open(&session.channel, reader, join))));
    let unopened =
        |sender| Error::BadRecord { clients: session.setup().names([&sender]), what: "a join" };
    let opened =
        |(sender, peer): (_, Option<_>)| Ok((sender, peer.ok_or_else(|| unopened(sender))?));
    peers.into_iter().map(opened).collect()
}

/// The opened shares of any t clients.
pub async fn shares(
    session: &Session,
    recovery: Arc<Recovery>,
) -> BTreeMap<ClientId, Zeroizing<Vec<u8>>> {
    let terms = &session.setup().terms;
    let roll = Roll { kind: Kind::Shares, eligible: terms.everyone(), body: None, tail: 0 };
    session.await_roll(Stage::Unmasking, &roll, terms.min_clients).await;
    let accept = move |channel: &Channel, sender: ClientId, record: Record| {
        authenticate(channel, sender, &record)?;
        recovery.open(sender, &record.body).ok_or(Rejection::Stale)
    };
    gather(session, Kind::Shares, terms.min_clients, Board::shares_at, accept).await
}

fn authenticate(channel: &Channel, sender: ClientId, record: &Record) -> Result<(), Rejection> {
    let is_genuine = record.verify(&channel.setup.terms.context, &channel.setup.keys[sender]);
    is_genuine.then_some(()).ok_or(Rejection::Forged)
}

/// Collects `wanted` records that `accept` takes, from the senders that `offers` gives for each
/// server. A server that is slow to answer is left to it while the next one is asked.
async fn gather<T: Send + 'static>(
    session: &Session,
    kind: Kind,
    wanted: usize,
    offers: impl Fn(&Board, ServerId) -> Members,
    accept: impl Fn(&Channel, ClientId, Record) -> Result<T, Rejection> + Send + Sync + 'static,
) -> BTreeMap<ClientId, T> {
    let (channel, accept, mut found) = (&session.channel, Arc::new(accept), BTreeMap::new());
    let nobody = PerServer::from_fn(channel.setup.scheme.active_servers(), |_| Members::new());
    let (mut asked, mut busy, mut sweeps) = (nobody.clone(), Servers::NONE, 0);
    let mut lookups = FuturesUnordered::new();
    while found.len() < wanted {
        let next = |board: &Board| {
            by_preference(channel, busy).into_iter().find_map(|server| {
                let senders = offers(board, server).into_iter();
                let senders =
                    senders.filter(|s| !found.contains_key(s) && !asked[server].contains(s));
                let senders: Members = senders.take(MAX_LOOKUP.min(wanted - found.len())).collect();
                (!senders.is_empty()).then_some((server, senders))
            })
        };
        let choice = match lookups.is_empty() {
            true => timeout(channel.backoff(sweeps), session.notices.wait_for(next)).await.ok(),
            false => session.notices.read(next),
        };
        let answer = if let Some((server, senders)) = choice {
            asked[server].extend(&senders);
            busy = busy.with(server);
            lookups.push(compute::spawn(look_up(channel.clone(), server, kind, senders)));
            timeout(LINK_GRACE, lookups.next()).await.inspect_err(|_| channel.mark_overdue(busy))
        } else {
            // Every server has been asked, so ask again.
            (asked, sweeps) = (nobody.clone(), sweeps + 1);
            timeout(channel.backoff(sweeps), lookups.next()).await
        };
        if let Ok(Some((server, records))) = answer {
            busy = busy.without(server);
            let (channel, accept) = (channel.clone(), accept.clone());
            let accepted = compute::run(2 * records.len() * CURVE_COST, move || {
                let accept = |(sender, record)| match accept(&channel, sender, record) {
                    Ok(value) => Some((sender, value)),
                    Err(Rejection::Stale) => None,
                    Err(Rejection::Forged) => {
                        channel.suspect(Servers::only(server));
                        None
                    }
                };
                records.into_iter().filter_map(accept).collect::<Vec<_>>()
            });
            found.extend(accepted.await);
        }
    }
    found
}

/// The servers to ask, healthy ones first. Clients start at different ones, to spread the load.
fn by_preference(channel: &Channel, busy: Servers) -> Vec<ServerId> {
    let (own, count) = (channel.setup.own.position(), channel.setup.scheme.active_servers());
    let mut servers: Vec<_> = channel.open_servers().minus(busy).iter().collect();
    channel.health(|health| {
        servers.sort_by_key(|&s| (!health.is_worth_waiting_for(s), (s.position() + own) % count));
    });
    servers
}

/// The server, and those of the records asked for that it returned.
async fn look_up(
    channel: Arc<Channel>,
    server: ServerId,
    kind: Kind,
    mut senders: Members,
) -> (ServerId, Vec<(ClientId, Record)>) {
    let answer = channel.attempt(server, &Call::lookup(&channel.setup, kind, &senders)).await;
    let records =
        answer.into_iter().flat_map(|answer| answer.records).filter(|record| record.kind == kind);
    let asked_for =
        |record: Record| Some((senders.take(&channel.setup.position(&record.sender)?)?, record));
    (server, records.map(Record::from).filter_map(asked_for).collect())
}
