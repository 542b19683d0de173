//! The real client and server code on a hostile network, under virtual time.
//!
//! A seed fixes everything. `VEILSUM_SEEDS=10000` runs more seeds, `VEILSUM_SEEDS=41..42` one.

mod cast;
mod inputs;
mod lies;
mod network;
mod presets;
mod process;
mod scenario;
mod servers;
mod tests;
mod verdict;

use std::sync::Arc;

use crate::Identity;
use crate::protocol::index::{ClientId, Index};
use crate::protocol::stream::Seed;
use network::Network;
use process::Attempt;
use scenario::Scenario;
use verdict::Event;

const ROUND: &str = "simulated";

/// All that a verdict goes by.
struct Run {
    network: Arc<Network>,
    attempts: Vec<Attempt>,
}

fn identity(client: ClientId) -> Identity {
    Identity::from_seed(Seed::from([client.position() as u8 + 1; 32]))
}

fn in_virtual_time<T>(work: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap().block_on(work)
}

fn play(scenario: Scenario) -> Run {
    in_virtual_time(async {
        let network = Network::new(scenario);
        Run { attempts: cast::play(&network).await, network }
    })
}

/// Runs one scenario. Returns what happened in it, or the rule that was broken.
fn simulate(scenario: Scenario) -> Result<Vec<Event>, String> {
    let run = play(scenario);
    verdict::judge(&run).map_err(|fault| format!("{fault}\n{:?}", run.network.scenario))
}
