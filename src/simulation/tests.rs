use std::cell::Cell;
use std::time::Duration;

use futures_util::future::join_all;
use veilsum_protocol::agreement::paxos::Decision;
use veilsum_protocol::hooks;
use veilsum_protocol::params::index::ServerId;
use veilsum_protocol::params::version::Protocol;

use super::inputs::Life;
use super::lies::{Liar, Lie};
use super::network::Actor;
use super::process::Process;
use super::scenario::Earlier;
use super::verdict::secrecy;
use super::*;
use crate::client::links::Call;
use crate::{Error, Scheme};

const SECOND: Duration = Duration::from_secs(1);

const USUAL_SEEDS: u64 = 300;

fn keeps_every_rule(protocol: Protocol, impossible: &[Event]) {
    let seeds = seeds(USUAL_SEEDS);
    let counts = count_events(seeds.clone(), |seed| simulate(Scenario::draw(seed, protocol)));
    assert!(impossible.iter().all(|event| !counts.contains_key(event)));
    if seeds.clone().count() as u64 >= USUAL_SEEDS {
        let reached = counts.len() + impossible.len();
        assert_eq!(reached, Event::COUNT, "the seeds must reach every kind of event");
        assert!(10 * counts[&Event::Excused] <= seeds.count(), "too many seeds are excused");
    }
}

#[test]
fn every_seed_keeps_every_rule_in_protocol_1() {
    keeps_every_rule(Protocol::One, &Event::OF_RANGE_ROUNDS);
}

#[test]
fn every_seed_keeps_every_rule_in_protocol_2() {
    keeps_every_rule(Protocol::Two, &[Event::StoppedByOneServersClaim]);
}

/// In this seed a server replays an earlier round's shares to a reader, before t have confirmed.
#[test]
fn shares_that_a_server_makes_up_do_not_hide_who_has_not_confirmed() {
    simulate(Scenario::draw(1224, Protocol::Two)).unwrap();
}

/// In this seed a client stops between its joins of the main round and of the range round.
#[test]
fn a_fetch_names_a_client_that_has_joined_only_the_main_round() {
    simulate(Scenario::draw(3083, Protocol::Two)).unwrap();
}

/// With forged votes, clients announce different sets. Only servers that also show each client
/// its own can get them to act on two.
#[test]
fn a_broken_quorum_is_caught() {
    let run = |seed, lies: &[Lie]| {
        let scenario = Scenario::hasty(seed);
        let liars = Liar::everywhere(&scenario.scheme, lies);
        play(Scenario { liars, latency: 300, timeout: 15 * SECOND, ..scenario })
    };
    let leaks = |run: Run| secrecy::one_secret_each(&run).is_err();
    assert!((0..100).any(|seed| leaks(run(seed, &[Lie::VotesYes, Lie::SplitsViews]))));
    let runs = (0..100).map(|seed| run(seed, &[Lie::VotesYes]));
    let split: Vec<_> =
        runs.filter(|run| secrecy::one_announcement(run).is_err()).take(2).collect();
    assert!(split.len() == 2 && !split.into_iter().any(leaks));
}

#[test]
fn a_seed_repeats_exactly() {
    // Tokens and request ids aside, which come from the real clock and the system's randomness.
    let trace = |seed| {
        play(Scenario::draw(seed, [Protocol::One, Protocol::Two][seed as usize % 2]))
            .network
            .sent
            .lock()
            .clone()
    };
    for seed in 0..5 {
        assert!(trace(seed) == trace(seed), "seed {seed}");
    }
}

/// In virtual time a round takes its chain of writes and nothing more, so no timer is on its path.
#[test]
fn a_healthy_round_waits_for_no_timer() {
    let (one, two) = (Protocol::One, Protocol::Two);
    for (protocol, min_clients, writes) in [(one, 10, 7), (one, 7, 12), (two, 10, 7), (two, 7, 13)]
    {
        for seed in 0..3 {
            let timeout = Duration::from_millis(2 * writes + 1);
            simulate(Scenario::instant(seed, protocol, min_clients, timeout)).unwrap();
        }
    }
}

#[test]
fn a_busy_federation_is_not_asked_twice() {
    let lag = |server, path: &str| match path.rsplit('/').next() {
        Some("records") => Duration::from_secs(5),
        Some("aggregates") if server == 0 => Duration::from_secs(6),
        _ => Duration::ZERO,
    };
    let mut scenario = Scenario::lagging(lag, Duration::from_secs(400));
    scenario.max_load = Some(2);
    simulate(scenario).unwrap();
}

