//! A client that is killed or times out, and what its journal then allows.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;
use veilsum_protocol::numbers::scale::Operation;
use veilsum_protocol::params::index::{ClientId, Index, ServerId};
use veilsum_protocol::params::version::Protocol;
use veilsum_protocol::secagg::ledger::Ledger;

use super::batches::Batches;
use super::inputs::Life;
use super::network::{Actor, Network};
use super::process::{Attempt, Process};
use super::verdict::{judge, secrecy};
use super::{ROUND, Run, Scenario, cast, count_events, in_virtual_time, play};
use crate::{Error, Outcome, Scheme};

const SECOND: Duration = Duration::from_secs(1);

fn victim() -> ClientId {
    ClientId::at(0)
}

/// Both protocols with and without dropouts, and with a range round. The last two have no batches.
fn variety(kind: u64) -> Scenario {
    let scenario = match kind / 2 {
        0 => Scenario::healthy(kind, Scheme::new(2, 0, 1, 1).unwrap(), 3),
        1 => Scenario::trusting_none(kind, 3, 1, 3),
        _ => Scenario::trusting_none(kind, 1, 0, 3).measured(),
    };
    let length = if scenario.is_measured() { scenario.length } else { 12 };
    let batches = if kind < 6 { Batches::Everywhere } else { Batches::Nowhere };
    Scenario {
        min_clients: 2 + kind as usize % 2,
        length,
        batches,
        timeout: 60 * SECOND,
        ..scenario
    }
}

/// The run in which the victim dies instead of sending its `nth` request, if it has that many.
fn killed(kind: u64, nth: usize, back_as: Actor) -> Option<Run> {
    let mut scenario = variety(kind);
    scenario.fates[victim()].crash = Some(("", nth));
    scenario.fates[victim()].restart = Some((SECOND, back_as));
    Some(play(scenario)).filter(|run| run.attempts[0].actor == back_as)
}

fn contributors(attempt: &Attempt) -> Result<usize, String> {
    attempt.result.as_ref().map(|outcome| outcome.contributors.len()).map_err(Error::to_string)
}

fn journal(network: &Arc<Network>) -> PathBuf {
    let client = Process::new(network, victim(), Actor::Resumed).client();
    client.journal_path(network.setup.name).unwrap()
}

fn requests_of(network: &Network, actor: Actor) -> usize {
    network.sent.lock().iter().filter(|s| (s.client, s.actor) == (victim(), actor)).count()
}

