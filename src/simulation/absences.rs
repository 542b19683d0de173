//! Clients that refuse their input or decline, and servers that forge, withhold and replay that.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use tokio::time::{sleep, timeout};
use veilsum_protocol::params::index::{ClientId, Index};

use super::inputs::Life;
use super::lies::{Liar, Lie};
use super::network::{Actor, Network};
use super::process::Process;
use super::scenario::up_to;
use super::{ROUND, Scenario, count_events, in_virtual_time, seeds};
use crate::{Client, Error, Options, Outcome, Tensor};

const SECOND: Duration = Duration::from_secs(1);
const GRACE: Duration = Duration::from_secs(30);
const COHORT: usize = 5;
const LIES: [Lie; 3] = [Lie::ForgesAbsences, Lie::WithholdsAbsences, Lie::ReplaysAbsences];

struct Hall {
    network: Arc<Network>,
    warnings: Arc<Mutex<Vec<String>>>,
}

impl Hall {
    fn new(scenario: Scenario) -> Self {
        let network = Network::new(Scenario { timeout: 200 * SECOND, latency: 20, ..scenario });
        network.begin();
        Self { network, warnings: Arc::default() }
    }

    /// Four servers, of which `liars` tell `lie`.
    fn of(min_clients: usize, liars: usize, lie: Lie) -> Self {
        let liars = (0..liars).map(|server| Liar::always(server, lie)).collect();
        Self::new(Scenario { min_clients, liars, ..Scenario::trusting_none(0, 4, 1, COHORT) })
    }

    fn client(&self, client: usize) -> Client {
        Process::new(&self.network, ClientId::at(client), Actor::Resumed).client()
    }

    fn options(&self) -> Options {
        let warnings = self.warnings.clone();
        let options = self.network.scenario.options().grace(GRACE);
        options.on_warning(move |text, _| warnings.lock().push(text.to_owned()))
    }

    async fn sum(&self, client: usize) -> Result<Outcome, Error> {
        let input = self.network.scenario.input(ClientId::at(client), Life::First);
        self.client(client).sum(ROUND, input, &self.options()).await
    }

    async fn sums(&self, clients: impl IntoIterator<Item = usize>) -> Vec<Result<Outcome, Error>> {
        join_all(clients.into_iter().map(|client| self.sum(client))).await
    }

    async fn refuse(&self, client: usize) {
        let input = [("x".to_owned(), Tensor::from_f32(vec![1], &[f32::NAN]).unwrap())].into();
        let result = self.client(client).sum(ROUND, input, &self.options()).await;
        assert!(matches!(result, Err(Error::Input(_))));
    }

    async fn decline(&self, client: usize) {
        assert!(self.client(client).decline(ROUND, "no data", &self.options()).await.unwrap());
    }

    fn warnings_with(&self, words: &str) -> usize {
        self.warnings.lock().iter().filter(|text| text.contains(words)).count()
    }

    fn has_uploaded(&self, client: usize) -> bool {
        let sent = self.network.sent.lock();
        sent.iter().any(|s| s.client.position() == client && s.path.contains("/shards/"))
    }

    /// The number of contributors, once the result is found to be their sum.
    fn contributors(&self, outcome: &Outcome) -> usize {
        let position = |name: &String| self.network.setup.position(name).unwrap();
        let inputs: Vec<_> = (outcome.contributors.iter().map(position))
            .map(|client| self.network.scenario.values(client, Life::First))
            .collect();
        for (at, found) in outcome.value["x"].to_f64().into_iter().enumerate() {
            let sum: f64 = inputs.iter().map(|input| input[at]).sum();
            assert!((found - sum).abs() <= outcome.max_error + 1e-9);
        }
        inputs.len()
    }

    fn all_finish_with(&self, contributors: usize, results: Vec<Result<Outcome, Error>>) {
        assert!(results.into_iter().all(|r| self.contributors(&r.unwrap()) == contributors));
    }
}

fn decliners(result: &Result<Outcome, Error>) -> Vec<&str> {
    let Err(Error::Declined { clients, .. }) = result else { return Vec::new() };
    clients.iter().map(|(name, _)| &name[..]).collect()
}

#[test]
fn a_decline_costs_no_grace_or_ends_the_round_at_once_whatever_one_server_says() {
    for (min_clients, lie) in [4, 5].into_iter().flat_map(|t| LIES.map(|lie| (t, lie))) {
        for delay in [0, 7] {
            in_virtual_time(async {
                let hall = Hall::of(min_clients, 1, lie);
                let decline = async {
                    sleep(delay * SECOND).await;
                    hall.decline(4).await;
                };
                let (results, ()) = tokio::join!(hall.sums(0..4), decline);
                assert!(hall.network.elapsed() < (delay + 2) * SECOND);
                assert_eq!(hall.warnings_with("client-5 has declined the round (\"no data\")"), 4);
                if min_clients == 4 {
                    return hall.all_finish_with(4, results);
                }
                assert!(results.iter().all(|result| decliners(result) == ["client-5"]));
                assert!((0..4).all(|client| !hall.has_uploaded(client)));
                hall.all_finish_with(5, hall.sums(0..5).await);
            });
        }
    }
}