#[test]
fn a_server_cannot_buy_patience_by_being_slow_early() {
    let lag = |server, path: &str| match path.rsplit('/').next() {
        Some("report") if server == 0 => Duration::from_millis(1900),
        Some("aggregates") if server == 0 => Duration::from_secs(80),
        _ => Duration::ZERO,
    };
    simulate(Scenario::lagging(lag, Duration::from_millis(4500))).unwrap();
}

/// A part of 512 KiB takes 4.2 s at 1 Mbit/s.
#[test]
fn a_round_finishes_at_one_megabit_a_second() {
    simulate(Scenario::narrow(Duration::from_millis(4200))).unwrap();
}

/// When a link fails during the search, removing an honest server can drop the liar too.
/// Only some seeds find a spare link in such a storm, and the verdict checks whom those name.
#[test]
fn the_liar_stays_a_suspect_when_a_plan_loses_it_by_chance() {
    let names = |&seed: &u64| {
        simulate(Scenario::lying_in_a_storm(seed)).unwrap().contains(&Event::WrongServerNamed)
    };
    assert_eq!((0..30).filter(names).take(3).count(), 3);
}

/// Servers that hide a client's own earlier notice leave only the check between it and the old sum.
#[test]
fn a_used_name_never_gives_the_earlier_sum() {
    for (min_clients, hides) in [(3, false), (3, true), (2, false), (2, true)] {
        let scenario = Scenario::on_six(0, 3);
        let lies = &[Lie::FakesSuccess, Lie::HidesOwnNotices][..1 + usize::from(hides)];
        let liars = Liar::everywhere(&scenario.scheme, lies);
        let earlier = Some(Earlier::SameName);
        let run = play(Scenario { min_clients, liars, earlier, timeout: 30 * SECOND, ..scenario });
        for attempt in run.attempts {
            let error = attempt.result.unwrap_err();
            assert!(hides || matches!(error, Error::AlreadyJoined { .. }), "{error}");
        }
    }
}

#[test]
fn a_reader_does_not_cut_the_grace_short() {
    let mut scenario = Scenario { min_clients: 2, ..Scenario::on_six(0, 4) };
    scenario.fates[ClientId::at(2)].start = Some(5 * SECOND);
    scenario.fates[ClientId::at(3)].start = None;
    scenario.fates[ClientId::at(3)].bystander = Some(SECOND);
    let attempts = play(scenario).attempts;
    let contributors = attempts.into_iter().map(|a| a.result.unwrap().contributors.len());
    assert_eq!(contributors.collect::<Vec<_>>(), [3; 4]);
}

#[test]
fn ballots_end_with_one_server_refusing_and_another_slow() {
    let lags: [fn(usize, &str) -> Duration; 2] = [
        |server, path| SECOND * u32::from(server == 1 && path.contains("/decisions/")),
        |server, _| 5 * SECOND * u32::from(server == 1),
    ];
    for (seed, lag) in (0..6).zip(lags.into_iter().cycle()) {
        let liars = vec![Liar::always(0, Lie::VotesNo)];
        let mut scenario = Scenario { lag, liars, ..Scenario::hasty(seed) };
        scenario.fates[ClientId::at(4)].start = None;
        assert!(simulate(scenario).unwrap().contains(&Event::Sum));
    }
}

#[test]
fn a_feed_without_its_query_is_asked_about_once_a_second() {
    let mut scenario = Scenario { latency: 1, ..Scenario::on_six(0, 2) };
    scenario.liars = Liar::everywhere(&scenario.scheme, &[Lie::DropsQuery]);
    scenario.fates[ClientId::at(1)].start = Some(60 * SECOND);
    let run = play(scenario);
    assert!(run.attempts.iter().all(|attempt| attempt.result.is_ok()));
    let polls = run.network.sent.lock().iter().filter(|s| s.path.ends_with("/notices")).count();
    assert!(polls < 6 * 90, "{polls} polls of six feeds in a minute");
}

#[test]
fn notices_that_come_close_together_share_an_answer_but_none_is_held_for_long() {
    let polls = |protocol, gap: u64| {
        let mut scenario = Scenario { protocol, ..Scenario::on_six(0, 10) };
        for client in ClientId::first(10) {
            scenario.fates[client].start =
                Some(Duration::from_millis(gap * client.position() as u64));
        }
        let network = play(scenario).network;
        let sent = network.sent_in(&network.setup).into_iter();
        let first = sent.filter(|sent| sent.client.position() + sent.server.position() == 0);
        first.filter(|sent| sent.path.ends_with("/notices")).count()
    };
    assert!(polls(Protocol::One, 8) > 10 && polls(Protocol::Two, 8) <= 3);
    assert!(polls(Protocol::Two, 80) >= 6);
}

