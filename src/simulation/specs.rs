//! In protocol 2 a wrong spec costs only its sender.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use veilsum_protocol::params::index::{ClientId, Index};

use super::inputs::Life;
use super::lies::{DRAWN, Liar};
use super::network::{Actor, Network};
use super::process::Process;
use super::{ROUND, Scenario, in_virtual_time};
use crate::{Client, Error, Outcome, Tensor, Tensors};

const SECOND: Duration = Duration::from_secs(1);

struct Hall {
    network: Arc<Network>,
    warnings: Arc<Mutex<Vec<(usize, String)>>>,
}

impl Hall {
    fn new(scenario: Scenario) -> Self {
        let network = Network::new(Scenario { timeout: 60 * SECOND, latency: 20, ..scenario });
        network.begin();
        Self { network, warnings: Arc::default() }
    }

    fn of(cohort: usize, min_clients: usize) -> Self {
        Self::new(Scenario { min_clients, ..Scenario::trusting_none(0, 4, 1, cohort) })
    }

    fn client(&self, client: usize) -> Client {
        Process::new(&self.network, ClientId::at(client), Actor::Resumed).client()
    }

    /// After `delay` seconds, takes part with a spec that has this `bound`.
    async fn sum(&self, client: usize, bound: f64, delay: u32) -> Result<Outcome, Error> {
        sleep(delay * SECOND).await;
        let (scenario, warnings) = (&self.network.scenario, self.warnings.clone());
        let options = (scenario.options().bound(bound))
            .on_warning(move |text, _| warnings.lock().push((client, text.to_owned())));
        let input = scenario.input(ClientId::at(client), Life::First);
        self.client(client).sum(ROUND, input, &options).await
    }

    async fn fetch(&self, client: usize) -> Result<Outcome, Error> {
        self.client(client).fetch(ROUND, &self.network.scenario.options()).await
    }
}

fn contributors(result: Result<Outcome, Error>) -> usize {
    result.unwrap().contributors.len()
}

