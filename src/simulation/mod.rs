//! The real client and server code on a hostile network, under virtual time.
//!
//! A seed fixes everything. `VEILSUM_SEEDS=10000` runs more seeds, `VEILSUM_SEEDS=41..42` one.

mod absences;
mod adversary;
mod batches;
mod cast;
mod crowds;
mod history;
mod inputs;
mod lies;
mod losses;
mod misdeeds;
mod network;
mod passing;
mod presets;
mod process;
mod ranges;
mod restarts;
mod scenario;
mod servers;
mod serving;
mod specs;
mod survival;
mod tests;
mod trips;
mod verdict;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use veilsum_protocol::crypto::seed::Seed;
use veilsum_protocol::params::index::{ClientId, Index, PerClient};
use veilsum_protocol::params::sets::Servers;

use crate::Identity;
use history::History;
use network::Network;
use process::Attempt;
use scenario::Scenario;
use verdict::Event;

/// The command's allocator, with which a seed takes less time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROUND: &str = "simulated";

/// All that a verdict goes by.
struct Run {
    network: Arc<Network>,
    attempts: Vec<Attempt>,
    /// What had happened when the last of those ended, and the links that were then dead.
    history: History,
    dead: PerClient<Servers>,
}

impl Run {
    fn of(network: Arc<Network>, attempts: Vec<Attempt>) -> Self {
        let (history, dead) = (network.history.lock().clone(), network.dead.lock().clone());
        Self { network, attempts, history, dead }
    }

    /// The scenario, and how each call ended.
    fn describe(&self, repeats: &[Attempt]) -> String {
        let ending = |Attempt { client, actor, ended, result, .. }: &Attempt| {
            let ending = result.as_ref().map_or_else(ToString::to_string, |_| "a result".into());
            format!("\n{client:?} as {actor:?} at {ended:?}: {ending}")
        };
        let endings: String = self.attempts.iter().chain(repeats).map(ending).collect();
        format!("{:?}{endings}", self.network.scenario)
    }
}

fn identity(client: ClientId) -> Identity {
    Identity::from_seed(Seed::from([client.position() as u8 + 1; 32]))
}

/// A folder for journals. It is in memory if it can be, since every client syncs one in every seed.
fn state_dir() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

fn seeds(usual: u64) -> std::ops::Range<u64> {
    let text = std::env::var("VEILSUM_SEEDS").unwrap_or(usual.to_string());
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}

/// Runs `seeds` on all cores, and fails if one does. Returns how many came across each event.
fn count_events<E: Ord + Debug + Send>(
    seeds: std::ops::Range<u64>,
    run: impl Fn(u64) -> Result<Vec<E>, String> + Sync,
) -> BTreeMap<E, usize> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let run = |seed| {
        let report = |fault| eprintln!("VEILSUM_SEEDS={seed}..{}: {fault}", seed + 1);
        let verdict = catch_unwind(AssertUnwindSafe(|| run(seed)));
        verdict.unwrap_or(Err("it panicked".to_owned())).map_err(report).map_err(|()| seed)
    };
    let share = |thread| seeds.clone().skip(thread).step_by(threads).map(run).collect::<Vec<_>>();
    let (mut counts, mut failed) = (BTreeMap::new(), Vec::new());
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|n| scope.spawn(move || share(n))).collect();
        for verdict in workers.into_iter().flat_map(|worker| worker.join().unwrap()) {
            match verdict {
                Ok(events) => events.into_iter().for_each(|e| *counts.entry(e).or_default() += 1),
                Err(seed) => failed.push(seed),
            }
        }
    });
    assert!(failed.is_empty(), "seeds {failed:?} break a rule");
    println!("seeds {seeds:?}: {counts:#?}");
    counts
}

fn in_virtual_time<T>(work: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap().block_on(work)
}

fn play(scenario: Scenario) -> Run {
    in_virtual_time(begin(scenario))
}

async fn begin(scenario: Scenario) -> Run {
    let network = Network::new(scenario);
    let attempts = cast::play(&network).await;
    Run::of(network, attempts)
}

/// Runs one scenario, and after a timeout heals it and repeats the calls. Returns what happened, or
/// the rule that was broken.
fn simulate(scenario: Scenario) -> Result<Vec<Event>, String> {
    in_virtual_time(async {
        let (run, mut repeats) = (begin(scenario).await, Vec::new());
        let verdict = async {
            let mut events = verdict::judge(&run)?;
            if run.attempts.iter().any(Attempt::has_timed_out) {
                repeats = cast::call_again(&run.network, &run.attempts).await;
                events.push(verdict::judge_repeats(&run, &repeats)?);
            }
            Ok(events)
        };
        verdict.await.map_err(|fault: String| format!("{fault}\n{}", run.describe(&repeats)))
    })
}
