//! The others finish without the rogue where they can. Otherwise they soon fail, and name it.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, Index};

use super::Means;
use super::Misdeed::{self, *};
use crate::simulation::scenario::up_to;
use crate::simulation::{Run, Scenario, count_events, play, seeds, verdict};
use crate::{Error, Suspects};

const USUAL_SEEDS: u64 = 5 * DRAWN.len() as u64;
const SECOND: Duration = Duration::from_secs(1);
/// The last client comes this much later, so that a complaint is in before any ballot.
const LATENESS: Duration = Duration::from_secs(2);
const GRACE: Duration = Duration::from_secs(5);
/// The latest that an error may come, with that grace.
const PROMPT: Duration = Duration::from_secs(20);

const DRAWN: [Misdeed; 25] = [
    HugeBallot(100_000),
    HugeBallot(u32::MAX),
    NoJoin,
    NoJoinButBallots,
    WrongHash,
    NoMainJoin,
    TwoNotices(Kind::Joined),
    TwoNotices(Kind::Uploaded),
    GarbledBoxes,
    TwoContributions,
    SharesOutsideTheField,
    RandomShares,
    ZeroMaskKey,
    FalseShare(1),
    FalseShare(1 << 59),
    FalseConfirmation,
    ZeroShards,
    ZeroShardAtOneServer,
    ShardsAt(0),
    ShardsAt(1),
    FalseDecision(Means::Notice),
    FalseDecision(Means::NoticeToEarlierServers),
    FalseDecision(Means::NoticeToOneEarlierServer),
    FalseDecision(Means::Proposal),
    FalseComplaint,
];

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Ending {
    SumWithTheRogue,
    SumWithoutIt,
    RogueNamed,
    AnyMemberNamed,
    /// A timeout names a client that has itself failed, and has named the rogue.
    VictimNamed,
}

/// The third client is the rogue, and the last is late or, under a false decision, absent.
fn scenario(mut scenario: Scenario, misdeed: Misdeed) -> Scenario {
    let last = ClientId::at(scenario.cohort() - 1);
    scenario.fates.ids().for_each(|client| scenario.fates[client].grace = GRACE);
    scenario.fates[last].start = (!matches!(misdeed, FalseDecision(_))).then_some(LATENESS);
    // Only a round that allows dropouts has decisions and shares.
    if matches!(misdeed, FalseDecision(_) | SharesOutsideTheField | RandomShares) {
        scenario.min_clients = scenario.cohort() - 1;
    }
    let scenario =
        Scenario { misdeed: Some((ClientId::at(2), misdeed)), timeout: 60 * SECOND, ..scenario };
    if misdeed == NoMainJoin { scenario.measured() } else { scenario }
}

/// A third of the seeds have dead links too, or clients that come in any order.
fn draw(seed: u64) -> (Scenario, bool) {
    let rng = &mut StdRng::seed_from_u64(!seed);
    let mut scenario = scenario(Scenario::calm(seed), DRAWN[seed as usize % DRAWN.len()]);
    let is_plain = rng.random_bool(0.67);
    if !is_plain {
        scenario.dead_links = rng.random_range(0..=scenario.scheme.stragglers());
        for client in scenario.fates.ids() {
            scenario.fates[client].start.iter_mut().for_each(|start| *start = up_to(rng, 1500));
        }
    }
    (scenario, is_plain)
}

/// Whether the misdeed leaves the others a way to finish.
fn is_survived(scenario: &Scenario, misdeed: Misdeed) -> bool {
    let has_dropouts = scenario.min_clients < scenario.cohort();
    match misdeed {
        HugeBallot(_) | FalseShare(_) | FalseConfirmation => true,
        // It is the complainer that the others do without.
        FalseComplaint => true,
        FalseDecision(means) => means != Means::NoticeToEarlierServers,
        ZeroShardAtOneServer => scenario.scheme.stragglers() > 0,
        NoJoinButBallots | TwoContributions | RandomShares | ZeroShards => false,
        _ => has_dropouts,
    }
}

