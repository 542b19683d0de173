//! Fetching joins and shares. They are large, so each is asked of one server at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::timeout;
use zeroize::Zeroizing;

use crate::api::{MAX_EXCERPTS, MAX_LOOKUP};
use crate::client::channel::Channel;
use crate::client::error::Error;
use crate::client::links::Call;
use crate::client::session::Session;
use crate::client::setup::Setup;
use crate::compute::{self, CURVE_COST};
use crate::protocol::board::Board;
use crate::protocol::excerpt::{self, Excerpt};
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
    let (setup, keys) = (session.setup(), &session.channel.links.identity.keys);
    let mut others: Members = hashes.keys().copied().collect();
    let own = own.filter(|_| others.remove(&setup.own));
    let accept =
        move |channel: &Channel, sender, join| open(channel, sender, &join, &hashes[&sender]);
    let mut peers = gather(session, Kind::Join, others.len(), |_, _| others.clone(), accept).await;
    peers.extend(
        own.map(|join| (setup.own, Peer::open(&setup.terms, setup.own, join, setup.own, keys))),
    );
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
    let accept = move |channel: &Channel, sender: ClientId, record: Record| {
        if !record.verify(&channel.setup.terms.context, &channel.setup.keys[sender]) {
            return Err(Rejection::Forged);
        }
        recovery.open(sender, &record.body).ok_or(Rejection::Stale)
    };
    gather(session, Kind::Shares, session.setup().terms.min_clients, Board::shares_at, accept).await
}

/// This client's box in `join`, if that has the hash that its sender `named`. `None` if the sender
/// has named a join that cannot be used.
fn open(
    channel: &Channel,
    sender: ClientId,
    join: &Record,
    named: &[u8],
) -> Result<Option<Peer>, Rejection> {
    let Setup { terms, own, keys, .. } = &channel.setup;
    let excerpt = match channel.setup.is_excerpted(Kind::Join) {
        true => Some(Excerpt::read(terms, &join.body, *own).ok_or(Rejection::Forged)?),
        false => Excerpt::of(terms, &join.body, *own),
    };
    let whole = || excerpt::join_hash(terms.context.protocol(), &join.body);
    let hash = excerpt.as_ref().map_or_else(whole, |excerpt| excerpt.join_hash);
    if hash == named {
        let keys = &channel.links.identity.keys;
        return Ok(excerpt.and_then(|excerpt| Peer::open_excerpt(terms, sender, &excerpt, keys)));
    }
    let is_genuine = join.verify_for(&hash, &terms.context, &keys[sender]);
    Err(if is_genuine { Rejection::Stale } else { Rejection::Forged })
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
    let most = if channel.setup.is_excerpted(kind) { MAX_EXCERPTS } else { MAX_LOOKUP };
    let mut lookups = FuturesUnordered::new();
    while found.len() < wanted {
        let next = |board: &Board| {
            by_preference(channel, busy).into_iter().find_map(|server| {
                let senders = offers(board, server).into_iter();
                let senders =
                    senders.filter(|s| !found.contains_key(s) && !asked[server].contains(s));
                let senders: Members = senders.take(most.min(wanted - found.len())).collect();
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
            timeout(channel.patience(), lookups.next())
                .await
                .inspect_err(|_| channel.mark_overdue(busy))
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
pub fn by_preference(channel: &Channel, busy: Servers) -> Vec<ServerId> {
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
