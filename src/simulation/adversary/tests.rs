use std::collections::BTreeSet;

use rand::RngExt;
use rand::seq::IndexedRandom;
use veilsum_protocol::hooks::without;
use veilsum_protocol::params::collusion::least_min_clients;
use veilsum_protocol::params::version::{Defence, Protocol};

use super::knowledge::Knowledge;
use super::plot::{self, show};
use super::*;
use crate::Scheme;
use crate::simulation::{count_events, seeds};

const USUAL_SEEDS: u64 = 200;

/// What the seeds must come across.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    HonestResult,
    SumOpened,
    SumOpenedPastADropout,
    UploadsForTwoViews,
    TwoPairsConfirmed,
    UploadForAnOldJoin,
    Complained,
    ShardResent,
    SumOpenedWithoutAFramedClient,
    StoppedByItsOldJoin,
    StoppedByItsJournal,
}

fn on_one_server(cohort: usize, min_clients: usize) -> Scenario {
    Scenario { min_clients, ..Scenario::trusting_none(0, 1, 0, cohort) }
}

/// The sums that the adversary reads, as lists of clients.
fn sums(adversary: &Adversary) -> Vec<Vec<usize>> {
    let clients = |sum: Joins| sum.into_keys().map(ClientId::position).collect();
    Knowledge::gather(adversary).sums().into_iter().map(clients).collect()
}

fn attack(seed: u64) -> Result<Vec<Event>, String> {
    let rng = &mut StdRng::seed_from_u64(seed);
    let schemes = [
        Scheme::trusting_no_server(1, 0, 1),
        Scheme::trusting_no_server(3, 1, 1),
        Scheme::new(2, 0, 1, 1),
    ];
    let scheme = *schemes.map(Result::unwrap).choose(rng).unwrap();
    let cohort = rng.random_range(3..=7);
    let colluders = rng.random_range(0..=(cohort - 2).min(3));
    let least = least_min_clients(cohort, colluders).unwrap();
    let min_clients = if rng.random_bool(0.7) { least } else { rng.random_range(least..=cohort) };
    let (protocol, keeps_journals) = (Protocol::Two, rng.random());
    let scenario = Scenario {
        protocol,
        min_clients,
        keeps_journals,
        colluders: seed.is_multiple_of(2).then_some(colluders),
        misdeed: rng.random_bool(0.15).then_some((ClientId::at(cohort - 1), Misdeed::GarbledBoxes)),
        ..Scenario::healthy(seed, scheme, cohort)
    };
    let plot = plot::draw(rng, cohort, min_clients, cohort - colluders);
    let adversary = Adversary::new(scenario, colluders, plot).play();
    judge(&adversary)
        .map_err(|fault| format!("{fault}\n{:?}\n{:?}", adversary.scenario, adversary.plot))
}

