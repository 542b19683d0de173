//! When a client runs Paxos ballots, and how long it waits for votes.

use std::collections::BTreeSet;
use std::future::pending;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, timeout};
use veilsum_protocol::agreement::board::Board;
use veilsum_protocol::agreement::breaches::{Breach, Breaches};
use veilsum_protocol::agreement::paxos::{Acceptor, Proposal};
use veilsum_protocol::agreement::proposer::{Count, Poll, Verdict};
use veilsum_protocol::agreement::settle::Question;
use veilsum_protocol::messages::record::Record;
use veilsum_protocol::params::index::ClientId;
use veilsum_protocol::params::sets::{Members, Servers};

use super::screen::Screen;
use crate::api::Vote;
use crate::client::channel::{Channel, Ticket};
use crate::client::links::Call;
use crate::client::phases::settle::await_notices;
use crate::client::session::Session;
use crate::client::timers::{self, BALLOT_STAGGER, TIPPING_VOTES};

/// Turns past this one are shared, which bounds the wait when the earlier clients are gone.
const LAST_TURN: usize = 40;
/// Clients that share a turn at ballot 0, in which nobody is a rival.
const AT_ONCE: usize = 16;
/// Losses in a row to one member after which a timeout names it. Honest rivals give way sooner.
const LOSSES_TO_A_RIVAL: u32 = 5;

/// Runs ballots until one succeeds, and returns the notice of its outcome. In a range round, `main`
/// is the round whose joins the `uploaded` notices name.
pub async fn run(session: &Session, question: &Question, main: Option<&Session>) -> Record {
    let report_progress = async {
        await_notices(session, question, question.filter().eligible.len()).await;
        pending().await
    };
    tokio::select! {
        biased;
        never = report_progress => never,
        notice = propose(session, question, Screen::new(session, question, main)) => notice,
    }
}

async fn propose(session: &Session, question: &Question, mut screen: Screen<'_>) -> Record {
    let (channel, own) = (&session.channel, session.setup().own);
    let is_everyone = |candidates: &Members| *candidates == question.filter().eligible;
    let mut candidates = screen.candidates().await;
    // A complaint cannot be verified, so this client still proposes the accused. But those who
    // cannot use a join get to propose first, since nobody could go on with them and that member.
    let complainers = screen.complainers(&candidates);
    let wait = match (complainers.is_empty(), complainers.contains(&own)) {
        (true, _) if is_everyone(&candidates) => {
            BALLOT_STAGGER * (candidates.range(..own).count() / AT_ONCE) as u32
        }
        (false, true) => stagger(channel, &complainers),
        (false, false) => channel.patience() + stagger(channel, &candidates),
        (true, _) => stagger(channel, &candidates),
    };
    if !wait.is_zero() {
        sleep(wait).await;
        candidates = screen.candidates().await;
    }
    let mut counter = u32::from(!is_everyone(&candidates));
    let (mut failures, mut longest, mut patience) = (0, Duration::ZERO, TIPPING_VOTES);
    let (mut last_rival, mut losses) = (None, 0);
    loop {
        let started = Instant::now();
        let rival = match ballot(session, question, counter, &candidates, &mut patience).await {
            Ok(notice) => return notice,
            Err((next, rival)) => {
                counter = next;
                rival
            }
        };
        let member = rival.map(|(member, _)| member);
        (losses, last_rival) = (if member == last_rival { losses + 1 } else { 1 }, member);
        let lasting = rival.filter(|_| losses >= LOSSES_TO_A_RIVAL);
        *session.rival.lock() = lasting.map(|(member, by)| (member, Breach::RivalBallots(by)));
        (failures, longest) = (failures + 1, longest.max(started.elapsed()));
        let cohort = session.setup().terms.cohort();
        sleep(channel.jitter(timers::ballot_pause(failures, longest, cohort))).await;
        candidates = screen.candidates().await;
    }
}

/// This client's wait for those of `proposers` that come before it.
fn stagger(channel: &Channel, proposers: &Members) -> Duration {
    let turn = proposers.range(..channel.setup.own).count();
    channel.jitter(BALLOT_STAGGER) * turn.min(LAST_TURN) as u32
}

/// Runs one ballot. If it is lost, the error has the next counter and the rival.
async fn ballot(
    session: &Session,
    question: &Question,
    counter: u32,
    candidates: &Members,
    patience: &mut Duration,
) -> Result<Record, (u32, Option<(ClientId, Servers)>)> {
    let (notices, filter) = (&session.notices, question.filter());
    // Passing notices on can bring a second version to light, which no quorum will ever hold.
    let has_breach = |board: &Board| {
        let breaches = session.breaches(filter, board, &Breaches::new());
        breaches.keys().any(|member| candidates.contains(member)).then_some(())
    };
    tokio::select! {
        biased;
        () = notices.pass_on(filter, candidates) => {}
        () = notices.wait_for(has_breach) => return Err((counter.max(1), None)),
    }
    let mut poll = Poll::open(session.signer(), question, counter, candidates);
    let notice = loop {
        collect_votes(session, question, &mut poll, patience).await;
        match poll.close() {
            Verdict::Promised(next) => poll = *next,
            Verdict::Lost { next, rival } => return Err((next, rival)),
            Verdict::Decided(notice) => break notice,
            Verdict::Exhausted { notice, rival } => {
                *session.rival.lock() = rival.map(|(member, by)| (member, Breach::LastBallot(by)));
                // Only taking turns now keeps clients from announcing rival sets.
                sleep(2 * stagger(&session.channel, candidates)).await;
                break notice;
            }
        }
    };
    // A server takes a decision from its signer only after the notices that it counts.
    let adopted = question.usable_set(&notice.body).unwrap_or_default();
    notices.queue(filter, &(&adopted - candidates));
    Ok(notice.into_record())
}

/// Puts a motion to all servers. Votes that could tip it get `patience`, which doubles if they are
/// late.
async fn collect_votes(
    session: &Session,
    question: &Question,
    poll: &mut Poll<'_>,
    patience: &mut Duration,
) {
    let (channel, notices) = (&session.channel, &session.notices);
    let motion = &Call::motion(channel.setup.id, question.decision(), poll.motion());
    let present = || notices.read(|board| question.filter().present(board));
    let mut doubted = BTreeSet::new();
    let ask = async |server| Some((server, channel.call(server, Ticket::SPEC, motion).await?));
    let mut votes: FuturesUnordered<_> = channel.links.servers().map(ask).collect();
    loop {
        let vote = match poll.state() {
            Count::Final => None,
            Count::Open => votes.next().await,
            Count::Close => timeout(*patience, votes.next()).await.unwrap_or_else(|_| {
                *patience = (2 * *patience).min(timers::CALL);
                None
            }),
        };
        let Some(vote) = vote else { return };
        let Some((server, Vote { granted, state })) = vote else { continue };
        let voter = Acceptor::from(state);
        if let Some(Proposal { members, .. }) = &voter.accepted
            && question.usable_set(members).is_some()
            && !question.may_adopt(members, &present())
            && doubted.insert(members.clone())
        {
            notices.catch_up().await;
        }
        if !poll.count(server, granted, voter, &present()) {
            channel.suspect(Servers::only(server));
        }
    }
}
