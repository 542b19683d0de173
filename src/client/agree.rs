//! Settling who joined and who uploaded. With dropouts allowed, this is the Paxos proposer.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use http::Method;
use tokio::time::{sleep, timeout};

use super::links::{Call, parse};
use super::session::{Session, State};
use super::{Error, Stage};
use crate::api::{Prepare, SignedProposal, Vote};
use crate::protocol::agreement::{Acceptor, Decision, Proposal, Tally};
use crate::protocol::sets::{self, Members};

/// The pause between one client's first ballot and the next client's.
const STAGGER: Duration = Duration::from_millis(150);
/// How far a refusal may raise our counter, so that one bad server cannot exhaust it.
const MAX_LEAP: u32 = 1000;

/// The subset of `eligible` that the round goes on with. Every client gets the same one.
pub async fn agree(
    session: &Session,
    decision: Decision,
    eligible: &Members,
) -> Result<Members, Error> {
    let proposer = Proposer { session, decision, eligible };
    let terms = &session.setup.terms;
    if !terms.allows_dropouts() {
        proposer.await_notices(eligible.len()).await;
        session.pass_on(decision.notice(), eligible).await;
        return Ok(eligible.clone());
    }
    let announced =
        |state: &State| state.board.all(decision.outcome()).next().map(|(_, r)| r.clone());
    let (author, bitmap) = tokio::select! {
        biased;
        notice = session.wait_for(announced) => {
            session.update(|state| state.queue(vec![notice.clone()]));
            (notice.sender, notice.body)
        }
        bitmap = proposer.decide() => {
            session.post(decision.outcome(), bitmap.clone());
            (session.links.name.clone(), bitmap)
        }
    };
    let members = sets::from_bitmap(&bitmap, terms.cohort)
        .filter(|members| members.is_subset(eligible) && members.len() >= terms.min_clients)
        .ok_or(Error::BadRecord { clients: vec![author], what: "a decision" })?;
    session.delivered(session.read(State::posts)).await;
    Ok(members)
}

struct Proposer<'a> {
    session: &'a Session,
    decision: Decision,
    eligible: &'a Members,
}

impl Proposer<'_> {
    /// Runs ballots until one succeeds, and returns the decided bitmap.
    async fn decide(&self) -> Bytes {
        let (session, setup) = (self.session, &self.session.setup);
        self.await_notices(setup.terms.min_clients).await;
        let patience = async {
            sleep(session.options.grace).await;
            // Clients take turns, so that most of them hear the outcome before they would start.
            let turn = self.seen().range(..setup.own).count();
            sleep(session.jitter(STAGGER) * turn.min(40) as u32).await;
        };
        let mut counter = tokio::select! {
            biased;
            () = self.await_notices(self.eligible.len()) => 0,
            () = patience => 1,
        };
        let mut failures = 0;
        loop {
            match self.ballot(counter).await {
                Ok(bitmap) => return bitmap,
                Err(promised) => counter = promised.clamp(counter, counter + MAX_LEAP) + 1,
            }
            failures += 1;
            sleep(session.backoff(failures) * (2 + setup.terms.cohort as u32 / 16)).await;
        }
    }

    /// One ballot. On failure, the highest counter that a server has promised.
    async fn ballot(&self, counter: u32) -> Result<Bytes, u32> {
        let (session, setup) = (self.session, &self.session.setup);
        let seen = self.seen();
        session.pass_on(self.decision.notice(), &seen).await;
        let mut members = Bytes::from(sets::to_bitmap(&seen, setup.terms.cohort));
        // No ballot is below 0, so there is nothing to prepare for.
        if counter > 0
            && let Some(adopted) = self.poll("prepare", &Prepare { counter }).await?.adopted
        {
            members = adopted.members;
        }
        let (keys, name) = (&session.links.identity.keys, &session.links.name);
        let proposal = Proposal::sign(
            &setup.terms.context,
            keys,
            self.decision,
            counter,
            name,
            members.clone(),
        );
        self.poll("accept", &SignedProposal::from(proposal)).await?;
        Ok(members)
    }

    /// Puts a motion to all servers. It carries when H − s grant it.
    async fn poll(&self, phase: &str, motion: &impl serde::Serialize) -> Result<Tally, u32> {
        let (session, scheme) = (self.session, self.session.setup.scheme);
        let route = format!("/decisions/{}/{phase}", self.decision.name());
        let call = Call::json(Method::POST, session.setup.id, &route, motion);
        let mut votes: FuturesUnordered<_> =
            session.servers().map(|server| session.call(server, 1, &call, parse::<Vote>)).collect();
        let mut tally = Tally::default();
        while tally.granted < scheme.quorum() {
            let vote = if tally.refused > scheme.stragglers() {
                None
            } else if tally.granted + tally.refused >= scheme.quorum() {
                // The servers that could still tip it may be dead.
                timeout(4 * STAGGER, votes.next()).await.ok().flatten()
            } else {
                votes.next().await
            };
            let Some(Vote { granted, state }) = vote.ok_or(tally.highest_counter)? else {
                continue;
            };
            let voter = Acceptor::from(state);
            let is_sound =
                phase == "accept" || voter.accepted.as_ref().is_none_or(|p| self.is_genuine(p));
            tally.count(granted && is_sound, voter);
        }
        Ok(tally)
    }

    fn is_genuine(&self, proposal: &Proposal) -> bool {
        let setup = &self.session.setup;
        let proposer = setup.position(&proposal.proposer);
        proposer
            .is_some_and(|p| proposal.verify(&setup.terms.context, self.decision, &setup.keys[p]))
    }

    fn seen(&self) -> Members {
        self.eligible & &self.session.read(|state| state.board.senders(self.decision.notice()))
    }

    async fn await_notices(&self, wanted: usize) {
        let stage = if self.decision == Decision::Joined { Stage::Joining } else { Stage::Waiting };
        let count = |state: &State| {
            state
                .board
                .all(self.decision.notice())
                .filter(|(sender, _)| self.eligible.contains(sender))
                .count()
        };
        let mut seen = self.session.read(count);
        loop {
            self.session.progress(stage, seen, self.eligible.len());
            if seen >= wanted {
                return;
            }
            seen =
                self.session.wait_for(|state| Some(count(state)).filter(|&now| now > seen)).await;
        }
    }
}
