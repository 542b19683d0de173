//! Once the links have healed, a call that timed out gives the result, unless state was lost.

use futures_util::FutureExt;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, ServerId};
use veilsum_protocol::params::sets::{Members, Servers};

use super::{Event, Run, blame, secrecy};
use crate::Error;
use crate::server::store::Store;
use crate::simulation::history::Cause;
use crate::simulation::inputs::Life;
use crate::simulation::network::Actor;
use crate::simulation::process::Attempt;

pub fn check(run: &Run, repeats: &[Attempt]) -> Result<Event, String> {
    if let Some(attempt) = repeats.iter().find(|attempt| is_wrongly_shut_out(run, attempt)) {
        return Err(blame(
            attempt,
            "was refused though it had its journal and its input".to_owned(),
        ));
    }
    let has_recovered = |first: &&Attempt| {
        let is_same_party = |again: &&Attempt| {
            again.client == first.client
                && (again.actor == Actor::Reader) == (first.actor == Actor::Reader)
        };
        repeats.iter().filter(is_same_party).any(|again| again.result.is_ok())
    };
    // In format 1, one server's word stops a client that joins again, though the rest may finish.
    // And in any format, a reader may come before the participants have made the round.
    let is_stopped = |first: &Attempt| {
        let mut own = repeats.iter().filter(|again| again.client == first.client);
        own.any(|again| match &again.result {
            Err(Error::NoSuchRound { .. }) => {
                first.actor == Actor::Reader && run.came_too_early(again, Servers::NONE)
            }
            result => result.as_ref().is_err_and(|error| run.is_one_servers_claim(error)),
        })
    };
    let timed_out = run.attempts.iter().filter(|attempt| attempt.has_timed_out());
    let unrecovered: Vec<_> = timed_out.filter(|attempt| !has_recovered(attempt)).collect();
    match unrecovered.iter().find(|attempt| !is_stopped(attempt)) {
        None if unrecovered.is_empty() => Ok(Event::ResultAfterATimeout),
        None => Ok(Event::Excused),
        Some(_) if servers_have_lost_state(run) || clients_have_lost_state(run, repeats) => {
            Ok(Event::Excused)
        }
        Some(attempt) => Err(blame(attempt, "got no result on a healed network".to_owned())),
    }
}

fn is_wrongly_shut_out(run: &Run, attempt: &Attempt) -> bool {
    let Err(error @ Error::AlreadyJoined { .. }) = &attempt.result else { return false };
    let (scenario, client) = (&run.network.scenario, attempt.client);
    let has_closed_it = |first: &Attempt| {
        first.client == client && matches!(first.result, Err(Error::Expired { .. }))
    };
    let has_cause = run.has_lost_its_journal(client)
        || run.attempts.iter().any(has_closed_it)
        || attempt.actor == Actor::Contributor(Life::Restarted)
        || scenario.fates[client].has_other_spec
        || run.name_was_used()
        || run.is_one_servers_claim(error);
    !has_cause
}

/// Whether more than s servers lack what they acknowledged, or hold what cannot be undone.
fn servers_have_lost_state(run: &Run) -> bool {
    let lost =
        run.history.servers(|fault| fault.victim.is_none() && fault.cause != Cause::NoAnswer);
    let lost = lost.or(run.holding_another_spec()).or(run.outvoted()).or(passed_over(run));
    lost.count() > run.network.scenario.scheme.stragglers()
        || !run.quorums_meet() && run.was_led_apart()
}

/// The servers that the clients who have a result all did without. Nobody is left to post to them,
/// so they cannot stand in for a server that has lost its database.
fn passed_over(run: &Run) -> Servers {
    let (setup, servers) = (&run.network.setup, &run.network.servers);
    let finished = run.attempts.iter().filter(|a| a.result.is_ok() && a.actor.input().is_some());
    let names = setup.names(&finished.map(|attempt| attempt.client).collect::<Members>());
    let has_no_join = |&server: &ServerId| {
        let disk = servers[server].disk();
        disk.records(setup.id, Kind::Join, &names).now_or_never().unwrap().unwrap().is_empty()
    };
    servers.ids().filter(|_| !names.is_empty()).filter(has_no_join).collect()
}

/// Whether fewer than t of the clients that were let in still have their secrets and their input.
fn clients_have_lost_state(run: &Run, repeats: &[Attempt]) -> bool {
    let scenario = &run.network.scenario;
    let is_whole = |&client: &ClientId| {
        let mut own = run.attempts.iter().chain(repeats).filter(|attempt| attempt.client == client);
        let is_shut_out = |error: &Error| {
            // Its earlier join and an expiry together are enough refusals, and either is reported.
            matches!(error, Error::AlreadyJoined { .. })
                || run.has_lost_its_journal(client) && matches!(error, Error::Expired { .. })
                || run.is_one_servers_claim(error)
        };
        !own.any(|attempt| attempt.result.as_ref().is_err_and(is_shut_out))
    };
    let let_in = secrecy::let_in(run).unwrap_or_else(|| run.network.setup.terms.everyone());
    run.name_was_used() || let_in.into_iter().filter(is_whole).count() < scenario.min_clients
}