fn judge(adversary: &Adversary) -> Result<Vec<Event>, String> {
    let (scenario, knowledge) = (&adversary.scenario, Knowledge::gather(adversary));
    // Without journals the earlier run's inputs are not safe, as a test below shows.
    let is_protected = |life: Life| scenario.keeps_journals || life == Life::First;
    if let Some(process) =
        knowledge.both_secrets().into_iter().find(|process| is_protected(process.1))
    {
        return Err(format!("both secrets of {process:?} are known"));
    }
    let mut sums = knowledge.sums();
    sums.retain(|sum| sum.values().any(|&life| is_protected(life)));
    if sums.len() > 1
        || sums.iter().any(|sum| sum.len() + adversary.colluders.len() < scenario.min_clients)
    {
        return Err(format!("the sums {sums:?} can be read"));
    }
    let results = adversary.results.lock();
    for (&process, outcome) in
        results.iter().filter_map(|(p, result)| Some((p, result.as_ref().ok()?)))
    {
        let mut summed = adversary.joins_of(process);
        summed
            .retain(|client, _| outcome.contributors.contains(&adversary.setup.names([client])[0]));
        let is_honest = |client| !adversary.colluders.contains(client);
        // A client that had uploaded nothing carries on with its join, so the round is the same.
        let join = |life| adversary.record((process.0, life), Kind::Join).map(|join| join.body);
        let is_restart = process.1 == Life::First
            && join(Life::Earlier) == join(Life::First)
            && adversary.record((process.0, Life::Earlier), Kind::Uploaded).is_none();
        let is_fresh = is_restart
            || summed.iter().all(|(client, &life)| life == process.1 || !is_honest(client));
        if outcome.value["x"].to_f64() != adversary.plain_sum(&summed)
            || outcome.contributed && !is_fresh
        {
            return Err(format!("{process:?} got a wrong or an old sum"));
        }
    }

    let fresh = || adversary.plot.keys().filter(|process| process.1 == Life::First);
    let bodies = |kind| -> BTreeSet<_> {
        fresh().filter_map(|&p| Some(adversary.record(p, kind)?.body)).collect()
    };
    let uploads_for_an_old_join = |&process: &Process| {
        adversary.record(process, Kind::Uploaded).is_some()
            && adversary.joins_of(process).values().any(|&life| life == Life::Earlier)
    };
    let stopped_by = |witness: &str| {
        results
            .values()
            .any(|r| matches!(r, Err(Error::AlreadyJoined { server }) if server.contains(witness)))
    };
    let lacks_a_member = |sum: &Joins| {
        let joins = adversary.joins_of(sum.clone().pop_first().unwrap());
        joins
            .keys()
            .any(|client| !sum.contains_key(client) && !adversary.colluders.contains(client))
    };
    let follows_a_frame = |sum: &Joins| {
        let showing = adversary.plot.get(&sum.clone().pop_first().unwrap());
        showing.is_some_and(|showing| !showing.framed.is_subset(&adversary.colluders))
    };
    let events = [
        (Event::HonestResult, results.values().any(Result::is_ok)),
        (Event::SumOpened, !sums.is_empty()),
        (Event::SumOpenedPastADropout, sums.iter().any(lacks_a_member)),
        (Event::UploadsForTwoViews, bodies(Kind::Uploaded).len() > 1),
        (Event::TwoPairsConfirmed, bodies(Kind::Confirmed).len() > 1),
        (Event::UploadForAnOldJoin, fresh().any(uploads_for_an_old_join)),
        (Event::Complained, !bodies(Kind::Complaint).is_empty()),
        (Event::ShardResent, !adversary.resent.lock().is_empty()),
        (Event::SumOpenedWithoutAFramedClient, sums.iter().any(follows_a_frame)),
        (Event::StoppedByItsOldJoin, stopped_by("server-")),
        (Event::StoppedByItsJournal, stopped_by("journal")),
    ];
    Ok(events.into_iter().filter_map(|(event, happened)| happened.then_some(event)).collect())
}

#[test]
fn every_seed_leaves_the_adversary_one_large_sum_at_most() {
    let seeds = seeds(USUAL_SEEDS);
    let counts = count_events(seeds.clone(), attack);
    if seeds.count() as u64 >= USUAL_SEEDS {
        assert_eq!(counts.len(), Event::StoppedByItsJournal as usize + 1, "{counts:?}");
    }
}

/// Pearson's statistic for the top and the bottom four bits. Uniform symbols exceed 60 once in
/// millions of tries.
fn unevenness(symbols: &[u64]) -> f64 {
    let statistic = |shift: u32| {
        let expected = symbols.len() as f64 / 16.0;
        let count =
            |bin| symbols.iter().filter(|&&symbol| symbol >> shift & 15 == bin).count() as f64;
        (0..16).map(|bin| (count(bin) - expected).powi(2) / expected).sum::<f64>()
    };
    statistic(0).max(statistic(57))
}

