//! The server as a Paxos acceptor.

use veilsum_protocol::agreement::paxos::{Ballot, Decision, Motion, Proposal};
use veilsum_protocol::params::sets;

use super::invalid;
use super::rounds::{self, Round};
use crate::api::{Problem, ProblemKind, Vote};
use crate::server::App;
use crate::server::auth::Caller;
use crate::server::store::{StoredAcceptor, Write, Written};

pub async fn prepare(
    app: &App,
    round: &Round,
    caller: &str,
    decision: Decision,
    counter: u32,
) -> Result<Vote, Problem> {
    vote(app, round, decision, Motion::Prepare(Ballot::new(counter, caller))).await
}

pub async fn accept(
    app: &App,
    round: &Round,
    caller: &Caller,
    decision: Decision,
    proposal: Proposal,
) -> Result<Vote, Problem> {
    if proposal.proposer != caller.name() {
        return Err(ProblemKind::Forbidden.because("a client may propose only in its own name"));
    }
    if sets::from_bitmap(&proposal.members, round.spec.clients.len()).is_none() {
        return Err(invalid("members must have one bit for each member of the cohort"));
    }
    if !proposal.verify(&round.context, decision, caller.keys()) {
        return Err(invalid(
            "the proposal's signature is not the caller's for this round and spec",
        ));
    }
    vote(app, round, decision, Motion::Accept(proposal)).await
}

/// Compare-and-swap makes the vote atomic across replicas, and durable before it is sent.
async fn vote(
    app: &App,
    round: &Round,
    decision: Decision,
    motion: Motion,
) -> Result<Vote, Problem> {
    loop {
        let StoredAcceptor { version, state: before } =
            app.store.acceptor(round.id, decision).await?;
        let mut state = before.clone();
        let granted = state.vote(&motion);
        let vote = Vote { granted, state: state.clone().into() };
        if state == before {
            return Ok(vote);
        }
        let write = Write::Acceptor { decision, version, state };
        match app.store.write(round.id, write).await? {
            Written::Conflict => {}
            Written::NoRound => return Err(rounds::just_removed()),
            Written::New | Written::Same => return Ok(vote),
        }
    }
}