fn judge(mut run: Run, is_plain: bool) -> Result<Vec<(Misdeed, Ending)>, String> {
    let (rogue, misdeed) = run.network.scenario.misdeed.unwrap();
    // The rogue's own client takes its second notice for a reused name, and may stop.
    let has_dropped_out = run.attempts.iter().any(|attempt| {
        attempt.client == rogue && matches!(attempt.result, Err(Error::AlreadyJoined { .. }))
    });
    // The others go by a version that H − s servers list, and then miss the rogue like any dropout.
    let scheme = run.network.scenario.scheme;
    let is_missed = misdeed == TwoNotices(Kind::Joined)
        && has_dropped_out
        && scheme.active_servers().div_ceil(2) >= scheme.quorum();
    run.attempts.retain(|attempt| attempt.client != rogue);
    let (scenario, name) =
        (&run.network.scenario, &run.network.setup.spec.clients[rogue.position()]);
    let objection = |fault: &str| format!("{fault}\n{}", run.describe(&[]));
    verdict::judge_beside_a_rogue(&run).map_err(|fault| objection(&fault))?;
    let ending = |attempt: &crate::simulation::process::Attempt| match &attempt.result {
        Ok(outcome)
            if is_plain
                && outcome.dropped.iter().any(|other| {
                    let client = run.network.setup.position(other).unwrap();
                    client != rogue && scenario.fates[client].start.is_some()
                })
                && misdeed != TwoContributions =>
        {
            Err("an honest client was left out")
        }
        Ok(outcome) if outcome.contributors.contains(name) => Ok(Ending::SumWithTheRogue),
        Ok(_) => Ok(Ending::SumWithoutIt),
        Err(_) if is_plain && is_survived(scenario, misdeed) => Err("the others did not finish"),
        // A client whose keys the rogue shares has to wait for it, as for any that is missing.
        Err(Error::Timeout(timeout))
            if (misdeed == TwoContributions || is_missed) && timeout.missing.contains(name) =>
        {
            Ok(Ending::RogueNamed)
        }
        Err(_) if is_plain && attempt.ended > PROMPT => Err("an error came late"),
        Err(error) if error.to_string().contains("longer timeout") => Err("the advice is wrong"),
        Err(error) => Ok(match error.suspects() {
            Suspects { clients, .. } if clients.contains(name) => Ending::RogueNamed,
            Suspects { any_member: true, .. } => Ending::AnyMemberNamed,
            _ if !is_plain && matches!(error, Error::Timeout(_)) => Ending::VictimNamed,
            _ => return Err("the rogue is not named"),
        }),
    };
    run.attempts.iter().map(|attempt| Ok((misdeed, ending(attempt).map_err(objection)?))).collect()
}

#[test]
fn every_seed_finishes_or_names_the_member_that_broke_a_rule() {
    let seeds = seeds(USUAL_SEEDS);
    let counts = count_events(seeds.clone(), |seed| {
        let (scenario, is_plain) = draw(seed);
        judge(play(scenario), is_plain)
    });
    let is_drawn = |misdeed: &Misdeed| counts.keys().any(|(drawn, _)| drawn == misdeed);
    assert!(DRAWN.iter().all(is_drawn) || (seeds.count() as u64) < USUAL_SEEDS);
}

/// Five clients on four servers, and what each honest one is told.
fn named(misdeed: Misdeed, min_clients: usize) -> Vec<Option<(Vec<String>, usize, bool)>> {
    let healthy = Scenario { min_clients, latency: 30, ..Scenario::trusting_none(0, 4, 1, 5) };
    let attempts = play(scenario(healthy, misdeed)).attempts.into_iter();
    let names = |Suspects { clients, servers, any_member }| (clients, servers.len(), any_member);
    let honest = attempts.filter(|attempt| attempt.client.position() != 2);
    honest.map(|attempt| attempt.result.err().map(|error| names(error.suspects()))).collect()
}

fn clients(numbers: &[usize]) -> Vec<String> {
    numbers.iter().map(|number| format!("client-{number}")).collect()
}

#[test]
fn an_error_names_no_more_parties_than_the_evidence_leaves() {
    let alone = Some((clients(&[3]), 0, false));
    for misdeed in [
        NoJoin,
        WrongHash,
        NoMainJoin,
        TwoNotices(Kind::Joined),
        TwoNotices(Kind::Uploaded),
        ZeroMaskKey,
    ] {
        assert_eq!(named(misdeed, 5), vec![alone.clone(); 4], "{misdeed:?}");
    }
    let signer = Some((clients(&[3]), 0, true));
    assert_eq!(named(FalseDecision(Means::NoticeToEarlierServers), 4), vec![signer; 3]);
    let pairs = Some((clients(&[3, 1, 2]), 0, false));
    assert_eq!(named(GarbledBoxes, 5), [alone.clone(), alone, pairs.clone(), pairs]);
    assert_eq!(named(ShardsAt(1), 5), vec![Some((clients(&[3]), 3, false)); 4]);
    assert_eq!(named(RandomShares, 4)[0], Some((clients(&[3, 2, 4, 5]), 0, false)));
    for misdeed in [TwoContributions, ZeroShards] {
        assert_eq!(named(misdeed, 4), vec![Some((Vec::new(), 0, true)); 4], "{misdeed:?}");
    }
}

#[test]
fn a_complaint_alone_removes_nobody() {
    let healthy = Scenario { min_clients: 3, ..Scenario::trusting_none(0, 4, 1, 5) };
    let mut scenario = scenario(healthy, FalseComplaint);
    // It runs no ballot of its own.
    scenario.fates[ClientId::at(2)].crash = Some(("/decisions/", 0));
    let run = play(scenario);
    assert!(!run.network.posted_in(&run.network.setup, Kind::Complaint).is_empty());
    for attempt in run.attempts {
        assert_eq!(attempt.result.unwrap().contributors, clients(&[1, 2, 4, 5]));
    }
}

#[test]
fn the_verdict_objects_to_an_error_that_names_only_the_innocent() {
    let mut run = play(scenario(Scenario::trusting_none(0, 4, 1, 4), NoJoin));
    run.attempts.retain(|attempt| attempt.client.position() != 2);
    verdict::judge_beside_a_rogue(&run).unwrap();
    for error in [
        Error::BadRecord { clients: clients(&[2, 4]), what: "shares" },
        Error::Refused { servers: vec!["server-3".to_owned()], reason: String::new() },
    ] {
        run.attempts[0].result = Err(error);
        assert!(verdict::judge_beside_a_rogue(&run).unwrap_err().contains("only innocent"));
    }
}
