//! An error that names anyone names a party that is at fault.

use veilsum_protocol::params::index::ClientId;

use super::Run;
use crate::simulation::process::Attempt;
use crate::{Error, Suspects};

pub fn check(run: &Run, attempt: &Attempt, error: &Error) -> Result<(), String> {
    let (network, scenario, suspects) = (&run.network, &run.network.scenario, error.suspects());
    let rogues = [scenario.rogue.map(|rogue| rogue.0), scenario.misdeed.map(|rogue| rogue.0)];
    let is_timeout = matches!(error, Error::Timeout(_));
    let is_at_fault = |client: ClientId| {
        let fate = &scenario.fates[client];
        let has_failed = |other: &Attempt| other.client == client && other.result.is_err();
        let is_away =
            fate.start.is_none() || fate.crash.is_some() || run.attempts.iter().any(has_failed);
        rogues.contains(&Some(client)) || fate.has_other_spec || is_timeout && is_away
    };
    let faulty = run.history.servers(|_| true).or(run.dead[attempt.client]);
    let faulty = faulty.or(run.holding_another_spec()).or(run.holding_an_earlier_join(attempt));
    let names_a_culprit =
        suspects.clients.iter().flat_map(|name| network.setup.position(name)).any(is_at_fault)
            || faulty.iter().any(|server| {
                suspects.servers.iter().any(|name| name == network.federation.server_name(server))
            })
            || suspects.any_member && rogues.iter().any(Option::is_some);
    // Past these limits, servers or an earlier round can put anything into a member's mouth.
    let can_tell = run.quorums_meet() && !run.name_was_used();
    let is_own_fault = scenario.fates[attempt.client].has_other_spec;
    match names_a_culprit || !can_tell || is_own_fault || suspects == Suspects::default() {
        true => Ok(()),
        false => Err(format!("named only innocent parties: {suspects:?}")),
    }
}
