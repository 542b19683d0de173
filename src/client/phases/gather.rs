//! Fetching joins and shares. They are large, so each is asked of one server at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::timeout;
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::params::index::{ClientId, PerServer, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};
use veilsum_protocol::secagg::peers::Rejection;

use crate::api::{MAX_LOOKUP, MAX_OWN_BOXES};
use crate::client::channel::Channel;
use crate::client::links::Call;
use crate::client::session::Session;
use crate::compute::{self, CURVE_COST};

/// What the servers have returned.
pub struct Gathered<T> {
    pub found: BTreeMap<ClientId, T>,
    /// For each sender that is not found, the servers that have answered without a record to take.
    pub lacking: BTreeMap<ClientId, Servers>,
    /// Those among them who have signed a record that is not the one wanted.
    pub stale: Members,
}

/// Collects `wanted` records of this `kind` that `accept` takes, from the senders that `offers`
/// gives for each server. If one is slow to answer, its request stays open while the next is asked.
/// Each time that every server has been asked, `gives_up` may end it with fewer.
pub async fn gather<T: Send + 'static>(
    session: &Session,
    (kind, wanted): (Kind, usize),
    offers: impl Fn(&Board, ServerId) -> Members,
    accept: impl Fn(&Channel, ClientId, Record) -> Result<T, Rejection> + Send + Sync + 'static,
    gives_up: impl Fn(&Gathered<T>) -> bool,
) -> Gathered<T> {
    let (channel, accept) = (&session.channel, Arc::new(accept));
    let mut so_far =
        Gathered { found: BTreeMap::new(), lacking: BTreeMap::new(), stale: Members::new() };
    let nobody = PerServer::from_fn(channel.setup.scheme.active_servers(), |_| Members::new());
    let (mut asked, mut busy, mut sweeps) = (nobody.clone(), Servers::NONE, 0);
    let has_proofs = kind == Kind::Join && channel.setup.spec.protocol.has_inclusion_proofs();
    let most = if has_proofs { MAX_OWN_BOXES } else { MAX_LOOKUP };
    let mut lookups = FuturesUnordered::new();
    while so_far.found.len() < wanted {
        let found = &so_far.found;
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
        } else if gives_up(&so_far) {
            break;
        } else {
            // Every server has been asked, so ask again.
            (asked, sweeps) = (nobody.clone(), sweeps + 1);
            timeout(channel.backoff(sweeps), lookups.next()).await
        };
        let Ok(Some((server, records))) = answer else { continue };
        busy = busy.without(server);
        let cost = 2 * records.values().flatten().count() * CURVE_COST;
        let (shared, accept) = (channel.clone(), accept.clone());
        let judge = move |(sender, record): (ClientId, Option<Record>)| {
            (sender, record.map(|record| accept(&shared, sender, record)))
        };
        let verdicts = compute::run(cost, move || Vec::from_iter(records.into_iter().map(judge)));
        for (sender, verdict) in verdicts.await {
            match verdict {
                Some(Ok(value)) => _ = so_far.found.insert(sender, value),
                Some(Err(Rejection::Stale)) => _ = so_far.stale.insert(sender),
                Some(Err(Rejection::Forged)) => channel.suspect(Servers::only(server)),
                None => {}
            }
            let lacking = so_far.lacking.entry(sender).or_default();
            *lacking = lacking.with(server);
        }
        so_far.lacking.retain(|sender, _| !so_far.found.contains_key(sender));
        so_far.stale.retain(|sender| !so_far.found.contains_key(sender));
    }
    so_far
}

/// The servers to ask, healthy ones first.
pub fn by_preference(channel: &Channel, busy: Servers) -> Vec<ServerId> {
    let mut servers: Vec<_> = channel.open_servers().minus(busy).iter().collect();
    channel.health(|health| {
        servers.sort_by_key(|&s| (!health.is_worth_waiting_for(s), channel.turn_of(s)));
    });
    servers
}

/// The server, and the record that it has returned for each of `senders`. It is empty if the server
/// did not answer.
async fn look_up(
    channel: Arc<Channel>,
    server: ServerId,
    kind: Kind,
    senders: Members,
) -> (ServerId, BTreeMap<ClientId, Option<Record>>) {
    let call = Call::lookup(&channel.setup, kind, &senders);
    let Some(answer) = channel.attempt(server, &call).await else {
        return (server, BTreeMap::new());
    };
    let mut records: BTreeMap<_, _> = senders.into_iter().map(|sender| (sender, None)).collect();
    for record in answer.records.into_iter().filter(|record| record.kind == kind) {
        let slot = channel.setup.position(&record.sender).and_then(|id| records.get_mut(&id));
        slot.map(|slot| slot.get_or_insert(record.into()));
    }
    (server, records)
}
