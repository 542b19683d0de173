//! A result is right, whatever else has happened.

use std::collections::BTreeMap;

use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, Index};

use super::{Event, Run, secrecy};
use crate::simulation::history::Cause;
use crate::simulation::inputs::Life;
use crate::simulation::misdeeds::Misdeed;
use crate::simulation::network::{Actor, Sent};
use crate::simulation::process::Attempt;
use crate::{Downlink, Outcome};

/// Whose inputs are in a result, and from which of their runs.
pub type Inputs = BTreeMap<ClientId, Life>;

pub fn check(run: &Run, attempt: &Attempt, outcome: &Outcome) -> Result<Inputs, String> {
    let (scenario, setup) = (&run.network.scenario, &run.network.setup);
    let values = outcome.value["x"].to_f64();
    let contributors: Vec<_> =
        outcome.contributors.iter().flat_map(|c| setup.position(c)).collect();
    let total: Option<f64> = contributors.iter().map(|&client| scenario.weight(client)).sum();
    let term = |client, life, index: usize| {
        let share = scenario.weight(client).unwrap_or(1.0) / total.unwrap_or(1.0);
        share * scenario.shrinkage(client, life) * scenario.value(client, life, index)
    };
    let life_of = |client: ClientId| {
        let miss = |life| (term(client, life, client.position()) - values[client.position()]).abs();
        (client, Life::ALL.into_iter().min_by(|&a, &b| miss(a).total_cmp(&miss(b))).unwrap())
    };
    let inputs: Inputs = contributors.into_iter().map(life_of).collect();
    let error = |(index, value): (usize, &f64)| {
        value - inputs.iter().map(|(&client, &life)| term(client, life, index)).sum::<f64>()
    };
    let slack = outcome.noise_std.map_or(total.map_or(0.0, |_| 1e-12), |noise| 7.0 * noise);
    let is_exact = |value| error(value).abs() <= outcome.max_error + slack;
    let has_its_noise = match (scenario.least_noise(inputs.len()), outcome.noise_std) {
        (Some(least), Some(stated)) => {
            let found = values.iter().enumerate().map(error).fold(0.0, f64::hypot);
            let ratio = found / (values.len() as f64).sqrt() / stated;
            (least..1.01 * least).contains(&stated) && (0.5..1.6).contains(&ratio)
        }
        (least, stated) => least == stated,
    };
    let stride = if scenario.is_measured() { 41 } else { 1 };
    let own = inputs.get(&attempt.client);
    let mut liars =
        run.history.untrue().iter().map(|server| run.network.federation.server_name(server));
    let load = outcome.traffic.received as f64 / outcome.traffic.vector as f64;
    let is_merged = scenario.fates[attempt.client].downlink == Downlink::Merged;
    let rules = [
        (
            "a wrong value",
            values.iter().enumerate().step_by(stride).all(is_exact) && outcome.max_error < 0.1,
        ),
        ("the wrong noise", has_its_noise),
        ("too few contributors", inputs.len() >= scenario.min_clients),
        ("a wrong `contributed`", outcome.contributed == own.is_some()),
        (
            "another input under its name",
            attempt.actor.input().zip(own).is_none_or(|(given, &counted)| given == counted),
        ),
        (
            "an earlier round's inputs",
            run.name_was_used() || inputs.values().all(|&life| life != Life::Earlier),
        ),
        (
            "only honest suspects",
            outcome.suspects.is_empty()
                // A server that was sent a wrong shard cannot be told from one that lies.
                || matches!(scenario.misdeed, Some((_, Misdeed::ZeroShardAtOneServer)))
                || liars.any(|name| outcome.suspects.iter().any(|s| s == name)),
        ),
        ("too high a load", !is_merged || scenario.max_load.is_none_or(|most| load <= most as f64)),
    ];
    match rules.into_iter().find(|(_, holds)| !holds) {
        Some((fault, _)) => {
            let values = &values[..values.len().min(50)];
            Err(format!("has {fault}: {outcome:?}, {values:?} from {inputs:?}"))
        }
        None => Ok(inputs),
    }
}

pub fn events(run: &Run, attempt: &Attempt, outcome: &Outcome, inputs: &Inputs) -> Vec<Event> {
    let scenario = &run.network.scenario;
    let liars = run.history.telling(|_| true).count();
    let came_before =
        |cause| run.history.faults.iter().any(|f| f.cause == cause && f.at < attempt.ended);
    let joined = secrecy::let_in(run).unwrap_or_default();
    let range = run.network.range.as_ref();
    let began =
        range.and_then(|range| secrecy::announced(run, range, Kind::DecidedJoined).pop_first());
    let is_back = |actor| {
        let first = (attempt.client, Actor::Contributor(Life::First));
        let is_upload = |s: &Sent| (s.client, s.actor) == first && s.path.contains("/shards/");
        attempt.actor == actor
            && outcome.contributed
            && run.network.sent.lock().iter().any(is_upload)
    };
    let events = [
        (Event::Sum, outcome.total_weight.is_none()),
        (Event::WeightedMean, outcome.total_weight.is_some()),
        (Event::SumInALargeCohort, scenario.cohort() > 16),
        (Event::SumDespiteALiar, liars > 0),
        (Event::SumDespiteTwoLiars, liars == 2),
        (Event::SumDespiteALostDisk, came_before(Cause::LostDisk)),
        (Event::SumDespiteAnExpiry, came_before(Cause::Expiry)),
        (
            Event::SumDespiteARivalDecision,
            run.network.rounds().any(|round| secrecy::rival(run, round).is_some()),
        ),
        (Event::SumWithARestartedInput, inputs.values().any(|&life| life == Life::Restarted)),
        (Event::SumWithAResumedUpload, is_back(Actor::Resumed)),
        (Event::SumForAFinisher, is_back(Actor::Finisher)),
        (Event::SumWithoutAClientThatJoined, joined.len() > inputs.len()),
        (Event::SumForAClientLeftOut, !outcome.contributed),
        (Event::SumForAReader, attempt.actor == Actor::Reader),
        (Event::MeasuredSum, range.is_some()),
        (Event::MeasuredSumDespiteALiar, range.is_some() && liars > 0),
        (Event::MeasuredSumForAReader, range.is_some() && attempt.actor == Actor::Reader),
        (Event::DropoutDuringTheRangeRound, began.is_some_and(|began| began.len() > joined.len())),
        (Event::DropoutAfterTheRangeRound, range.is_some() && joined.len() > inputs.len()),
        (Event::WrongServerNamed, !outcome.suspects.is_empty()),
    ];
    events.into_iter().filter_map(|(event, happened)| happened.then_some(event)).collect()
}
