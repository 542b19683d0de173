//! Fetching joins and shares. They are large, so each is asked of one server at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::timeout;
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::settle::Settled;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::params::index::{ClientId, Index, PerServer, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};
use veilsum_protocol::secagg::peers::{JoinLookup, Peers, Rejection, UnusableJoin};
use veilsum_protocol::secagg::unmask::{Recovery, Shares};

use crate::api::{MAX_LOOKUP, MAX_OWN_BOXES};
use crate::client::channel::Channel;
use crate::client::error::Error;
use crate::client::links::Call;
use crate::client::session::Session;
use crate::compute::{self, CURVE_COST};

/// Waits for the notices in which `members` name their joins.
pub async fn await_lookup(session: &Session, members: &Settled) -> JoinLookup {
    session.notices.wait_for(|board| JoinLookup::new(members, board)).await
}

/// Fetches the joins of `lookup`, and opens this client's box in each.
pub async fn peers(session: &Session, lookup: JoinLookup) -> Result<Peers, Error> {
    let (senders, lookup) = (lookup.senders(), Arc::new(lookup));
    let open = {
        let lookup = lookup.clone();
        move |channel: &Channel, sender, join| {
            lookup.open(&channel.setup, &channel.links.identity.keys, sender, &join)
        }
    };
    let opened = gather(session, Kind::Join, senders.len(), |_, _| senders.clone(), open).await;
    lookup.finish(session.setup(), session.keys(), opened).map_err(|UnusableJoin(sender)| {
        Error::BadRecord { clients: session.setup().names([&sender]), what: "a join" }
    })
}

/// The opened shares of any t clients.
pub async fn shares(session: &Session, recovery: Arc<Recovery>) -> BTreeMap<ClientId, Shares> {
    let open = move |channel: &Channel, sender, record| {
        recovery.open_record(&channel.setup, sender, &record)
    };
    gather(session, Kind::Shares, session.setup().terms.min_clients(), Board::shares_at, open).await
}

/// Collects `wanted` records that `accept` takes, from the senders that `offers` gives for each
/// server. If one is slow to answer, its request stays open while the next is asked.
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
    let has_proofs = kind == Kind::Join && channel.setup.spec.protocol.has_inclusion_proofs();
    let most = if has_proofs { MAX_OWN_BOXES } else { MAX_LOOKUP };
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
