//! Servers that lose a round or its shards, in ways that no 404 gives away.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use veilsum_protocol::messages::record::Kind;
use veilsum_protocol::params::index::{ClientId, Index, ServerId};

use super::inputs::Life;
use super::network::{Actor, Network};
use super::passing::Glitch;
use super::process::Process;
use super::{ROUND, Scenario, cast, in_virtual_time};
use crate::client::links::Call;
use crate::server::store::Store;

const SECOND: Duration = Duration::from_secs(1);
/// Every long poll is renewed within this time.
const RENEWAL: Duration = Duration::from_secs(11);

/// Three of four clients wait out a long grace on one server. The last has yet to join, or has
/// stopped before its upload.
async fn waiting(scenario: Scenario, is_for_an_upload: bool) -> Arc<Network> {
    let (mut scenario, last) = (Scenario { min_clients: 3, ..scenario }, ClientId::at(3));
    scenario.fates.ids().for_each(|client| scenario.fates[client].grace = 100 * SECOND);
    scenario.fates[last].crash = Some(("/shards/", 0));
    let network = Network::new(scenario);
    network.begin();
    // These tests choose for themselves which polls are lost.
    network.glitches.lock().breaks_audibly = true;
    for client in ClientId::first(3 + usize::from(is_for_an_upload)) {
        tokio::spawn(Process::new(&network, client, Actor::Contributor(Life::First)).run(ROUND));
    }
    sleep(SECOND).await;
    network
}

fn on_one_server() -> Scenario {
    Scenario::trusting_none(0, 1, 0, 4)
}

/// Returns when every client's open poll is one that was lost.
async fn lose_polls(network: &Network) {
    network.glitches.lock().swallows_polls = true;
    sleep(RENEWAL).await;
    network.glitches.lock().swallows_polls = false;
}

/// The last client makes the round again before the others can find it missing.
async fn lose_and_make_again(network: &Arc<Network>) {
    let server = ServerId::at(0);
    network.servers[server].lose_disk();
    let links = Process::new(network, ClientId::at(3), Actor::Resumed).client().links;
    links.send(server, &Call::create(&network.setup)).await.unwrap();
}

/// The joins in the main round, long before a lost poll would be repeated.
async fn joins_soon_after(network: &Network) -> usize {
    sleep(2 * SECOND).await;
    let (disk, setup) = (network.servers[ServerId::at(0)].disk(), &network.setup);
    disk.records(setup.id, Kind::Join, &setup.spec.clients).await.unwrap().len()
}

#[test]
fn a_loss_is_found_before_the_first_poll_has_returned() {
    in_virtual_time(async {
        let network = waiting(on_one_server(), false).await;
        lose_and_make_again(&network).await;
        assert_eq!(joins_soon_after(&network).await, 3);
    });
}

#[test]
fn a_client_whose_shard_is_gone_finds_that_its_join_is_too() {
    in_virtual_time(async {
        let network = waiting(on_one_server(), true).await;
        lose_polls(&network).await;
        lose_and_make_again(&network).await;
        assert_eq!(joins_soon_after(&network).await, 3);
    });
}

#[test]
fn a_lost_poll_hides_no_later_loss() {
    in_virtual_time(async {
        let network = waiting(on_one_server(), false).await;
        lose_polls(&network).await;
        network.servers[ServerId::at(0)].lose_disk();
        assert_eq!(joins_soon_after(&network).await, 3);
        lose_and_make_again(&network).await;
        assert_eq!(joins_soon_after(&network).await, 3);
    });
}

#[test]
fn a_lost_poll_is_not_waited_for_again_after_a_refusal() {
    in_virtual_time(async {
        let network = waiting(on_one_server(), false).await;
        lose_polls(&network).await;
        lose_and_make_again(&network).await;
        network.glitches.lock().once = Some((Glitch::StaleRoster, "/notices", 0));
        sleep(RENEWAL).await;
        assert_eq!(joins_soon_after(&network).await, 3);
    });
}

#[test]
fn a_loss_found_in_the_range_round_holds_for_the_main_round() {
    in_virtual_time(async {
        let network = waiting(on_one_server().measured(), true).await;
        lose_polls(&network).await;
        network.servers[ServerId::at(0)].lose_disk();
        assert_eq!(joins_soon_after(&network).await, 3);
    });
}

/// The first client's poll is lost, so the others pass on its notice long before its join is back.
#[test]
fn a_client_that_comes_during_a_restart_waits_for_lost_joins() {
    in_virtual_time(async {
        let (network, first) = (Network::new(on_one_server()), Actor::Contributor(Life::First));
        let call =
            |client| tokio::spawn(Process::new(&network, ClientId::at(client), first).run(ROUND));
        network.begin();
        network.glitches.lock().swallows_polls = true;
        call(0);
        sleep(SECOND).await;
        network.glitches.lock().swallows_polls = false;
        (1..3).for_each(|client| drop(call(client)));
        sleep(SECOND).await;
        network.servers[ServerId::at(0)].lose_disk();
        network.servers[ServerId::at(0)].crash(SECOND / 5);
        call(3).await.unwrap().unwrap().result.unwrap();
    });
}

#[test]
fn a_client_that_is_held_up_sends_its_shard_again() {
    in_virtual_time(async {
        let network = waiting(Scenario::trusting_none(0, 4, 1, 4), true).await;
        network.dead.lock()[ClientId::at(0)] = ServerId::first(2).collect();
        sleep(SECOND).await;
        let disk = network.servers[ServerId::at(3)].disk();
        disk.lose_shards();
        sleep(2 * SECOND).await;
        assert_eq!(disk.shards().whole(network.setup.id).await.unwrap().len(), 3);
    });
}

/// Two of three servers have lost the shards, and one of the reader's requests for a report is lost.
#[test]
fn a_lost_request_does_not_hide_the_last_holder_of_a_shard() {
    for before in 0..3 {
        in_virtual_time(async {
            let network = Network::new(Scenario::trusting_none(0, 3, 1, 2));
            cast::play(&network).await;
            for server in ServerId::first(2) {
                network.servers[server].disk().lose_shards();
            }
            network.glitches.lock().once = Some((Glitch::Swallowed, "/report", before));
            let reader = Process::new(&network, ClientId::at(0), Actor::Reader);
            reader.run(ROUND).await.unwrap().result.unwrap();
        });
    }
}