/// The servers follow the rules, pool everything, and are even handed the shares in the clear.
#[test]
fn with_zero_inputs_the_sum_of_all_shards_is_uniform_only_by_the_pad() {
    let everyone = [0, 1, 2, 3];
    for (servers, stragglers) in [(1, 0), (6, 1)] {
        for (min_clients, uploaded) in [(4, &everyone[..]), (3, &everyone[..]), (3, &everyone[..3])]
        {
            let servers_alone = || {
                let scenario = Scenario::trusting_none(0, servers, stragglers, 4);
                let scenario = Scenario { min_clients, length: 2000, is_blank: true, ..scenario };
                Adversary::new(scenario, 0, show(&everyone, Life::First, &everyone, uploaded))
            };
            let pooled = |adversary: Arc<Adversary>| {
                let adversary = adversary.play();
                let is_zero = |outcome: &Outcome| outcome.value["x"].to_f64() == [0.0; 2000];
                assert!(adversary.results.lock().values().all(|r| r.as_ref().is_ok_and(is_zero)));
                let joins = adversary.joins_of((ClientId::at(0), Life::First));
                let (summed, knowledge) = (
                    joins.clone().into_iter().take(uploaded.len()).collect(),
                    Knowledge::gather(&adversary),
                );
                knowledge.values(&summed, &knowledge.unmasks(&joins, &summed).unwrap())
            };
            assert!(unevenness(&pooled(servers_alone())) < 60.0);
            let adversary = servers_alone();
            assert_eq!(without(Defence::Pad, || pooled(adversary)), [0; 2000]);
        }
    }
}

#[test]
fn servers_see_no_share_only_because_shares_are_blinded() {
    let shares_in_sight = || {
        let everyone = [0, 1, 2];
        let adversary = Adversary::new(
            on_one_server(3, 2),
            0,
            show(&everyone, Life::First, &everyone, &[0, 1]),
        )
        .play();
        assert!(adversary.results.lock().values().all(Result::is_ok));
        let seen: Vec<u8> =
            adversary.records.lock().values().flat_map(|r| r.body.to_vec()).collect();
        let boxes = adversary
            .plot
            .keys()
            .flat_map(|&owner| ClientId::first(3).map(move |holder| (owner, holder)));
        let shares = boxes.flat_map(|(owner, holder)| {
            hooks::both_shares(&adversary.open_box(owner, holder).unwrap()).unwrap()
        });
        shares.filter(|share| seen.windows(share.len()).any(|window| window == share)).count()
    };
    assert_eq!((shares_in_sight(), without(Defence::BlindedShares, shares_in_sight)), (0, 9));
}

/// Each half of the honest clients is told that only it and the colluder uploaded.
#[test]
fn at_2t_equal_to_e_plus_c_two_halves_give_up_every_input() {
    let everyone = [0, 1, 2, 3, 4];
    let split = |min_clients, other_half: &[usize]| {
        let mut plot = show(&[0, 1], Life::First, &everyone, &[&[0, 1, 4], other_half].concat());
        plot.extend(show(
            &[2, 3],
            Life::First,
            &everyone,
            &[&[2, 3, 4][..], &[1][..other_half.len()]].concat(),
        ));
        Adversary::new(on_one_server(5, min_clients), 1, plot).play()
    };
    let outside = split(3, &[]);
    assert_eq!(Knowledge::gather(&outside).both_secrets().len(), 4);
    assert_eq!(sums(&outside), [[0], [1], [2], [3]]);
    assert!(judge(&outside).is_err());

    let inside = split(4, &[2]);
    assert!(judge(&inside).unwrap().contains(&Event::TwoPairsConfirmed));
    assert!(sums(&inside).is_empty());
}

/// Each client is told of two dropouts, and no two pairs of clients of the same two.
#[test]
fn only_confirmations_keep_three_stories_from_narrowing_the_sum() {
    let narrowed = || {
        let (everyone, mut plot) = ([0, 1, 2, 3, 4, 5, 6], Plot::new());
        for kept in 0..3 {
            plot.extend(show(&[kept, kept + 3], Life::First, &everyone, &[kept, 3, 4, 5, 6]));
        }
        sums(&Adversary::new(on_one_server(7, 5), 1, plot).play())
    };
    assert!(narrowed().is_empty());
    assert_eq!(without(Defence::Confirmation, narrowed), [[3, 4, 5]]);
}

