//! The rules that every run must keep.

use std::collections::{BTreeMap, BTreeSet};

use super::scenario::Scenario;
use super::{Ending, ROUND, identity};
use crate::client::Setup;
use crate::protocol::join::Peer;
use crate::protocol::record::{Kind, Record};
use crate::protocol::recovery::Recovery;
use crate::protocol::sets::{self, Members};
use crate::protocol::shamir::SHARE_BYTES;
use crate::tensor::Operation;
use crate::{Downlink, Error, Federation, Outcome};

/// The number of different events that [`judge`] can report.
pub const EVENTS: usize = 8;

pub fn judge(
    scenario: &Scenario,
    federation: &Federation,
    endings: &[Ending],
    posted: &[Record],
) -> Result<Vec<&'static str>, String> {
    let (input, options) = (scenario.input(0), scenario.options(0));
    let setup =
        Setup::propose(federation, "client-1", ROUND, Operation::Sum, &input, &options).unwrap();
    one_secret_each(&setup, posted)?;
    let joined = decision(&setup, posted, Kind::DecidedJoined)?;
    let uploaded = decision(&setup, posted, Kind::DecidedUploaded)?;
    if !setup.terms.allows_dropouts()
        && (joined.is_some() || posted.iter().any(|r| r.kind == Kind::Shares))
    {
        return Err("the paper's scheme paid for ballots or shares".into());
    }

    // The fault model: t of the clients that were let in stay up.
    let stays_up = |client: &usize| {
        scenario.fates[*client].start.is_some() && scenario.fates[*client].crash.is_none()
    };
    let let_in = joined.unwrap_or_else(|| setup.everyone());
    let must_finish =
        let_in.iter().filter(|client| stays_up(client)).count() >= scenario.min_clients;
    let contributors = uploaded.unwrap_or_else(|| setup.everyone());

    let mut events = BTreeSet::from([if must_finish {
        "inside the fault model"
    } else {
        "outside the fault model"
    }]);
    for (client, ending) in endings.iter().enumerate() {
        let Ending::Returned(result) = ending else { continue };
        match &**result {
            Ok(outcome) => {
                exact_sum(scenario, &setup, &contributors, client, outcome)?;
                bounded_load(scenario, client, outcome)?;
                events.insert("a sum was returned");
                events.extend((contributors != let_in).then_some("a client dropped after joining"));
                events.extend(
                    (!outcome.contributed).then_some("a client that was left out got the sum"),
                );
                events.extend((!outcome.suspects.is_empty()).then_some("a wrong server was named"));
                events.extend(
                    outcome
                        .contributed
                        .then_some("a restarted contributor fetched the sum")
                        .filter(|_| outcome.traffic.sent == 0),
                );
            }
            Err(Error::CheckFailed { .. }) if scenario.liar.is_some() => {
                _ = events.insert("a wrong sum was refused")
            }
            Err(Error::Timeout(_) | Error::NoSuchRound { .. }) if !must_finish => {}
            Err(error) => return Err(format!("client {client} did not finish: {error}")),
        }
    }
    Ok(events.into_iter().collect())
}

fn exact_sum(
    scenario: &Scenario,
    setup: &Setup,
    contributors: &Members,
    client: usize,
    outcome: &Outcome,
) -> Result<(), String> {
    let inputs = contributors.iter().map(|&contributor| scenario.values(contributor));
    let sum = inputs.reduce(|a, b| a.iter().zip(b).map(|(a, b)| a + b).collect()).unwrap();
    let blames_rightly = outcome.suspects.is_empty()
        || scenario
            .liar
            .is_some_and(|liar| outcome.suspects.contains(&format!("server-{}", liar + 1)));
    let is_right = outcome.value["x"].data() == bytemuck::cast_slice::<_, u8>(&sum)
        && outcome.contributors == setup.names(contributors)
        && outcome.contributed == contributors.contains(&client)
        && blames_rightly;
    if is_right {
        Ok(())
    } else {
        Err(format!("client {client} has a wrong result: {outcome:?}, not over {contributors:?}"))
    }
}

fn bounded_load(scenario: &Scenario, client: usize, outcome: &Outcome) -> Result<(), String> {
    let load = outcome.traffic.received as f64 / outcome.traffic.vector as f64;
    match scenario.max_load.filter(|_| scenario.fates[client].downlink == Downlink::Merged) {
        Some(most) if load > most as f64 => Err(format!("client {client} received {load} vectors")),
        _ => Ok(()),
    }
}

fn decision(setup: &Setup, posted: &[Record], kind: Kind) -> Result<Option<Members>, String> {
    let announced = posted.iter().filter(|record| record.kind == kind);
    let mut sets: BTreeSet<_> = announced
        .map(|record| sets::from_bitmap(&record.body, setup.terms.cohort).unwrap())
        .collect();
    if sets.len() > 1 {
        Err(format!("two outcomes of {kind:?}: {sets:?}"))
    } else {
        Ok(sets.pop_first())
    }
}

/// Opens every box with the simulation's keys, to tell which secret each posted share is of.
fn one_secret_each(setup: &Setup, posted: &[Record]) -> Result<(), String> {
    let distinct = |kind: Kind| -> BTreeSet<(usize, &[u8])> {
        posted
            .iter()
            .filter(|r| r.kind == kind)
            .map(|r| (setup.position(&r.sender).unwrap(), &r.body[..]))
            .collect()
    };
    let mut revealed = BTreeMap::new();
    for (holder, shares) in distinct(Kind::Shares) {
        let (keys, mut recognised) = (identity(holder).keys, 0);
        for (owner, join) in distinct(Kind::Join) {
            for (secret, uploaded) in
                [("self seed", Members::from([owner])), ("mask key", Members::new())]
            {
                let peer = Peer::open(&setup.terms, owner, join, holder, &keys).unwrap();
                let (_, share) = Recovery::reveal([(owner, peer)].into_iter().collect(), &uploaded);
                if shares.chunks(SHARE_BYTES).any(|posted| posted == share) {
                    recognised += 1;
                    if *revealed.entry(owner).or_insert(secret) != secret {
                        return Err(format!(
                            "shares of both secrets of client {owner} were posted"
                        ));
                    }
                }
            }
        }
        assert_eq!(recognised * SHARE_BYTES, shares.len());
    }
    Ok(())
}
