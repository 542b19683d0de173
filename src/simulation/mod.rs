//! The real client and server code on a hostile network, under virtual time.
//!
//! A seed fixes everything. `VEILSUM_SEEDS=10000` runs more seeds, `VEILSUM_SEEDS=41..42` one.

mod network;
mod scenario;
mod verdict;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::time::sleep;

use crate::protocol::stream::Seed;
use crate::tensor::Operation;
use crate::{Client, Error, Identity, Outcome};
use network::{Life, Network};
use scenario::Scenario;

const ROUND: &str = "simulated";

/// How one client's part ended.
enum Ending {
    /// It never started, or crashed and stayed down.
    Gone,
    Returned(Box<Result<Outcome, Error>>),
}

fn identity(client: usize) -> Identity {
    Identity::from_seed(Seed::from([client as u8 + 1; 32]))
}

/// Runs one scenario. Returns what happened in it, or the rule that was broken.
fn simulate(scenario: Scenario, forge_votes: bool) -> Result<Vec<&'static str>, String> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    runtime.block_on(async {
        let scenario = Arc::new(scenario);
        let network = Network::new(scenario.clone(), forge_votes);
        let clients = (0..scenario.fates.len())
            .map(|client| tokio::spawn(take_part(network.clone(), client)));
        let endings: Vec<Ending> = join_all(clients)
            .await
            .into_iter()
            .collect::<Result<_, _>>()
            .map_err(|e| e.to_string())?;
        verdict::judge(&scenario, &network.federation, &endings, &network.posted.lock())
            .map_err(|fault| format!("{fault}\n{scenario:?}"))
    })
}

async fn take_part(network: Arc<Network>, client: usize) -> Ending {
    let (scenario, fate) = (&network.scenario, &network.scenario.fates[client]);
    let Some(start) = fate.start else { return Ending::Gone };
    sleep(start).await;
    for number in 0..=usize::from(fate.restart.is_some()) {
        let life = Life::new(network.clone(), client, fate.crash.filter(|_| number == 0));
        let rng = |purpose: u64| {
            StdRng::seed_from_u64(
                scenario.seed << 16 | (client as u64) << 8 | (number as u64) << 1 | purpose,
            )
        };
        let member =
            Client::with_transport(network.federation.clone(), identity(client), life.clone())
                .unwrap();
        let options = scenario.options(client);
        let work = async {
            match member
                .contribute(ROUND, Operation::Sum, scenario.input(client), &options, rng(0))
                .await
            {
                Err(Error::AlreadyJoined { .. }) if number > 0 => {
                    member.fetch_with(ROUND, &options, rng(1)).await
                }
                result => result,
            }
        };
        match life.crashed.run_until_cancelled(work).await {
            Some(result) => return Ending::Returned(Box::new(result)),
            None => sleep(fate.restart.unwrap_or(Duration::ZERO)).await,
        }
    }
    Ending::Gone
}

fn seeds() -> std::ops::Range<u64> {
    let text = std::env::var("VEILSUM_SEEDS").unwrap_or("300".into());
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_seed_keeps_every_rule() {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let share = |thread: usize| {
        let run = |seed| {
            simulate(Scenario::draw(seed), false)
                .unwrap_or_else(|fault| panic!("VEILSUM_SEEDS={seed}..{}: {fault}", seed + 1))
        };
        seeds().skip(thread).step_by(threads).flat_map(run).collect::<Vec<_>>()
    };
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    std::thread::scope(|scope| {
        let workers: Vec<_> =
            (0..threads).map(|thread| scope.spawn(move || share(thread))).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap())
            .for_each(|event| *counts.entry(event).or_default() += 1);
    });
    println!("seeds {:?}: {counts:#?}", seeds());
    if seeds().count() >= 300 {
        assert_eq!(counts.len(), verdict::EVENTS, "the seeds must reach every kind of event");
    }
}

/// With all votes but one forged, a quorum is in effect a single server, and two need not meet.
#[test]
fn a_broken_quorum_is_caught() {
    let caught = |seed| {
        simulate(Scenario::hasty(seed), true).is_err_and(|fault| fault.contains("both secrets"))
    };
    assert!((0..100).any(caught));
}

#[test]
fn a_seed_repeats_exactly() {
    let trace = |seed| {
        simulate(Scenario::draw(seed), false).unwrap();
        network::REQUESTS.take()
    };
    for seed in 0..5 {
        assert_eq!(trace(seed), trace(seed));
    }
}

/// In virtual time a round takes its chain of writes and nothing more, so no timer is on its path.
#[test]
fn a_healthy_round_waits_for_no_timer() {
    for (min_clients, writes) in [(10, 7), (7, 12)] {
        for seed in 0..3 {
            let timeout = Duration::from_millis(2 * writes + 1);
            simulate(Scenario::instant(seed, min_clients, timeout), false).unwrap();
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
    simulate(scenario, false).unwrap();
}

#[test]
fn a_server_cannot_buy_patience_by_being_slow_early() {
    let lag = |server, path: &str| match path.rsplit('/').next() {
        Some("report") if server == 0 => Duration::from_millis(1900),
        Some("aggregates") if server == 0 => Duration::from_secs(80),
        _ => Duration::ZERO,
    };
    simulate(Scenario::lagging(lag, Duration::from_millis(4500)), false).unwrap();
}

/// A part of 512 KiB takes 4.2 s at 1 Mbit/s.
#[test]
fn a_round_finishes_at_one_megabit_a_second() {
    simulate(Scenario::narrow(Duration::from_millis(4200)), false).unwrap();
}

/// When a link fails during the search, removing an honest server can drop the liar too.
/// About one seed in a hundred gets there, and which ones depends on the client's timing.
#[test]
fn the_liar_stays_a_suspect_when_a_plan_loses_it_by_chance() {
    for seed in [157, 197, 239] {
        let events = simulate(Scenario::lying_in_a_storm(seed), false).unwrap();
        assert!(events.contains(&"a wrong server was named"), "seed {seed}: {events:?}");
    }
}
