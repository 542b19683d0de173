//! From the cohort's shares to the masks that are left in the sum.
//!
//! In protocol 2 the servers add the shares up, so a reader gets one record's worth and not t.
//! Where that fails it fetches the signed records, which tell a false server from a false client.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::timeout;
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::filter::NoticeFilter;
use veilsum_protocol::crypto::prg::Mask;
use veilsum_protocol::crypto::shamir;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};
use veilsum_protocol::secagg::unmask::Recovery;

use super::gather::{self, by_preference};
use crate::client::channel::Channel;
use crate::client::error::Error;
use crate::client::links::Call;
use crate::client::options::Stage;
use crate::client::session::Session;
use crate::compute::{self, CURVE_COST};

/// How often to ask for sums beyond once for each server that may fail, since a link can also
/// fail in passing.
const SPARE_TRIES: usize = 2;

/// The servers that have failed to give a sum of shares.
#[derive(Default)]
struct FailedServers {
    /// Those that gave no sum in time. They are asked last.
    silent: Servers,
    /// Those whose sum failed its MAC. They are not asked again.
    wrong: Servers,
}

/// Waits for t clients' shares, and works out the masks that cancel those left in the sum.
pub async fn unmasks(session: &Session, recovery: Arc<Recovery>) -> Result<Vec<Mask>, Error> {
    let (Session { channel, .. }, setup) = (session, session.setup());
    let filter =
        NoticeFilter { kind: Kind::Shares, eligible: setup.terms.everyone(), body: None, tail: 0 };
    let (wanted, witnesses) = (setup.terms.min_clients(), setup.scheme.witnesses());
    // Nobody posts shares before t have confirmed, so until then a timeout must name who has not.
    // That holds also where servers list shares, since they can make those entries up.
    let has_shares = |board: &Board| filter.surely_present(board, witnesses).len() >= wanted;
    let is_confirmed = match recovery.summable() {
        Some(confirmations) => tokio::select! {
            biased;
            () = session.await_notices(Stage::Unmasking, confirmations, wanted) => true,
            () = session.notices.wait_for(|board| has_shares(board).then_some(())) => false,
        },
        None => true,
    };
    if is_confirmed {
        session.await_notices(Stage::Unmasking, &filter, wanted).await;
    }
    let mut failed = FailedServers::default();
    let unmasks = match from_sums(session, &recovery, &mut failed).await {
        Some(unmasks) => unmasks,
        None => from_records(session, recovery).await?,
    };
    // If more of them failed, the fault lies with a client's shares.
    if failed.wrong.count() <= setup.scheme.stragglers().max(1) {
        channel.suspect(failed.wrong);
    }
    Ok(unmasks)
}

async fn from_records(session: &Session, recovery: Arc<Recovery>) -> Result<Vec<Mask>, Error> {
    let shares = gather::shares(session, recovery.clone()).await;
    let clients = session.setup().names(shares.keys());
    let unmasks = compute::run(cost(session, &recovery), move || {
        let shares: Vec<_> = shares.iter().map(|(&holder, body)| (holder, &body[..])).collect();
        recovery.unmasks(&shares)
    });
    unmasks.await.ok_or(Error::BadRecord { clients, what: "shares" })
}

async fn from_sums(
    session: &Session,
    recovery: &Arc<Recovery>,
    failed: &mut FailedServers,
) -> Option<Vec<Mask>> {
    let (channel, confirmations) = (&session.channel, recovery.summable()?);
    let cost = cost(session, recovery);
    for tries in 1..=channel.setup.scheme.stragglers() + SPARE_TRIES {
        if channel.open_servers().minus(failed.wrong).is_empty() {
            return None;
        }
        let patience = channel.patience() * tries as u32;
        let holders =
            session.notices.wait_for(|board| cover(channel, board, confirmations, failed));
        let holders = timeout(patience, holders).await.ok()?;
        let ask = async |(server, senders): (ServerId, Vec<(ClientId, u64)>)| {
            let call = Call::share_sum(&channel.setup, &senders);
            let answer = timeout(patience, channel.attempt(server, &call)).await.ok().flatten();
            let recovery = recovery.clone();
            let open = move || answer.map(|answer| recovery.open_sum(&senders, &answer.sum.0));
            (server, compute::run(cost, open).await)
        };
        let (wanted, mut sums) = (holders.len(), Vec::new());
        let questions = compute::run(cost, move || weighted(holders)).await;
        for (server, answer) in join_all(questions.into_iter().map(ask)).await {
            match answer {
                Some(Some(sum)) => sums.push(sum),
                Some(None) => failed.wrong = failed.wrong.with(server),
                None => failed.silent = failed.silent.with(server),
            }
        }
        if sums.len() == wanted {
            let recovery = recovery.clone();
            return compute::run(cost, move || recovery.unmasks_from_sums(&sums)).await;
        }
    }
    None
}

/// Exactly t senders, each with a server that lists its shares and its confirmation of this pair.
fn cover(
    channel: &Channel,
    board: &Board,
    confirmations: &NoticeFilter,
    failed: &FailedServers,
) -> Option<Vec<(ServerId, Members)>> {
    let mut servers = by_preference(channel, failed.wrong);
    servers.sort_by_key(|&server| failed.silent.contains(server));
    let (wanted, mut taken, mut cover) =
        (channel.setup.terms.min_clients(), Members::new(), Vec::new());
    for server in servers {
        let is_usable = |&sender: &ClientId| {
            !taken.contains(&sender)
                && confirmations.notice(board, sender).is_some_and(|l| l.holders.contains(server))
        };
        let senders = board.shares_at(server).into_iter().filter(is_usable);
        let senders: Members = senders.take(wanted - taken.len()).collect();
        taken.extend(&senders);
        cover.extend((!senders.is_empty()).then_some((server, senders)));
        if taken.len() == wanted {
            return Some(cover);
        }
    }
    None
}

/// Each sender with its Lagrange weight among them all.
fn weighted(cover: Vec<(ServerId, Members)>) -> Vec<(ServerId, Vec<(ClientId, u64)>)> {
    let everyone = cover.iter().flat_map(|(_, senders)| senders).copied();
    let mut weights = shamir::weights(everyone).into_iter();
    let weigh =
        |(server, senders): (_, Members)| (server, senders.into_iter().zip(&mut weights).collect());
    cover.into_iter().map(weigh).collect()
}

/// A bound on the cost of each computation here.
fn cost(session: &Session, recovery: &Recovery) -> usize {
    (session.setup().terms.min_clients() + recovery.dropout_edges()) * CURVE_COST
}
