//! A range round and its main round, which users and servers' limits see as one.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, Index};

use super::inputs::Life;
use super::lies::{DRAWN, Liar};
use super::network::{Actor, Network};
use super::process::Process;
use super::{Event, ROUND, Scenario, in_virtual_time, play, simulate};
use crate::{Error, Stage};

fn measured(seed: u64, servers: usize, min_clients: usize) -> Scenario {
    let stragglers = usize::from(servers > 1);
    Scenario { min_clients, ..Scenario::trusting_none(seed, servers, stragglers, 3) }.measured()
}

#[test]
fn no_lie_of_s_servers_stops_the_pair_whenever_a_client_drops_out() {
    // Before its join, before its ranges, before it confirms them, before its input and after.
    let moments =
        [("\"join\"", 0), ("/shards/", 0), ("confirmed", 0), ("/shards/", 4), ("confirmed", 4)];
    for (seed, (lie, crash)) in (0..).zip(DRAWN.into_iter().zip(moments.into_iter().cycle())) {
        let liars = vec![Liar::always(0, lie)];
        let mut scenario = Scenario { liars, ..measured(seed, 4, 2) };
        scenario.fates[ClientId::at(2)].crash = Some(crash);
        let events = simulate(scenario).unwrap();
        assert!(events.contains(&Event::MeasuredSum), "{lie:?}");
        assert!(
            events.iter().all(|event| *event <= Event::WrongServerNamed),
            "{lie:?}: {events:?}"
        );
    }
}

/// Both joins go out at once, and the main round has no ballot on who joined.
#[test]
fn the_pair_waits_for_no_timer_and_settles_no_set_twice() {
    for (min_clients, writes) in [(3, 9), (2, 19)] {
        let timeout = Duration::from_millis(2 * writes + 1);
        simulate(Scenario { timeout, ..measured(0, 4, min_clients) }).unwrap();
    }
}

#[test]
fn the_range_rounds_done_comes_only_with_the_main_ones() {
    let mut scenario = measured(0, 1, 2);
    scenario.fates[ClientId::at(2)].crash = Some(("/aggregates", 1));
    let network = play(scenario).network;
    for round in network.rounds() {
        let records = network.sent_in(round).into_iter().flat_map(|sent| sent.records);
        let mut done: Vec<_> = records.filter(|r| r.kind == Kind::Done).map(|r| r.sender).collect();
        done.sort();
        assert_eq!(done, ["client-1", "client-2"]);
    }
}

#[test]
fn a_timeout_in_the_range_round_is_a_wait_for_clients_to_join() {
    let mut scenario = Scenario { timeout: Duration::from_secs(30), ..measured(0, 1, 3) };
    scenario.fates[ClientId::at(2)].crash = Some(("/shards/", 0));
    let attempts = play(scenario).attempts;
    assert_eq!(attempts.len(), 2);
    for attempt in attempts {
        let Err(Error::Timeout(timeout)) = attempt.result else { panic!("it must time out") };
        assert_eq!((timeout.stage, timeout.missing), (Stage::Joining, vec!["client-3".to_owned()]));
    }
}

#[test]
fn progress_passes_through_each_stage_once() {
    let stages = Arc::new(Mutex::new(Vec::new()));
    in_virtual_time(async {
        let network = Network::new(measured(0, 4, 2));
        let (scenario, seen) = (&network.scenario, stages.clone());
        let process = |n| Process::new(&network, ClientId::at(n), Actor::Contributor(Life::First));
        let options = scenario.options().on_progress(move |now| seen.lock().push(now.stage));
        let (watched, input) = (process(0).client(), scenario.input(ClientId::at(0), Life::First));
        let own = watched.sum(ROUND, input, &options);
        tokio::join!(own, process(1).run(ROUND), process(2).run(ROUND)).0.unwrap();
    });
    let mut stages = stages.lock().clone();
    stages.dedup();
    use Stage::*;
    assert_eq!(stages, [Connecting, Joining, Uploading, Waiting, Unmasking, Downloading]);
}

/// Inputs of very different sizes must look alike to the servers.
#[test]
fn no_range_or_step_shows_in_a_spec_or_a_length() {
    let seen = |is_blank| {
        let network = play(Scenario { is_blank, ..measured(0, 1, 3) }).network;
        let sent = network.sent.lock();
        let is_spec = |path: &str| path.matches('/').count() == 3;
        let shown = sent.iter().filter(|sent| !sent.body.is_empty()).map(|sent| {
            (sent.path.clone(), sent.body.len(), is_spec(&sent.path).then(|| sent.body.clone()))
        });
        shown.collect::<std::collections::BTreeSet<_>>()
    };
    assert!(seen(true) == seen(false) && seen(true).iter().any(|(.., spec)| spec.is_some()));
}