/// Plays until the victim has died at `step` and the others wait or go on, and then runs `then`.
fn after_a_crash<T>(
    mut scenario: Scenario,
    step: (&'static str, usize),
    then: impl AsyncFnOnce(&Arc<Network>) -> T,
) -> (T, Vec<Attempt>) {
    scenario.fates[victim()].crash = Some(step);
    in_virtual_time(async {
        let network = Network::new(scenario);
        let later = async {
            sleep(SECOND).await;
            then(&network).await
        };
        tokio::join!(later, cast::play(&network))
    })
}

async fn run_as(network: &Arc<Network>, actor: Actor) -> Result<Outcome, Error> {
    Process::new(network, victim(), actor).run(ROUND).await.unwrap().result
}

#[test]
fn a_client_killed_at_any_request_makes_the_same_call_again_and_is_in_the_sum() {
    let kills = count_events(0..8, |kind| {
        let runs = (0..).map_while(|nth| killed(kind, nth, Actor::Resumed));
        let check = |run: Run| {
            judge(&run)?;
            let counts: Vec<_> = run.attempts.iter().map(contributors).collect();
            let is_whole = counts == [Ok(3), Ok(3), Ok(3)];
            is_whole.then_some(kind).ok_or(format!("{counts:?}\n{:?}", run.network.scenario))
        };
        runs.map(check).collect()
    });
    assert!(kills.len() == 8 && kills.values().all(|&count| count > 12), "{kills:?}");
}

/// The verdict checks that no two uploads differ, and that the sum has one of the two inputs.
#[test]
fn with_another_input_it_takes_part_afresh_or_fetch_finishes_its_part() {
    let endings = count_events(0..6, |kind| {
        let back_as = Actor::Contributor(Life::Restarted);
        let check = |run: Run| {
            judge(&run)?;
            let last = run.attempts.iter().rfind(|attempt| attempt.client == victim()).unwrap();
            let needs_all = run.network.scenario.min_clients == 3;
            match (last.actor, &last.result) {
                (Actor::Finisher, Err(Error::UnfinishedUpload)) => Ok("cut short"),
                (Actor::Finisher, Ok(outcome)) if outcome.contributed => Ok("finished"),
                (Actor::Finisher, Ok(_)) if !needs_all => Ok("dropped"),
                (_, Ok(outcome)) if outcome.contributors.len() == 3 => Ok("afresh"),
                (_, result) => Err(format!("{result:?}\n{:?}", run.network.scenario)),
            }
        };
        (0..).step_by(3).map_while(|nth| killed(kind, nth, back_as)).map(check).collect()
    });
    assert_eq!(endings.len(), 4, "{endings:?}");
}

#[test]
fn fetch_gives_the_shares_that_the_round_cannot_do_without() {
    for kind in [0, 2] {
        let mut scenario = variety(kind);
        scenario.fates[ClientId::at(2)].start = None;
        scenario.fates.ids().for_each(|client| scenario.fates[client].grace = Duration::ZERO);
        let finish = async |network: &Arc<Network>| run_as(network, Actor::Finisher).await;
        let (fetched, others) = after_a_crash(scenario, ("\"uploaded\"", 0), finish);
        assert_eq!(fetched.unwrap().value["x"].to_f64()[..3], [100.0, 100.0, 0.0]);
        assert_eq!(contributors(&others[0]), Ok(2));
    }
}

#[test]
fn clients_that_time_out_while_waiting_come_back_and_finish() {
    for kind in [1, 3, 5] {
        in_virtual_time(async {
            let mut scenario = variety(kind);
            scenario.fates[victim()].start = None;
            let network = Network::new(scenario);
            for attempt in cast::play(&network).await {
                let message = attempt.result.unwrap_err().to_string();
                assert!(message.contains("The same call again") && !message.contains("fetch"));
            }
            let again = |client| Process::new(&network, client, Actor::Resumed).run(ROUND);
            for attempt in join_all(ClientId::first(3).map(again)).await {
                assert_eq!(contributors(&attempt.unwrap()), Ok(3));
            }
        });
    }
}

#[test]
fn another_weight_or_spec_is_refused_before_anything_is_sent_and_the_first_call_still_works() {
    for kind in [1, 3, 5] {
        let scenario = Scenario { operation: Operation::WeightedMean, ..variety(kind) };
        let retry = async |network: &Arc<Network>| {
            let (scenario, actor) = (&network.scenario, Actor::Contributor(Life::Restarted));
            let client = Process::new(network, victim(), actor).client();
            let usual = scenario.options().weight(scenario.weight(victim()));
            for (options, words) in
                [(usual.clone().weight(2.0), "or weight"), (usual.min_clients(2), "or options")]
            {
                let input = scenario.input(victim(), Life::First);
                let error = client.mean(ROUND, input, &options).await.unwrap_err().to_string();
                assert!(error.contains(words), "{error}");
            }
            assert_eq!(requests_of(network, actor), 0);
            run_as(network, Actor::Resumed).await
        };
        assert!(after_a_crash(scenario, ("/shards/", 1), retry).0.unwrap().contributed);
    }
}

/// A second copy of the victim comes with another input while the first waits for its peer.
/// `state_dir` is given the first copy's journal, and returns the second copy's state folder.
fn two_copies(
    protocol: Protocol,
    state_dir: impl Fn(&Path) -> PathBuf,
) -> (Result<Outcome, Error>, Run) {
    let mut scenario = Scenario { protocol, timeout: 30 * SECOND, ..Scenario::on_six(0, 2) };
    scenario.fates[ClientId::at(1)].start = Some(5 * SECOND);
    in_virtual_time(async {
        let network = Network::new(scenario);
        let copy = async {
            sleep(SECOND).await;
            let (scenario, life) = (&network.scenario, Life::Restarted);
            let client = Process::new(&network, victim(), Actor::Contributor(life)).client();
            let client = client.with_state_dir(state_dir(&journal(&network)));
            client.sum(ROUND, scenario.input(victim(), life), &scenario.options()).await
        };
        let (copy, attempts) = tokio::join!(copy, cast::play(&network));
        (copy, Run::of(network, attempts))
    })
}

#[test]
fn the_lock_turns_a_second_copy_away_before_it_sends_anything() {
    for protocol in [Protocol::One, Protocol::Two] {
        let (copy, run) =
            two_copies(protocol, |journal| journal.ancestors().nth(2).unwrap().into());
        assert!(matches!(copy, Err(Error::AlreadyRunning { .. })));
        assert_eq!(requests_of(&run.network, Actor::Contributor(Life::Restarted)), 0);
        assert!(judge(&run).is_ok() && run.attempts.iter().all(|attempt| attempt.result.is_ok()));
    }
}

/// The second copy is on a node that has its own locks and a cached copy of the journal.
#[cfg(unix)]
#[test]
fn only_the_claims_keep_two_copies_from_uploading_under_one_mask() {
    for protocol in [Protocol::One, Protocol::Two] {
        let race = |shares_claims: bool| {
            let node = super::state_dir();
            two_copies(protocol, |journal| {
                let cached = node.path().join("simulation");
                std::fs::create_dir(&cached).unwrap();
                std::fs::copy(journal, cached.join(journal.file_name().unwrap())).unwrap();
                if shares_claims {
                    let claims = |folder: &Path| folder.with_extension("claims");
                    let shared = claims(journal.parent().unwrap());
                    std::fs::create_dir(&shared).unwrap();
                    std::os::unix::fs::symlink(shared, claims(&cached)).unwrap();
                }
                node.path().into()
            })
        };
        let (copy, run) = race(true);
        assert_eq!(secrecy::one_upload_for_each_mask(&run), Ok(()));
        let [first, peer] = [0, 1].map(|n| &run.attempts[n].result);
        let (refused, counted) = if copy.is_ok() { (first, &copy) } else { (&copy, first) };
        assert!(refused.as_ref().unwrap_err().to_string().contains("an upload of another input"));
        assert_eq!(counted.as_ref().unwrap().value, peer.as_ref().unwrap().value);
        assert!(secrecy::one_upload_for_each_mask(&race(false).1).is_err());
    }
}

#[test]
fn a_torn_journal_stops_every_upload_and_leaves_fetch() {
    let damage = async |network: &Arc<Network>| {
        let path = journal(network);
        let whole = std::fs::read(&path).unwrap();
        // The part that a torn write could leave out is the entry of the input.
        let without_entries = [&whole[..100], &[0; 160], &whole[260..]].concat();
        for bytes in [&whole[..100], &without_entries, &[&whole[..], b"\n"].concat(), &[0; 512]] {
            std::fs::write(&path, bytes).unwrap();
            let refusal = run_as(network, Actor::Resumed).await;
            assert!(matches!(refusal, Err(Error::DamagedJournal { .. })), "{refusal:?}");
            assert_eq!(std::fs::read(&path).unwrap(), bytes);
        }
        assert_eq!(requests_of(network, Actor::Resumed), 0);
        run_as(network, Actor::Finisher).await
    };
    let fetched = after_a_crash(variety(2), ("/shards/", 1), damage).0.unwrap();
    assert_eq!(fetched.value["x"].to_f64()[..3], [0.0, 100.0, 100.0]);
}

#[test]
fn success_or_expiry_wipes_the_secrets_and_leaves_the_name_used() {
    for expires in [false, true] {
        let end = async |network: &Arc<Network>| {
            let is_wiped =
                || std::fs::read(journal(network)).unwrap() == *Ledger::finished().to_bytes();
            assert!(!is_wiped());
            for server in network.servers.values().filter(|_| expires) {
                server.expire(network.setup.id).await;
                server.crash(Duration::ZERO);
            }
            let result = run_as(network, Actor::Resumed).await;
            assert_eq!(matches!(result, Err(Error::Expired { .. })), expires);
            assert!(is_wiped());
            run_as(network, Actor::Resumed).await.unwrap_err().to_string()
        };
        let (refusal, _) = after_a_crash(variety(3), ("/shards/", 1), end);
        assert!(refusal.contains("which shows that the round has ended"), "{refusal}");
    }
}

/// One server's refusal and another's expiry end the round before the third server has answered.
#[test]
fn a_client_without_its_journal_is_told_of_its_earlier_join_beside_an_expiry() {
    let lag = |server, _: &str| if server == 2 { SECOND / 10 } else { Duration::ZERO };
    let scenario = Scenario { keeps_journals: false, lag, ..variety(3) };
    let (again, _) = after_a_crash(scenario, ("/shards/", 0), async |network| {
        assert!(network.servers[ServerId::at(0)].expire(network.setup.id).await);
        Process::new(network, victim(), Actor::Resumed).run(ROUND).await.unwrap()
    });
    let error = again.result.unwrap_err();
    assert!(matches!(&error, Error::AlreadyJoined { server } if server == "server-2"), "{error}");
}
