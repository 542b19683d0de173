//! Cohorts large enough for sparse masks and for noise, and what a client pays for a larger one.

use rand::RngExt;
use veilsum_protocol::params::version::Protocol;

use super::lies::{Liar, Lie};
use super::network::Sent;
use super::*;

const USUAL_SEEDS: u64 = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Feature {
    ThinMasks,
    Noise,
}

/// Most rounds that measure no ranges have noise, and most of those sparse masks too.
fn draw(seed: u64) -> Scenario {
    let scenario = Scenario::draw_for(seed, Protocol::Two, |rng| {
        let clients = rng.random_range(7..=8);
        (clients, clients - if rng.random_bool(0.1) { 0 } else { rng.random_range(1..=2) })
    });
    let is_private = !scenario.is_measured() && !seed.is_multiple_of(4);
    let colluders = (!is_private || !seed.is_multiple_of(5)).then_some(seed as usize / 4 % 2);
    Scenario { colluders, ..if is_private { scenario.private() } else { scenario } }
}

#[test]
fn every_seed_keeps_every_rule_with_sparse_masks_and_noise() {
    let seeds = seeds(USUAL_SEEDS);
    let counts = count_events(seeds.clone(), |seed| {
        let scenario = draw(seed);
        let features = [
            scenario.colluders.map(|_| Feature::ThinMasks),
            scenario.is_private.then_some(Feature::Noise),
        ];
        let events = simulate(scenario)?;
        Ok(features.iter().flatten().flat_map(|&f| events.iter().map(move |&e| (f, e))).collect())
    });
    let wanted = [
        Event::SumWithoutAClientThatJoined,
        Event::SumWithAResumedUpload,
        Event::SumDespiteALiar,
        Event::WrongServerNamed,
        Event::SumForAReader,
    ];
    let wanted = wanted.into_iter().flat_map(|e| [(Feature::ThinMasks, e), (Feature::Noise, e)]);
    let missed: Vec<_> = wanted.filter(|pair| !counts.contains_key(pair)).collect();
    assert!(missed.is_empty() || (seeds.count() as u64) < USUAL_SEEDS, "no seed has {missed:?}");
}

/// With one client in eight gone after joining.
fn crowd(servers: usize, clients: usize) -> Scenario {
    let (min_clients, colluders) = (clients - clients / 8, Some(1));
    let healthy = Scenario::trusting_none(0, servers, usize::from(servers > 2), clients);
    let mut scenario = Scenario { min_clients, colluders, ..healthy };
    for client in ClientId::first(clients).skip(min_clients) {
        scenario.fates[client].crash = Some(("/shards/", 0));
    }
    Scenario { length: clients, sizes: Default::default(), ..scenario }
}

/// A path through a join's tree adds a little. Whole joins or shares would multiply it by 7 or
/// more.
#[test]
fn four_times_the_cohort_is_under_five_times_a_clients_traffic_outside_shards() {
    let [few, many] = [16, 64].map(|clients| {
        let (run, client) = (play(crowd(1, clients)), ClientId::at(5));
        assert!(verdict::judge(&run).unwrap().contains(&Event::SumWithoutAClientThatJoined));
        let is_meant = |sent: &&Sent| sent.client == client && !sent.path.contains("/shards/");
        let sent: usize =
            run.network.sent.lock().iter().filter(is_meant).map(|s| s.body.len()).sum();
        [sent, run.network.overhead.lock()[client]]
    });
    assert!(many[0] < 5 * few[0] && many[1] < 5 * few[1], "{few:?} and {many:?}");
}

#[test]
fn a_false_sum_of_shares_names_its_server_and_whole_shares_are_the_last_resort() {
    for (servers, needs_whole_shares) in [(4, false), (1, true)] {
        let liars = vec![Liar::always(0, Lie::SpoilsShareSums)];
        let run = play(Scenario { liars, ..crowd(servers, 8) });
        assert!(verdict::judge(&run).unwrap().contains(&Event::WrongServerNamed));
        let asks_for_them = |sent: &Sent| {
            sent.path.ends_with("/lookup") && String::from_utf8_lossy(&sent.body).contains("shares")
        };
        assert_eq!(run.network.sent.lock().iter().any(asks_for_them), needs_whole_shares);
    }
}
