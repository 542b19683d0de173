//! Fetching joins and shares. They are large, so each is asked of one server at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use http::Method;
use tokio::time::timeout;

use super::links::{Call, parse};
use super::session::{LINK_GRACE, Session, State};
use super::{Error, Stage};
use crate::api::{Lookup, MAX_LOOKUP, Records};
use crate::compute::{self, CURVE_COST};
use crate::protocol::join::{Joined, Peer};
use crate::protocol::record::{Kind, Record};
use crate::protocol::sets::{Bits, Members};

/// Opens this client's box in the join of each of `joined`.
pub async fn joins(session: &Arc<Session>, joined: &Members) -> Result<Joined, Error> {
    session.wait_until(|state| joined.is_subset(&state.board.senders(Kind::Joined))).await;
    let open = |session: &Session, sender: usize, join: Record| {
        // The signed notice names the join by its hash. Any other is from an earlier life.
        let named =
            session.read(|state| state.board.get(Kind::Joined, sender).map(|n| n.body.clone()))?;
        let (setup, keys) = (&session.setup, &session.links.identity.keys);
        (blake3::hash(&join.body) == *named)
            .then(|| Peer::open(&setup.terms, sender, &join.body, setup.own, keys))
    };
    let peers = gather(session, Kind::Join, joined.len(), |_, _| joined.clone(), open).await;
    let unopened =
        |sender| Error::BadRecord { clients: session.setup.names([&sender]), what: "a join" };
    peers
        .into_iter()
        .map(|(sender, peer)| Ok((sender, peer.ok_or_else(|| unopened(sender))?)))
        .collect()
}

/// The bodies of any t clients' shares records, each `length` bytes long.
pub async fn shares(session: &Arc<Session>, length: usize) -> BTreeMap<usize, Bytes> {
    let wanted = session.setup.terms.min_clients;
    session.wait_until(|state| state.board.all(Kind::Shares).count() >= wanted).await;
    let listed_by = |state: &State, server: usize| {
        let senders = state.board.all(Kind::Shares).map(|(sender, _)| sender);
        senders
            .filter(|&sender| state.board.holders(Kind::Shares, sender).contains(server))
            .collect()
    };
    let open = move |session: &Session, sender: usize, record: Record| {
        let is_good = record.body.len() == length
            && record.verify(&session.setup.terms.context, &session.setup.keys[sender]);
        is_good.then_some(record.body)
    };
    gather(session, Kind::Shares, wanted, listed_by, open).await
}

/// Collects `wanted` records that `open` accepts, from the senders that `offers` gives for each
/// server. A server that is slow to answer is left to it while the next one is asked.
async fn gather<T: Send + 'static>(
    session: &Arc<Session>,
    kind: Kind,
    wanted: usize,
    offers: impl Fn(&State, usize) -> Members,
    open: impl Fn(&Session, usize, Record) -> Option<T> + Copy + Send + 'static,
) -> BTreeMap<usize, T> {
    let mut found = BTreeMap::new();
    let mut asked = vec![Members::new(); session.links.count()];
    let (mut lookups, mut busy, mut sweeps) = (FuturesUnordered::new(), Bits::default(), 0);
    while found.len() < wanted {
        if kind == Kind::Shares {
            session.progress(Stage::Unmasking, found.len(), wanted);
        }
        let next = |state: &State| {
            let mut servers: Vec<_> = session
                .servers()
                .filter(|&s| state.links[s].is_open() && !busy.contains(s))
                .collect();
            // Clients start at different servers, to spread the load.
            servers.sort_by_key(|&s| {
                (!state.links[s].is_worth_waiting_for(), (s + session.setup.own) % asked.len())
            });
            servers.into_iter().find_map(|server| {
                let senders = offers(state, server).into_iter();
                let senders =
                    senders.filter(|s| !found.contains_key(s) && !asked[server].contains(s));
                let senders: Members = senders.take(MAX_LOOKUP.min(wanted - found.len())).collect();
                (!senders.is_empty()).then_some((server, senders))
            })
        };
        let choice = if lookups.is_empty() {
            timeout(session.backoff(sweeps), session.wait_for(next)).await.ok()
        } else {
            session.read(next)
        };
        let mut patience = LINK_GRACE;
        if let Some((server, senders)) = choice {
            asked[server].extend(&senders);
            busy = busy.with(server);
            lookups.push(compute::spawn(look_up(session.clone(), server, kind, senders)));
        } else {
            asked.iter_mut().for_each(Members::clear);
            patience = session.backoff(sweeps);
            sweeps += 1;
        }
        match timeout(patience, lookups.next()).await {
            Ok(Some((server, records))) => {
                busy = busy.without(server);
                let session = session.clone();
                let opened = compute::run(2 * records.len() * CURVE_COST, move || {
                    let open = |(sender, record)| Some((sender, open(&session, sender, record)?));
                    records.into_iter().filter_map(open).collect::<Vec<_>>()
                });
                found.extend(opened.await);
            }
            Err(_) if patience == LINK_GRACE => session.mark_overdue(busy),
            _ => {}
        }
    }
    found
}

/// The server, and those of the records asked for that it returned.
async fn look_up(
    session: Arc<Session>,
    server: usize,
    kind: Kind,
    mut senders: Members,
) -> (usize, Vec<(usize, Record)>) {
    let lookup = Lookup { kind, senders: session.setup.names(&senders) };
    let call = Call::json(Method::POST, session.setup.id, "/records/lookup", &lookup).bulky();
    let answer = session.attempt(server, &call, parse::<Records>).await;
    let records =
        answer.into_iter().flat_map(|answer| answer.records).filter(|record| record.kind == kind);
    let asked_for =
        |record: Record| Some((senders.take(&session.setup.position(&record.sender)?)?, record));
    (server, records.map(Record::from).filter_map(asked_for).collect())
}
