//! What each party does during a run.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::sleep;
use veilsum_protocol::hooks;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, Index};
use veilsum_protocol::params::sets;

use super::history::Cause;
use super::inputs::Life;
use super::network::{Actor, Network};
use super::process::{Attempt, Process};
use super::scenario::Earlier;
use super::{ROUND, identity, misdeeds};
use crate::Error;
use crate::client::links::Call;

pub async fn play(network: &Arc<Network>) -> Vec<Attempt> {
    let scenario = &network.scenario;
    if let Some(earlier) = scenario.earlier {
        let name = if earlier == Earlier::SameName { ROUND } else { "earlier" };
        let process = |client| Process::new(network, client, Actor::Contributor(Life::Earlier));
        let rounds = scenario.fates.ids().map(|client| process(client).run(name));
        assert!(join_all(rounds).await.into_iter().all(|a| a.is_some_and(|a| a.result.is_ok())));
    }
    network.begin();
    let mut mishaps = JoinSet::new();
    mishaps.spawn(lose_disk(network.clone()));
    mishaps.spawn(expire(network.clone()));
    mishaps.spawn(sign_a_rival(network.clone()));
    mishaps.spawn(misdeeds::act(network.clone()));
    let mut parts = Vec::new();
    for client in scenario.fates.ids() {
        parts.push(tokio::spawn(take_part(network.clone(), client)));
        parts.push(tokio::spawn(look_on(network.clone(), client)));
    }
    join_all(parts).await.into_iter().flat_map(Result::unwrap).collect()
}

/// Heals the network, and has everyone who is still without the result make the same call again.
/// A client that was absent comes, and one with another spec corrects it.
pub async fn call_again(network: &Arc<Network>, attempts: &[Attempt]) -> Vec<Attempt> {
    network.heal();
    let mut calls = Vec::new();
    for (client, fate) in network.scenario.fates.iter() {
        let own = || attempts.iter().filter(|attempt| attempt.client == client);
        let absent =
            if fate.start.is_some() { Actor::Resumed } else { Actor::Contributor(Life::First) };
        let as_participant = match own().rfind(|attempt| attempt.actor != Actor::Reader) {
            Some(last) => last.result.is_err().then_some(last.actor),
            None => Some(absent),
        };
        let as_reader = own().find(|a| a.actor == Actor::Reader && a.result.is_err());
        let actors = as_participant.into_iter().chain(as_reader.map(|attempt| attempt.actor));
        calls.extend(actors.map(|actor| come_back(network, client, actor)));
    }
    join_all(calls).await.into_iter().flatten().collect()
}

/// A client that crashes comes back with the same input or another.
async fn take_part(network: Arc<Network>, client: ClientId) -> Vec<Attempt> {
    let fate = &network.scenario.fates[client];
    let Some(start) = fate.start else { return Vec::new() };
    sleep(start).await;
    if let Some(attempt) =
        Process::new(&network, client, Actor::Contributor(Life::First)).run(ROUND).await
    {
        return vec![attempt];
    }
    let Some((downtime, actor)) = fate.restart else { return Vec::new() };
    sleep(downtime).await;
    come_back(&network, client, actor).await
}

/// Calls as `actor`, and fetches if that is refused.
async fn come_back(network: &Arc<Network>, client: ClientId, actor: Actor) -> Vec<Attempt> {
    let run = |actor| Process::new(network, client, actor).run(ROUND);
    let mut attempts = Vec::from_iter(run(actor).await);
    if matches!(attempts[0].result, Err(Error::AlreadyJoined { .. })) {
        attempts.extend(run(Actor::Finisher).await);
    }
    attempts
}

async fn look_on(network: Arc<Network>, client: ClientId) -> Vec<Attempt> {
    let Some(start) = network.scenario.fates[client].bystander else { return Vec::new() };
    sleep(start).await;
    Vec::from_iter(Process::new(&network, client, Actor::Reader).run(ROUND).await)
}

async fn lose_disk(network: Arc<Network>) {
    let Some((server, at)) = network.scenario.lost_disk else { return };
    sleep(at).await;
    // Even an empty disk's loss breaks off the requests that are under way.
    let has_the_round = network.holding(|round| round.is_some()).contains(server);
    let matters = has_the_round || network.scenario.fates.values().any(|fate| fate.has_other_spec);
    network.note(server, None, if matters { Cause::LostDisk } else { Cause::NoAnswer });
    network.servers[server].lose_disk();
}

async fn expire(network: Arc<Network>) {
    let Some((servers, at)) = network.scenario.expiry else { return };
    sleep(at).await;
    for server in servers.iter() {
        if network.servers[server].expire(network.setup.id).await {
            network.note(server, None, Cause::Expiry);
        }
    }
}

/// A member answers the first `decided-uploaded` with one that drops somebody, whose mask key
/// the others would then give up.
async fn sign_a_rival(network: Arc<Network>) {
    let Some((rogue, delay)) = network.scenario.rogue else { return };
    let setup = network.rounds().nth(delay.as_millis() as usize % 2).unwrap_or(&network.setup);
    let cohort = setup.terms.cohort();
    let decided = network.await_post(setup, Kind::DecidedUploaded).await;
    let mut members = sets::from_bitmap(&decided.body, cohort).unwrap();
    members.pop_last();
    sleep(delay).await;
    let (name, body) = (&setup.spec.clients[rogue.position()], sets::to_bitmap(&members, cohort));
    let rival =
        hooks::sign(setup.terms.context(), &identity(rogue).keys, decided.kind, name, body.into());
    let links = Process::new(&network, rogue, Actor::Rogue).client().links;
    let call = Call::post(setup.id, vec![rival]);
    join_all(links.servers().map(|server| links.send(server, &call))).await;
}