#[test]
fn any_two_servers_may_spoil_sums_at_s_2() {
    for (a, b) in (0..4).flat_map(|a| (a + 1..8).map(move |b| (a, b))) {
        let liars = vec![Liar::always(a, Lie::SpoilsSums), Liar::always(b, Lie::SpoilsSums)];
        let scenario = Scenario::healthy(0, Scheme::new(8, 2, 2, 1).unwrap(), 2);
        assert!(
            simulate(Scenario { liars, ..scenario }).unwrap().contains(&Event::WrongServerNamed)
        );
    }
}

#[test]
fn a_checked_sum_does_not_wait_for_a_silent_server_to_clear_its_name() {
    thread_local!(static ASKED: Cell<u32> = const { Cell::new(0) });
    // It answers the first plan of both clients, and nothing after.
    let lag = |server, path: &str| {
        let is_asked = server == 1 && path.ends_with("/aggregates");
        80 * SECOND * u32::from(is_asked && ASKED.replace(ASKED.get() + 1) >= 2)
    };
    let (liars, timeout) = (vec![Liar::always(0, Lie::SpoilsSums)], 30 * SECOND);
    let healthy = Scenario::healthy(0, Scheme::new(8, 2, 2, 1).unwrap(), 2);
    simulate(Scenario { lag, liars, timeout, length: 4, ..healthy }).unwrap();
    assert!(ASKED.get() > 2);
}

#[test]
fn a_proposal_of_nobody_does_not_stop_later_ballots() {
    let mut scenario = Scenario { min_clients: 2, ..Scenario::on_six(0, 3) };
    let rogue = ClientId::at(2);
    scenario.fates[rogue].start = None;
    let attempts = in_virtual_time(async {
        let network = Network::new(scenario);
        let propose = async {
            tokio::time::sleep(SECOND).await;
            let links = Process::new(&network, rogue, Actor::Rogue).client().links;
            let (context, keys) = (network.setup.terms.context(), &links.identity.keys);
            let nobody =
                hooks::propose(context, keys, Decision::Joined, 5, &links.name, vec![0].into());
            let call = Call::accept(network.setup.id, Decision::Joined, nobody);
            for server in links.servers() {
                assert!(links.send(server, &call).await.unwrap().granted);
            }
        };
        tokio::join!(cast::play(&network), propose).0
    });
    assert_eq!(attempts.iter().filter(|attempt| attempt.result.is_ok()).count(), 2);
}

#[test]
fn fetch_finds_a_round_that_two_servers_have_lost() {
    in_virtual_time(async {
        let network = Network::new(Scenario { latency: 30, ..Scenario::on_six(0, 2) });
        cast::play(&network).await;
        ServerId::first(2).for_each(|server| network.servers[server].lose_disk());
        let fetched = Process::new(&network, ClientId::at(0), Actor::Reader).run(ROUND).await;
        assert_eq!(fetched.unwrap().result.unwrap().value["x"].to_f64()[..2], [100.0; 2]);
    });
}

/// Each client starts the rounds in another order, so none can end before the other has begun.
#[test]
fn one_client_runs_two_rounds_side_by_side() {
    let sums = in_virtual_time(async {
        let network = Network::new(Scenario { min_clients: 2, ..Scenario::on_six(0, 3) });
        let (scenario, rounds) = (&network.scenario, [("a", Life::First), ("b", Life::Restarted)]);
        let take_part = async |client: ClientId| {
            let member = Process::new(&network, client, Actor::Contributor(Life::First)).client();
            let round = async |(turn, (name, life)): (usize, _)| {
                tokio::time::sleep(SECOND * ((turn + client.position()) % 2) as u32).await;
                let outcome =
                    member.sum(name, scenario.input(client, life), &scenario.options()).await;
                outcome.unwrap().value["x"].to_f64()[..3].to_vec()
            };
            join_all(rounds.into_iter().enumerate().map(round)).await
        };
        join_all(scenario.fates.ids().map(take_part)).await
    });
    assert_eq!(sums, [[[100.0; 3], [300.0; 3]]; 3]);
}
