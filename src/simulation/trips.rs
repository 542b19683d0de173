//! How many trips across the network a round takes, one after another, and what batches may hold.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, Index};

use super::batches::Batches;
use super::history::Cause;
use super::inputs::Life;
use super::lies::{Liar, Lie};
use super::network::{Actor, Network, Sent};
use super::process::Process;
use super::{Scenario, in_virtual_time, play};
use crate::{Client, DType, Options, Tensor, Tensors};

const ROUND_TRIP: Duration = Duration::from_millis(200);
const COHORT: usize = 5;

/// The values, the servers and the fewest contributors of a round.
type Shape = (usize, usize, usize);

const SHAPES: [Shape; 4] = [(1000, 1, 5), (100_000, 1, 5), (100_000, 4, 5), (100_000, 1, 4)];

fn on(servers: usize, clients: usize) -> Scenario {
    Scenario::trusting_none(0, servers, usize::from(servers > 2), clients)
}

fn clients_of(network: &Arc<Network>) -> Vec<Client> {
    let actor = Actor::Contributor(Life::First);
    ClientId::first(COHORT).map(|client| Process::new(network, client, actor).client()).collect()
}

/// The time of the second of two weighted means, and the network that they ran on.
fn second_round(
    (values, servers, min_clients): Shape,
    batches: Batches,
    delay: Duration,
) -> (Duration, Arc<Network>) {
    let tensor = Tensor::new(DType::F32, vec![values], 0.5_f32.to_le_bytes().repeat(values));
    let input = Tensors::from([("x".to_owned(), tensor.unwrap())]);
    let options = Options::default().weight(3.0).min_clients(min_clients);
    in_virtual_time(async {
        let network = Network::new(Scenario { batches, delay, ..on(servers, COHORT) });
        let (clients, mut took) = (clients_of(&network), Duration::ZERO);
        network.begin();
        for round in ["first", "second"] {
            network.sent.lock().clear();
            let started = Instant::now();
            let means = clients.iter().map(|client| client.mean(round, input.clone(), &options));
            for outcome in join_all(means).await {
                assert_eq!(outcome.unwrap().contributors.len(), COHORT);
            }
            took = started.elapsed();
        }
        (took, network)
    })
}

fn assert_trips(batches: Batches, counts: [u32; 4]) {
    let mut faults = Vec::new();
    for (shape, count) in SHAPES.into_iter().zip(counts) {
        let (near, _) = second_round(shape, batches, Duration::ZERO);
        let (far, network) = second_round(shape, batches, ROUND_TRIP / 2);
        let trips = (far - near).div_duration_f64(ROUND_TRIP);
        if (trips - f64::from(count)).abs() > 0.1 {
            faults.push(format!("{shape:?} takes {trips} trips, and not {count}:"));
            let sent = network.sent.lock();
            let first = sent.iter().filter(|sent| sent.client == ClientId::at(0));
            faults
                .extend(first.map(|sent| format!("{:?} {:?} {}", sent.at, sent.server, sent.path)));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_healthy_round_takes_few_trips() {
    assert_trips(Batches::Everywhere, [3, 5, 8, 17]);
}

#[test]
fn servers_of_an_earlier_release_cost_no_trip_to_find_out_again() {
    assert_trips(Batches::Nowhere, [9, 13, 13, 25]);
    let network = second_round(SHAPES[0], Batches::Nowhere, Duration::ZERO).1;
    assert!(network.sent.lock().iter().all(|sent| sent.batch.is_none()));
}

#[test]
fn what_is_read_ahead_is_not_asked_for_again() {
    for shape in SHAPES {
        let network = second_round(shape, Batches::Everywhere, ROUND_TRIP / 2).1;
        let is_read =
            |sent: &&Sent| sent.path.ends_with("/lookup") || sent.path.ends_with("/report");
        let sent = network.sent.lock();
        let mut reads = sent.iter().filter(is_read).peekable();
        assert!(reads.peek().is_some() && reads.all(|sent| sent.batch.is_some()), "{shape:?}");
    }
}

/// One of four servers is so slow that it gets many posts at once.
#[test]
fn a_notice_waits_for_a_quorum_and_shares_never_go_with_a_confirmation() {
    let lag =
        |server, path: &str| ROUND_TRIP * u32::from(server == 0 && path.ends_with("/records"));
    let scenario = Scenario { min_clients: 3, delay: ROUND_TRIP / 20, lag, ..on(4, 4) };
    let network = play(scenario).network;
    let sent = network.sent.lock();
    let has = |sent: &Sent, kind| sent.records.iter().any(|record| record.kind == kind);
    let batches_with = |kind| -> BTreeSet<_> {
        sent.iter().filter(|sent| has(sent, kind)).filter_map(|sent| sent.batch).collect()
    };
    let [confirmations, shares] = [Kind::Confirmed, Kind::Shares].map(batches_with);
    assert!(!confirmations.is_empty() && confirmations.is_disjoint(&shares));
    let first = |is_meant: &dyn Fn(&Sent) -> bool| sent.iter().find(|s| is_meant(s)).unwrap().at;
    let round_trip = ROUND_TRIP / 10;
    assert!(first(&|s| has(s, Kind::Joined)) >= first(&|s| has(s, Kind::Join)) + round_trip);
    assert!(
        first(&|s| has(s, Kind::Uploaded)) >= first(&|s| s.path.contains("/shards/")) + round_trip
    );
}

/// With one server, the first request to each of these routes goes in a batch.
#[test]
fn a_lie_in_a_batch_is_told_and_gives_no_wrong_sum() {
    for (lie, route) in [
        (Lie::SpoilsSums, "/aggregates"),
        (Lie::Misreports, "/lookup"),
        (Lie::EditsFeed, "/notices"),
        (Lie::DropsWrites, "/records"),
    ] {
        let (liars, timeout) = (vec![Liar::always(0, lie)], Duration::from_secs(20));
        let run = play(Scenario { liars, timeout, delay: ROUND_TRIP / 20, ..on(1, 3) });
        super::verdict::judge(&run).unwrap();
        let told = run.history.faults.iter().find(|fault| fault.cause == Cause::Lie(lie)).unwrap();
        let sent = run.network.sent.lock();
        let mut alone =
            sent.iter().filter(|sent| sent.batch.is_none() && sent.path.ends_with(route));
        assert!(alone.all(|sent| sent.at >= told.at), "{lie:?}");
    }
}