#[test]
fn a_refusal_is_logged_and_named_in_a_timeout_but_the_others_keep_waiting() {
    in_virtual_time(async {
        let hall = Hall::of(5, 0, Lie::WithholdsAbsences);
        hall.refuse(4).await;
        for result in hall.sums(0..4).await {
            let message = result.unwrap_err().to_string();
            assert!(message.contains("client-5. client-5 has refused its own input"), "{message}");
        }
        assert_eq!(hall.warnings_with("client-5 has refused"), 4);
        hall.all_finish_with(5, hall.sums(0..5).await);
    });
}

#[test]
fn no_number_of_servers_can_forge_a_notice_or_move_one_to_another_name() {
    for lie in [Lie::ForgesAbsences, Lie::ReplaysAbsences] {
        in_virtual_time(async {
            let hall = Hall::of(5, 4, lie);
            hall.client(4).decline("another name", "", &hall.options()).await.unwrap();
            let late = async {
                sleep(9 * SECOND).await;
                hall.sum(4).await
            };
            let (mut results, last) = tokio::join!(hall.sums(0..4), late);
            results.push(last);
            hall.all_finish_with(5, results);
            assert_eq!(hall.warnings_with("declined"), 0);
        });
    }
}

/// The decline is genuine, but the honest servers have dropped it or have its sender's return.
#[test]
fn it_takes_more_than_s_servers_to_replay_a_decline() {
    for (liars, is_believed) in [(1, false), (4, true)] {
        in_virtual_time(async {
            let hall = Hall::of(5, liars, Lie::ReplaysAbsences);
            hall.decline(4).await;
            let others = async {
                sleep(3 * SECOND).await;
                let early = hall.sums(0..3);
                let late = async {
                    sleep(5 * SECOND).await;
                    hall.sum(3).await
                };
                tokio::join!(early, late).0
            };
            let (_, results) = tokio::join!(hall.sum(4), others);
            assert!(results.iter().all(|result| decliners(result).is_empty() != is_believed));
        });
    }
    in_virtual_time(async {
        let hall = Hall::of(5, 1, Lie::ReplaysAbsences);
        hall.decline(4).await;
        for server in hall.network.servers.values() {
            crate::server::store::Store::expire_absences(&*server.disk(), u64::MAX).await.unwrap();
        }
        assert!(hall.sums(0..4).await.iter().all(|r| matches!(r, Err(Error::Timeout(_)))));
    });
}

/// The others' joins are still at the servers, and they are a majority.
#[test]
fn a_client_that_comes_back_after_a_decline_uploads_nothing_for_those_that_have_stopped() {
    for early in [vec![4], vec![0, 4]] {
        in_virtual_time(async {
            let hall = Hall::of(5, 0, Lie::WithholdsAbsences);
            hall.decline(4).await;
            assert!(hall.sums(0..4).await.iter().all(|result| !decliners(result).is_empty()));
            for result in hall.sums(early).await {
                assert!(result.unwrap_err().to_string().contains("Have them call again"));
            }
            assert!((0..COHORT).all(|client| !hall.has_uploaded(client)));
            hall.all_finish_with(5, hall.sums(0..COHORT).await);
        });
    }
}

#[test]
fn a_client_that_joined_and_then_declined_costs_no_grace_at_the_upload() {
    in_virtual_time(async {
        let hall = Hall::of(4, 0, Lie::WithholdsAbsences);
        assert!(timeout(SECOND, hall.sum(4)).await.is_err());
        hall.decline(4).await;
        let results = hall.sums(0..4).await;
        assert!(hall.network.elapsed() < 4 * SECOND);
        hall.all_finish_with(4, results);
    });
}

#[test]
fn the_join_that_a_decliner_left_behind_draws_no_upload_from_the_last_to_come() {
    in_virtual_time(async {
        // The joins come sooner than the notices.
        let lag = |_, path: &str| SECOND / 2 * u32::from(path.ends_with("/absences"));
        let hall = Hall::new(Scenario { lag, ..Scenario::trusting_none(0, 4, 1, COHORT) });
        assert!(timeout(SECOND, hall.sum(4)).await.is_err());
        hall.decline(4).await;
        for client in 0..4 {
            assert!(
                decliners(&hall.sum(client).await) == ["client-5"] && !hall.has_uploaded(client)
            );
        }
    });
}

