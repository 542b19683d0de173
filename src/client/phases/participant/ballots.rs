//! When a client runs Paxos ballots, and how long it waits for votes.

use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, timeout};
use veilsum_protocol::agreement::proposer::{Count, Poll, Verdict};
use veilsum_protocol::agreement::settle::Question;
use veilsum_protocol::messages::record::Record;
use veilsum_protocol::params::sets::{Members, Servers};

use crate::api::Vote;
use crate::client::channel::{Channel, Ticket};
use crate::client::links::{Call, Json};
use crate::client::phases::settle::await_notices;
use crate::client::session::Session;
use crate::client::timers::{self, BALLOT_STAGGER, TIPPING_VOTES};

/// Turns past this one are shared, which bounds the wait when the earlier clients are gone.
const LAST_TURN: usize = 40;
/// Clients that share a turn at ballot 0, in which nobody is a rival.
const AT_ONCE: usize = 16;

/// Runs ballots until one succeeds, and returns the notice of its outcome.
pub async fn run(session: &Session, question: &Question) -> Record {
    let (channel, terms) = (&session.channel, &session.setup().terms);
    await_notices(session, question, terms.min_clients()).await;
    let seen = || session.notices.read(|board| question.filter().present(board));
    let clients_ahead = || seen().range(..session.setup().own).count();
    let patience = async {
        let _ = timeout(session.options.grace, await_all_but_declines(session, question)).await;
        let turn = clients_ahead();
        sleep(channel.jitter(BALLOT_STAGGER) * turn.min(LAST_TURN) as u32).await;
    };
    let mut counter = tokio::select! {
        biased;
        () = await_notices(session, question, question.filter().eligible.len()) => 0,
        () = patience => 1,
    };
    let turn = clients_ahead() / AT_ONCE;
    if counter == 0 && turn > 0 {
        sleep(BALLOT_STAGGER * turn as u32).await;
    }
    let (mut failures, mut longest, mut patience) = (0, Duration::ZERO, TIPPING_VOTES);
    loop {
        let started = Instant::now();
        match ballot(session, question, counter, seen(), &mut patience).await {
            Ok(notice) => return notice,
            Err(next) => counter = next,
        }
        (failures, longest) = (failures + 1, longest.max(started.elapsed()));
        sleep(channel.jitter(timers::ballot_pause(failures, longest, terms.cohort()))).await;
    }
}

/// Waits until every client that is still missing has declined.
async fn await_all_but_declines(session: &Session, question: &Question) {
    let (filter, mut declined) = (question.filter(), Members::new());
    loop {
        let expected = &filter.eligible - &declined;
        let is_complete = |board: &_| expected.is_subset(&filter.present(board)).then_some(());
        tokio::select! {
            biased;
            now = session.absences.await_declines(&declined) => declined = now,
            () = session.notices.wait_for(is_complete), if !declined.is_empty() => return,
        }
    }
}

/// Runs one ballot for the candidates `seen`. If it is lost, the error is the next counter.
async fn ballot(
    session: &Session,
    question: &Question,
    counter: u32,
    seen: Members,
    patience: &mut Duration,
) -> Result<Record, u32> {
    session.notices.pass_on(question.filter(), &seen).await;
    let mut poll = Poll::open(session.signer(), question, counter, &seen);
    loop {
        let motion = Call::motion(session.setup().id, question.decision(), poll.motion());
        collect_votes(&session.channel, &motion, &mut poll, patience).await;
        match poll.close() {
            Verdict::Promised(next) => poll = *next,
            Verdict::Decided(notice) => return Ok(notice.into_record()),
            Verdict::Lost(next) => return Err(next),
        }
    }
}

/// Puts a motion to all servers. Votes that could tip it get `patience`, which doubles if they are
/// late.
async fn collect_votes(
    channel: &Channel,
    motion: &Call<Json<Vote>>,
    poll: &mut Poll<'_>,
    patience: &mut Duration,
) {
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
        if let Some((server, Vote { granted, state })) = vote
            && !poll.count(server, granted, state.into())
        {
            channel.suspect(Servers::only(server));
        }
    }
}
