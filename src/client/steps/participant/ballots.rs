//! The Paxos proposer, which gets the participants to announce one and the same set.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, timeout};

use crate::api::Vote;
use crate::client::channel::Ticket;
use crate::client::links::{Call, Json};
use crate::client::session::Session;
use crate::client::steps::settle::await_notices;
use crate::client::timers::{self, BALLOT_STAGGER, TIPPING_VOTES};
use crate::protocol::agreement::{Acceptor, Proposal, Tally};
use crate::protocol::record::Record;
use crate::protocol::sets::{self, Members, Servers};
use crate::protocol::settling::Question;

/// How far a refusal may raise our counter, so that one bad server cannot exhaust it.
const MAX_LEAP: u32 = 1000;
/// Turns past this one are shared, which bounds the wait when the earlier clients are gone.
const LAST_TURN: usize = 40;
/// Clients that share a turn at ballot 0, in which nobody is a rival.
const AT_ONCE: usize = 16;

/// Runs ballots until one succeeds, and returns the notice of its outcome.
pub async fn run(session: &Session, question: &Question) -> Record {
    let (channel, terms) = (&session.channel, &session.setup().terms);
    await_notices(session, question, terms.min_clients).await;
    let seen = || session.notices.read(|board| question.roll.present(board));
    let clients_ahead = || seen().range(..session.setup().own).count();
    let patience = async {
        sleep(session.options.grace).await;
        let turn = clients_ahead();
        sleep(channel.jitter(BALLOT_STAGGER) * turn.min(LAST_TURN) as u32).await;
    };
    let mut counter = tokio::select! {
        biased;
        () = await_notices(session, question, question.roll.eligible.len()) => 0,
        () = patience => 1,
    };
    let turn = clients_ahead() / AT_ONCE;
    if counter == 0 && turn > 0 {
        sleep(BALLOT_STAGGER * turn as u32).await;
    }
    let mut proposer = Proposer { session, question, patience: TIPPING_VOTES };
    let (mut failures, mut longest) = (0, Duration::ZERO);
    loop {
        let started = Instant::now();
        match proposer.ballot(counter, seen()).await {
            Ok(bitmap) => return session.sign(question.decision.outcome(), bitmap),
            Err(Lost { promised }) => {
                let leap = promised.saturating_sub(counter).min(MAX_LEAP);
                counter = counter.saturating_add(leap + 1);
            }
        }
        (failures, longest) = (failures + 1, longest.max(started.elapsed()));
        sleep(channel.jitter(timers::ballot_pause(failures, longest, terms.cohort))).await;
    }
}

struct Proposer<'a> {
    session: &'a Session,
    question: &'a Question,
    /// How long to wait for votes that could tip a ballot.
    patience: Duration,
}

/// A motion that did not carry.
struct Lost {
    /// The highest counter that a server has promised.
    promised: u32,
}

impl Proposer<'_> {
    /// One ballot, for `seen` unless an earlier set has to be adopted. Returns the bitmap.
    async fn ballot(&mut self, counter: u32, seen: Members) -> Result<Bytes, Lost> {
        let (session, decision) = (self.session, self.question.decision);
        let (setup, links) = (session.setup(), &session.channel.links);
        session.notices.pass_on(&self.question.roll, &seen).await;
        let mut members = Bytes::from(sets::to_bitmap(&seen, setup.terms.cohort));
        // No ballot is below 0, so there is nothing to prepare for.
        if counter > 0 {
            let promises = self.poll(Call::prepare(setup.id, decision, counter)).await?;
            members = promises.adopted.map_or(members, |adopted| adopted.members);
        }
        let (context, keys) = (&setup.terms.context, &links.identity.keys);
        let proposal =
            Proposal::sign(context, keys, decision, counter, &links.name, members.clone());
        self.poll(Call::accept(setup.id, decision, proposal)).await?;
        Ok(members)
    }

    /// Puts a motion to all servers. It carries when H − s grant it.
    async fn poll(&mut self, motion: Call<Json<Vote>>) -> Result<Tally, Lost> {
        let (channel, scheme) = (&self.session.channel, self.session.setup().scheme);
        let motion = &motion;
        let ask = |server| async move {
            Some((server, channel.call(server, Ticket::SPEC, motion).await?))
        };
        let mut votes: FuturesUnordered<_> = channel.links.servers().map(ask).collect();
        let (mut tally, mut checked) = (Tally::default(), None);
        while tally.granted < scheme.quorum() {
            let vote = if tally.refused > scheme.stragglers() {
                None
            } else if tally.granted + tally.refused >= scheme.quorum() {
                timeout(self.patience, votes.next()).await.unwrap_or_else(|_| {
                    self.patience = (2 * self.patience).min(timers::CALL);
                    None
                })
            } else {
                votes.next().await
            };
            let Some((server, Vote { granted, state })) =
                vote.ok_or(Lost { promised: tally.highest_counter })?
            else {
                continue;
            };
            let mut voter = Acceptor::from(state);
            // Most servers show the same proposal, which needs one check.
            let is_sound = voter.accepted == checked
                || voter.accepted.as_ref().is_none_or(|proposal| self.is_genuine(proposal));
            if is_sound {
                checked.clone_from(&voter.accepted);
            } else {
                channel.suspect(Servers::only(server));
            }
            // A member can propose a set that nobody could go on with. It binds no later ballot.
            voter.accepted.take_if(|held| self.question.usable_set(&held.members).is_none());
            tally.count(granted && is_sound, voter);
        }
        Ok(tally)
    }

    fn is_genuine(&self, proposal: &Proposal) -> bool {
        let setup = self.session.setup();
        let is_signed = |proposer| {
            proposal.verify(&setup.terms.context, self.question.decision, &setup.keys[proposer])
        };
        setup.position(&proposal.proposer).is_some_and(is_signed)
    }
}