#[test]
fn a_client_that_has_lost_its_journal_still_cancels_its_decline() {
    in_virtual_time(async {
        let hall = Hall::of(5, 0, Lie::WithholdsAbsences);
        hall.decline(4).await;
        std::fs::remove_file(hall.client(4).journal_path(hall.network.setup.name).unwrap())
            .unwrap();
        let others = async {
            sleep(SECOND).await;
            hall.sums(0..4).await
        };
        let (own, mut results) = tokio::join!(hall.sum(4), others);
        results.push(own);
        hall.all_finish_with(5, results);
    });
}

#[test]
fn with_differential_privacy_a_rejected_input_posts_nothing() {
    in_virtual_time(async {
        let hall = Hall::new(Scenario::trusting_none(0, 4, 1, COHORT).private());
        hall.refuse(4).await;
        assert!(hall.network.sent.lock().is_empty());
    });
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    StoppedForADecline,
    CameBackAfterADecline,
    CameBackAfterARefusal,
    FinishedWithoutADecliner,
}

/// Each client may refuse, decline, or both before it comes, and one that stops comes again.
async fn simulate(seed: u64) -> Result<Vec<Event>, String> {
    let rng = &mut StdRng::seed_from_u64(seed);
    let [servers, stragglers] = *[[1, 0], [4, 1], [4, 1], [6, 1], [7, 2]].choose(rng).unwrap();
    let all_lie = rng.random_bool(0.2);
    let liars = (0..servers).sample(rng, if all_lie { servers } else { stragglers });
    let liars = liars.into_iter().map(|s| Liar::always(s, *LIES.choose(rng).unwrap())).collect();
    let (min_clients, storm) = (rng.random_range(3..=COHORT), up_to(rng, 9000));
    let fault_rate = *[0.0, 0.04].choose(rng).unwrap();
    let calm = Scenario::trusting_none(seed, servers, stragglers, COHORT);
    let scenario = Scenario { min_clients, liars, storm, fault_rate, ..calm };
    let hall = &Hall::new(if rng.random_bool(0.1) { scenario.measured() } else { scenario });
    let stays_away = |client| client >= min_clients && seed.is_multiple_of(2);

    let live = async |client: usize, mut rng: StdRng| {
        let (refuses, declines) =
            (rng.random_bool(0.2), stays_away(client) || rng.random_bool(0.2));
        let mut results = Vec::new();
        sleep(up_to(&mut rng, 3000)).await;
        if refuses {
            hall.refuse(client).await;
        }
        if declines {
            // In a storm the notice may be lost.
            let _ = hall.client(client).decline(ROUND, "no data", &hall.options()).await;
        }
        while !stays_away(client) && results.last().is_none_or(|last| !decliners(last).is_empty()) {
            sleep(up_to(&mut rng, 6000)).await;
            results.push(hall.sum(client).await);
            assert!(decliners(results.last().unwrap()).is_empty() || !hall.has_uploaded(client));
            assert!(results.len() <= 3, "a decline stops a client once");
        }
        (refuses, declines, results)
    };
    let lives = join_all((0..COHORT).map(|client| live(client, StdRng::from_rng(rng)))).await;

    let mut events = Vec::new();
    for (client, (refuses, declines, results)) in lives.iter().enumerate() {
        let name = format!("client-{}", client + 1);
        let is_blamed =
            lives.iter().flat_map(|life| &life.2).any(|r| decliners(r).contains(&&*name));
        let is_named = |words| hall.warnings_with(&format!("{name} has {words}")) > 0;
        if !declines && (is_blamed || is_named("declined")) || !refuses && is_named("refused") {
            return Err(format!("{name} is named for a notice that it never signed"));
        }
        match results.last() {
            Some(Ok(outcome)) => {
                let is_short = hall.contributors(outcome) < COHORT && stays_away(COHORT - 1);
                events.extend(is_short.then_some(Event::FinishedWithoutADecliner));
                events.extend((results.len() > 1).then_some(Event::StoppedForADecline));
                events.extend(declines.then_some(Event::CameBackAfterADecline));
                events.extend(refuses.then_some(Event::CameBackAfterARefusal));
            }
            // Servers that all hide declarations can keep those that come again from uploading.
            Some(Err(Error::Timeout(_))) if all_lie => {}
            Some(Err(error)) => {
                return Err(format!("{name}: {error}\n{:?}", hall.network.scenario));
            }
            None => {}
        }
    }
    assert_eq!(hall.warnings_with("forged"), 0);
    Ok(events)
}

#[test]
fn in_every_seed_all_who_come_get_the_sum_and_nobody_is_falsely_named() {
    let seeds = seeds(80);
    let counts = count_events(seeds.clone(), |seed| in_virtual_time(simulate(seed)));
    assert!(seeds.count() < 80 || counts.len() == 4, "the seeds must reach every kind of event");
}
