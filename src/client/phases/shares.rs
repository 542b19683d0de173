//! From the cohort's shares to the masks that are left in the sum.
//!
//! In protocol 2 the servers add the shares up, so a reader gets one record's worth and not t.
//! Where that fails it fetches the signed records, which tell a false server from a false client.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout};
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::breaches::Breach;
use veilsum_protocol::agreement::filter::NoticeFilter;
use veilsum_protocol::crypto::prg::Mask;
use veilsum_protocol::crypto::shamir;
use veilsum_protocol::messages::record::{Kind, Record};
use veilsum_protocol::params::index::{ClientId, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};
use veilsum_protocol::secagg::peers::Rejection;
use veilsum_protocol::secagg::unmask::{Recovery, Shares, UnfitShares};

use super::gather::{Gathered, by_preference, gather};
use super::obstacles;
use crate::client::blame;
use crate::client::channel::Channel;
use crate::client::error::Error;
use crate::client::links::Call;
use crate::client::options::Stage;
use crate::client::session::Session;
use crate::client::timers::OUTAGE;
use crate::compute::{self, CURVE_COST};
use crate::text::list;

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
            error = obstacles::to_notices(session, confirmations) => return Err(error),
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

/// Looks for a holder without whose shares the masks pass `check`. It takes t + 1 holders, so it
/// gets past one false holder, or one holder that was dealt a false share.
pub async fn without_one_holder<T: Send + 'static>(
    session: &Session,
    recovery: Arc<Recovery>,
    check: impl Fn(Vec<Mask>) -> Option<T> + Send + 'static,
) -> Option<T> {
    let (wanted, holders) = (session.setup().terms.min_clients() + 1, recovery.holders());
    if holders.len() < wanted {
        return None;
    }
    let (patience, started) = (session.channel.patience(), Instant::now());
    let (offers, is_late) = (|_: &_, _| holders.clone(), |_: &_| started.elapsed() >= patience);
    let shares = gather(session, (Kind::Shares, wanted), offers, opener(&recovery), is_late);
    // The round's timeout would not tell why these shares were wanted.
    let left = session.deadline.map_or(Duration::MAX, |deadline| deadline - started);
    let Gathered { found, .. } = timeout(left.saturating_sub(OUTAGE / 2), shares).await.ok()?;
    let cost = wanted * cost(session, &recovery);
    let search = move || {
        let without = |&left_out: &ClientId| {
            let others = found.iter().filter(|(holder, _)| **holder != left_out);
            let shares: Vec<_> = others.map(|(&holder, body)| (holder, &body[..])).collect();
            Some((left_out, check(recovery.unmasks(&shares).ok()?)?))
        };
        found.keys().filter(|_| found.len() == wanted).find_map(without)
    };
    let (holder, value) = compute::run(cost, search).await?;
    session.options.warnings.warn(format!(
        "the round goes on without the shares of {}, which has revealed a false one or was dealt one",
        list(&session.setup().names([&holder]))
    ));
    Some(value)
}

async fn from_records(session: &Session, recovery: Arc<Recovery>) -> Result<Vec<Mask>, Error> {
    let (wanted, holders) = (session.setup().terms.min_clients(), recovery.holders());
    let are_too_few = |so_far: &Gathered<Shares>| {
        let unusable = so_far.stale.iter().map(|&sender| (sender, Breach::UnusableShares));
        session.findings.replace(unusable.collect());
        (&holders - &so_far.stale).len() < wanted
    };
    let Gathered { found, .. } =
        gather(session, (Kind::Shares, wanted), Board::shares_at, opener(&recovery), are_too_few)
            .await;
    if found.len() < wanted {
        return Err(blame::error(&session.channel, &session.findings.all()));
    }
    session.findings.clear();
    let (mut used, shared): (Members, _) = (found.keys().copied().collect(), recovery.clone());
    let unmasks = compute::run(cost(session, &recovery), move || {
        let shares: Vec<_> = found.iter().map(|(&holder, body)| (holder, &body[..])).collect();
        shared.unmasks(&shares)
    });
    let owner = match unmasks.await {
        Ok(unmasks) => return Ok(unmasks),
        Err(UnfitShares(owner)) => owner,
    };
    used.retain(|&holder| holder != owner && holder != session.setup().own);
    let error = || blame::error(&session.channel, &[(owner, Breach::UnfitShares(used))].into());
    without_one_holder(session, recovery, Some).await.ok_or_else(error)
}

fn opener(
    recovery: &Arc<Recovery>,
) -> impl Fn(&Channel, ClientId, Record) -> Result<Shares, Rejection> + use<> {
    let recovery = recovery.clone();
    move |channel, sender, record| recovery.open_record(&channel.setup, sender, &record)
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
            return compute::run(cost, move || recovery.unmasks_from_sums(&sums).ok()).await;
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