#[test]
fn the_first_to_arrive_fails_alone_whatever_one_server_says() {
    let liars = DRAWN.into_iter().map(|lie| vec![Liar::always(0, lie)]).chain([Vec::new()]);
    for (seed, liars) in (0..).zip(liars) {
        in_virtual_time(async {
            let scenario = Scenario::trusting_none(seed, 4, 1, 5);
            let hall = Hall::new(Scenario { min_clients: 4, liars, ..scenario });
            let odd = async { (hall.sum(0, 2000.0, 0).await, hall.network.elapsed()) };
            let others = join_all((1..5).map(|client| hall.sum(client, 1000.0, 3)));
            let early_reader = async {
                sleep(SECOND).await;
                hall.fetch(0).await
            };
            let ((odd, when), others, read) = tokio::join!(odd, others, early_reader);
            let message = odd.unwrap_err().to_string();
            assert!(
                message.contains(r#"bound is "1000" in theirs but "2000" in yours"#),
                "{message}"
            );
            assert!(when < 6 * SECOND, "{when:?}");
            assert!(others.into_iter().chain([read]).all(|result| contributors(result) == 4));
            for client in 1..5 {
                let warnings = hall.warnings.lock();
                let is_told = |(hearer, text): &&(usize, String)| {
                    *hearer == client && text.starts_with("client-1 declared another spec: details")
                };
                assert_eq!(warnings.iter().filter(is_told).count(), 1);
            }
        });
    }
}

#[test]
fn an_odd_client_corrects_itself_under_the_same_name_with_or_without_its_journal() {
    for keeps_journal in [true, false] {
        in_virtual_time(async {
            let hall = Hall::of(3, 3);
            let corrected = async {
                assert!(matches!(hall.sum(0, 2000.0, 0).await, Err(Error::OtherSpec { .. })));
                let path = hall.client(0).journal_path(hall.network.setup.name).unwrap();
                if !keeps_journal {
                    std::fs::remove_file(path).unwrap();
                }
                hall.sum(0, 1000.0, 5).await
            };
            let results = tokio::join!(corrected, hall.sum(1, 1000.0, 1), hall.sum(2, 1000.0, 1));
            assert_eq!(<[_; 3]>::from(results).map(contributors), [3; 3]);
            assert_eq!(contributors(hall.fetch(1).await), 3);
        });
    }
}

#[test]
fn an_even_split_stops_everyone_and_they_come_again_one_by_one() {
    in_virtual_time(async {
        let hall = Hall::of(4, 4);
        for _ in 0..2 {
            let started = hall.network.elapsed();
            let split = (0..4).map(|n| hall.sum(n, [1000.0, 2000.0][n % 2], 2 * n as u32));
            let results = join_all(split).await;
            assert!(results.iter().all(|result| matches!(result, Err(Error::OtherSpec { .. }))));
            let took = hall.network.elapsed() - started;
            assert!(6 * SECOND < took && took < 8 * SECOND, "{took:?}");
        }
        let results = join_all((0..4).map(|n| hall.sum(n, 1000.0, 2 * n as u32))).await;
        assert!(results.into_iter().all(|result| contributors(result) == 4));
    });
}

#[test]
fn two_that_each_move_to_the_others_spec_can_still_agree() {
    in_virtual_time(async {
        let hall = Hall::of(2, 2);
        for [a, b] in [[1000.0, 2000.0], [2000.0, 1000.0]] {
            let results = join_all([hall.sum(0, a, 0), hall.sum(1, b, 5)]).await;
            assert!(results.iter().all(|result| matches!(result, Err(Error::OtherSpec { .. }))));
        }
        let results = join_all([hall.sum(0, 1000.0, 0), hall.sum(1, 1000.0, 5)]).await;
        assert!(results.into_iter().all(|result| contributors(result) == 2));
    });
}

#[test]
fn fetch_leaves_a_spec_that_it_uploaded_for_alone_if_another_has_the_sum() {
    in_virtual_time(async {
        let hall = Hall::of(5, 2);
        assert!(timeout(SECOND, hall.sum(3, 2000.0, 0)).await.is_err());
        assert!(matches!(hall.sum(4, 2000.0, 0).await, Err(Error::Timeout(_))));
        let results = join_all((0..3).map(|client| hall.sum(client, 1000.0, 0))).await;
        assert!(results.into_iter().chain([hall.fetch(4).await]).all(|r| contributors(r) == 3));
    });
}

#[test]
fn a_timeout_says_who_differs_and_how() {
    in_virtual_time(async {
        let hall = Hall::of(3, 3);
        let results =
            join_all((0..3).map(|n| hall.sum(n, if n == 2 { 2000.0 } else { 1000.0 }, 0)));
        let message = results.await.swap_remove(0).unwrap_err().to_string();
        let expected = "Missing clients: client-3. client-3 declared another spec: details.bound";
        assert!(message.contains(expected), "{message}");
    });
}

#[test]
fn fetch_picks_neither_of_two_specs_that_finished() {
    in_virtual_time(async {
        let hall = Hall::of(5, 2);
        let results = join_all((0..4).map(|n| hall.sum(n, [1000.0, 2000.0][n % 2], 0))).await;
        assert!(results.into_iter().all(|result| contributors(result) == 2));
        let message = hall.fetch(4).await.unwrap_err().to_string();
        assert!(
            message.contains("two specs") && message.contains("client-2, client-4"),
            "{message}"
        );
    });
}

#[test]
fn labels_and_files_are_compared_and_labels_come_back_as_they_went_in() {
    let folder = tempfile::tempdir().unwrap();
    let tensor = |values: &[f32]| Tensor::from_f32(vec![values.len()], values).unwrap();
    let model = |w, classes| {
        Tensors::from([("w".into(), tensor(&[w])), ("classes".into(), tensor(classes))])
    };
    in_virtual_time(async {
        let hall = Hall::of(3, 3);
        let sum = async |client: usize, classes, text: &str| {
            let file = folder.path().join(client.to_string()).join("units.txt");
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(&file, text).unwrap();
            let options = hall.network.scenario.options().same(["class*"]).same_file(file);
            hall.client(client).sum(ROUND, model(1.0, classes), &options).await
        };
        let odd = async {
            for (classes, text, cause) in [
                (&[7.0, 3.0], "kg\n", r#"what "class*" matches is not the same"#),
                (&[3.0, 7.0], "g\n", r#"the file "units.txt" is not the same"#),
            ] {
                let message = sum(0, classes, text).await.unwrap_err().to_string();
                assert!(message.contains(cause), "{message}");
            }
            sum(0, &[3.0, 7.0], "kg\r\n").await
        };
        let results = tokio::join!(odd, sum(1, &[3.0, 7.0], "kg\n"), sum(2, &[3.0, 7.0], "kg\n"));
        assert!(
            <[_; 3]>::from(results)
                .into_iter()
                .all(|r| r.unwrap().value == model(3.0, &[3.0, 7.0]))
        );
    });
}
