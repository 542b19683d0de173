//! In protocol 2 with H > 3s, nothing that s servers say stops a round or frames another server.

use std::time::Duration;

use veilsum_protocol::hooks::without;
use veilsum_protocol::params::index::{ClientId, Index, ServerId};
use veilsum_protocol::params::version::Defence;

use super::lies::{DRAWN, Liar, Lie};
use super::{Event, Scenario, play, simulate};
use crate::Error;
use crate::api::ProblemKind;

const CLAIMS: [Lie; 2] =
    [Lie::Claims(ProblemKind::AlreadyWritten), Lie::Claims(ProblemKind::Expired)];

/// The first `liars` servers tell `lie` at `rate`, and answer sooner than the honest ones.
fn lying(
    seed: u64,
    (servers, stragglers): (usize, usize),
    liars: usize,
    lie: Lie,
    rate: f64,
) -> Scenario {
    Scenario {
        liars: (0..liars).map(|server| Liar { rate, ..Liar::always(server, lie) }).collect(),
        lag: |server, _| Duration::from_millis(10 * server as u64),
        timeout: Duration::from_secs(60),
        length: 6,
        ..Scenario::trusting_none(seed, servers, stragglers, 3)
    }
}

/// What each client that contributed was told of the servers.
fn suspects(scenario: Scenario) -> Vec<Vec<String>> {
    let run = play(scenario);
    super::verdict::judge(&run).unwrap();
    run.attempts.into_iter().map(|attempt| attempt.result.unwrap().suspects).collect()
}

#[test]
fn no_lie_of_s_servers_stops_a_round_with_a_dropout() {
    let lies = DRAWN.into_iter().chain(CLAIMS).chain([Lie::VotesYes, Lie::SplitsViews]);
    for (seed, lie) in (0..).zip(lies) {
        for (size, rate) in [((4, 1), 1.0), ((4, 1), 0.3), ((7, 2), 0.7)] {
            let mut scenario = Scenario { min_clients: 2, ..lying(seed, size, size.1, lie, rate) };
            scenario.fates[ClientId::at(2)].crash = Some(("/shards/", 0));
            let liars = ["server-1".to_owned(), "server-2".to_owned()];
            let named = suspects(scenario);
            assert_eq!(named.len(), 2);
            assert!(
                named.concat().iter().all(|name| liars[..size.1].contains(name)),
                "{lie:?}: {named:?}"
            );
        }
    }
}

#[test]
fn a_server_that_spoils_sums_now_and_then_frames_nobody() {
    let named: Vec<_> = (0..20)
        .flat_map(|seed| suspects(lying(seed, (4, 1), 1, Lie::SpoilsSums, 0.5)).concat())
        .collect();
    assert!(named.len() > 20 && named.iter().all(|name| name == "server-1"), "{named:?}");
}

/// Answering truly in the retries casts suspicion on the servers that those leave out.
#[test]
fn a_server_that_spoils_sums_and_then_stalls_does_not_stop_a_round() {
    for seed in 0..24 {
        let lies = vec![Lie::SpoilsSums, Lie::StallsAfter(4 + seed as usize % 6)];
        let liars = vec![Liar { server: ServerId::at(3), lies, rate: 0.4 }];
        let scenario = Scenario { liars, length: 200, ..Scenario::trusting_none(seed, 6, 1, 2) };
        assert_eq!(suspects(scenario).len(), 2);
    }
}

#[test]
fn a_false_signature_or_schema_makes_a_suspect() {
    for lie in [Lie::EditsFeed, Lie::Garbles] {
        assert!(suspects(lying(0, (4, 1), 1, lie, 1.0)).concat().contains(&"server-1".to_owned()));
    }
}

#[test]
fn a_claim_that_the_name_is_used_takes_more_than_s_servers() {
    let is_refused = |scenario| {
        let refusal =
            |error: &Error| matches!(error, Error::AlreadyJoined { .. } | Error::Expired { .. });
        play(scenario).attempts.iter().all(|attempt| attempt.result.as_ref().is_err_and(refusal))
    };
    for claim in CLAIMS {
        let claimed_by = |liars| lying(0, (4, 1), liars, claim, 1.0);
        assert!(simulate(claimed_by(1)).unwrap().contains(&Event::SumDespiteALiar));
        assert!(is_refused(claimed_by(2)));
        assert!(without(Defence::Corroboration, || is_refused(claimed_by(1))));
    }
}