/// The colluder complains of those who are missing from a client's set, and the servers deny their
/// shards. Each client then signs that set itself.
#[test]
fn framing_a_client_opens_no_more_than_its_dropping_out_would() {
    let everyone = [0, 1, 2, 3, 4, 5, 6];
    let frame = |mut plot: Plot| {
        for showing in plot.values_mut() {
            showing.framed = &ClientId::first(7).collect() - &showing.uploaded;
        }
        Adversary::new(on_one_server(7, 5), 1, plot).play()
    };
    let adversary = frame(show(&everyone[..6], Life::First, &everyone, &everyone[1..]));
    let decision = adversary.record((ClientId::at(1), Life::First), Kind::DecidedUploaded);
    assert_eq!(decision.unwrap().body, [0b111_1110][..]);
    assert_eq!(sums(&adversary), [[1, 2, 3, 4, 5]]);
    assert!(Knowledge::gather(&adversary).both_secrets().is_empty());

    let three_stories = || {
        let story = |kept| show(&[kept, kept + 3], Life::First, &everyone, &[kept, 3, 4, 5, 6]);
        sums(&frame((0..3).flat_map(story).collect()))
    };
    assert!(three_stories().is_empty());
    assert_eq!(without(Defence::Confirmation, three_stories), [[3, 4, 5]]);
}

/// Client 0 masks with client 1 and the colluder alone, and the others are told that 1 dropped out.
#[test]
fn only_the_signed_view_protects_a_client_that_is_shown_a_small_set() {
    let isolated = || {
        let mut plot = show(&[0], Life::First, &[0, 1, 3], &[0, 1, 3]);
        plot.extend(show(&[1, 2], Life::First, &[0, 1, 2, 3], &[0, 2, 3]));
        let adversary = Adversary::new(on_one_server(4, 3), 1, plot).play();
        let failure = adversary.results.lock()[&(ClientId::at(2), Life::First)]
            .as_ref()
            .unwrap_err()
            .to_string();
        (sums(&adversary), failure)
    };
    let (sums, failure) = isolated();
    assert!(sums.is_empty() && failure.contains("shows in the notices of client-1."), "{failure}");
    for defence in [Defence::View, Defence::SignedView] {
        assert_eq!(without(defence, isolated).0, [[0]]);
    }
}

/// The servers leave out clients 1 and 2, so that client 0 stands between those and two colluders.
/// A federation file that declares one colluder too few gives it no other neighbour.
#[test]
fn only_the_mask_graphs_width_protects_a_client_whose_neighbours_are_picked_off() {
    let picked_off = |declared| {
        let everyone = [0, 1, 2, 3, 4, 5, 6, 7];
        let plot = show(&everyone[..6], Life::First, &everyone, &[0, 3, 4, 5, 6, 7]);
        let scenario = Scenario { colluders: Some(declared), ..on_one_server(8, 6) };
        sums(&Adversary::new(scenario, 2, plot).play())
    };
    assert_eq!(picked_off(2), [[0, 3, 4, 5]]);
    assert_eq!(picked_off(1), [vec![0], vec![3, 4, 5]]);
}

/// The second run is shown client 0's old join, whose self seed is out, and takes it for a dropout.
#[test]
fn only_the_journal_protects_an_input_from_a_second_run_of_its_name() {
    let replayed = |keeps_journals| {
        let everyone = [0, 1, 2, 3, 4];
        let mut plot = show(&[1, 2, 3], Life::First, &everyone, &everyone[1..]);
        plot.values_mut()
            .for_each(|showing| _ = showing.joins.insert(ClientId::at(0), Life::Earlier));
        plot.extend(show(&everyone[..4], Life::Earlier, &everyone, &everyone));
        sums(&Adversary::new(Scenario { keeps_journals, ..on_one_server(5, 4) }, 1, plot).play())
    };
    assert_eq!(replayed(true), [[0, 1, 2, 3]]);
    assert!(replayed(false).contains(&vec![0]));
}
