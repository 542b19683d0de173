//! What a viewer makes of servers' lists, honest or not.

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::api::activity::{MAX_ROUNDS, MemberActivity, RoundActivity, SettledSet};
use crate::federation::Trial;
use crate::{Client, Federation, Scheme};

const NOW: u64 = 1_000_000;

/// A member of three clients, whose three servers may have one liar among them.
fn viewer() -> Viewer {
    let urls = (1..=3).map(|n| format!("http://127.0.0.1:{n}")).collect();
    let mut trial = Trial::new(Scheme::trusting_no_server(3, 1, 1).unwrap(), urls, 3, 2);
    let federation = Federation::parse(trial.to_toml().as_bytes()).unwrap();
    let client = Client::new(federation, trial.identities.remove(0)).unwrap();
    let settings = Settings { limit: 20, stalled_after: Duration::from_secs(100), missed: 1 };
    Viewer::new(client.links, settings)
}

/// A round that needs two of its clients, each with its number and how long before now it joined.
fn round(id: u128, clients: &[(u32, Option<u64>)]) -> RoundActivity {
    let member = |&(number, ago): &(u32, Option<u64>)| MemberActivity {
        name: format!("client-{number}"),
        joined_ms: ago.map(|ago| NOW - ago),
        ..MemberActivity::default()
    };
    RoundActivity {
        id: Uuid::from_u128(id),
        name_id: Uuid::from_u128(id),
        name: None,
        created_ms: NOW - clients.iter().filter_map(|client| client.1).max().unwrap_or(0),
        min_clients: 2,
        has_range_round: false,
        members: clients.iter().map(member).collect(),
        joined: None,
        measured: None,
        uploaded: None,
    }
}

fn set(members: &[u32]) -> Option<SettledSet> {
    Some(SettledSet { at_ms: NOW - 1, members: members.to_vec() })
}

/// `round` once its first two members have finished it.
fn finished(mut round: RoundActivity) -> RoundActivity {
    for member in &mut round.members[..2] {
        (member.uploaded_ms, member.done_ms) = (Some(NOW - 2), Some(NOW));
    }
    RoundActivity { joined: set(&[0, 1]), uploaded: set(&[0, 1]), ..round }
}

fn list(rounds: &[RoundActivity]) -> Activity {
    Activity { now_ms: NOW, federation_file: String::new(), has_room: true, rounds: rounds.into() }
}

fn seen(rounds: &[RoundActivity]) -> Overview {
    viewer().overview(&[(); 3].map(|()| Ok(list(rounds))), NOW)
}

fn statuses(round: &Round) -> Vec<Status> {
    round.members.iter().map(|member| member.status).collect()
}

#[test]
fn a_round_with_ranges_awaits_each_upload_in_turn() {
    let mut round = round(1, &[(1, Some(30)), (2, Some(20)), (3, Some(10))]);
    (round.has_range_round, round.joined) = (true, set(&[0, 1, 2]));
    round.members[0].measured_ms = Some(NOW);
    assert_eq!(seen(&[round.clone()]).rounds[0].awaited, ["client-2", "client-3"]);
    (round.members[1].measured_ms, round.measured) = (Some(NOW), set(&[0, 1]));
    let shown = &seen(&[round]).rounds[0];
    assert_eq!(shown.awaited, ["client-1", "client-2"]);
    assert_eq!(statuses(shown), [Status::Joined, Status::Joined, Status::Dropped]);
}

#[test]
fn attendance_counts_only_a_members_own_cohorts_and_no_round_of_one() {
    let overview = seen(&[
        round(1, &[(1, Some(900_000)), (2, None), (3, None)]),
        finished(round(2, &[(1, Some(50)), (2, Some(40)), (7, None)])),
        finished(round(3, &[(1, Some(30)), (2, Some(20)), (3, Some(0))])),
    ]);
    let counts = |m: &Attendance| (m.is_in_file, m.rounds, m.on_time, m.late, m.absent, m.last);
    assert_eq!(
        Vec::from_iter(overview.members.iter().map(counts)),
        [
            (true, 2, 2, 0, 0, 0),
            (true, 2, 2, 0, 0, 1),
            (true, 1, 0, 1, 0, 1),
            (false, 1, 0, 0, 1, 0)
        ]
    );
    assert_eq!(overview.rounds[2].state.word(), "stalled");
    assert_eq!(overview.alerts, ["client-3 missed the latest round"]);
}

#[test]
fn a_rival_spec_is_a_status_and_another_cohort_is_a_round() {
    let named = |round| RoundActivity { name_id: Uuid::max(), ..round };
    let overview = seen(&[
        named(round(1, &[(1, Some(90)), (2, None), (3, Some(80))])),
        named(round(2, &[(1, Some(30)), (2, Some(20)), (3, None)])),
        named(round(3, &[(4, Some(10)), (5, None)])),
    ]);
    assert_eq!(Vec::from_iter(overview.rounds.iter().map(|round| round.id.as_u128())), [3, 2]);
    assert_eq!(statuses(&overview.rounds[1]), [Status::Joined, Status::Joined, Status::OtherSpec]);
}

#[test]
fn an_answer_that_no_honest_server_gives_is_refused() {
    let sound = json!(list(&[finished(round(1, &[(1, Some(9)), (2, Some(5))]))]));
    let parses = |answer: &Value| Activity::parse(answer.to_string().as_bytes()).is_some();
    assert!(parses(&sound));
    let rounds = |count: usize, cohort: u32| {
        let cohort = Vec::from_iter((0..cohort).map(|number| (number, None)));
        json!(Vec::from_iter((0..count).map(|id| round(id as u128, &cohort))))
    };
    for (place, value) in [
        ("/now_ms", json!(u64::MAX)),
        ("/rounds", json!([sound["rounds"][0], sound["rounds"][0]])),
        ("/rounds", rounds(MAX_ROUNDS + 1, 2)),
        ("/rounds", rounds(1, 1001)),
        ("/rounds", rounds(11, 1000)),
        ("/rounds/0/created_ms", json!(u64::MAX)),
        ("/rounds/0/min_clients", json!(3)),
        ("/rounds/0/members/1/name", json!("client-1")),
        ("/rounds/0/members/1/name", json!("client-\u{1b}[2J")),
        ("/rounds/0/members/1/done_ms", json!(u64::MAX)),
        ("/rounds/0/uploaded/members", json!([0, 2])),
        ("/rounds/0/uploaded/members", json!([1, 0])),
    ] {
        let mut answer = sound.clone();
        *answer.pointer_mut(place).unwrap() = value;
        assert!(!parses(&answer), "{place}");
    }
}

fn any_round() -> impl Strategy<Value = RoundActivity> {
    let time = || proptest::option::of(0..2 * NOW);
    let members = proptest::array::uniform3((time(), time(), time()));
    let some = || proptest::option::of(proptest::sample::subsequence(vec![0, 1, 2], 1..=3));
    (1..4_u128, 2..=3_u32, members, some(), some()).prop_map(|(id, least, times, a, b)| {
        let mut round = round(id, &[(1, None), (2, None), (3, None)]);
        for (member, times) in round.members.iter_mut().zip(times) {
            (member.joined_ms, member.uploaded_ms, member.done_ms) = times;
        }
        let (joined, uploaded) = (a.and_then(|a| set(&a)), b.and_then(|b| set(&b)));
        RoundActivity { min_clients: least, joined, uploaded, ..round }
    })
}

#[test]
fn one_liar_among_three_changes_nothing() {
    let viewer = viewer();
    proptest!(|(truth in any_round(), lie in any_round(), now_ms in 0..2 * NOW, liar in 0..3_usize)| {
        let mut answers = [(); 3].map(|()| Ok(list(std::slice::from_ref(&truth))));
        let shown = |answers: &[_]| {
            let Overview { rounds, members, alerts, .. } = viewer.overview(answers, NOW);
            json!([rounds, members, alerts])
        };
        let honest = shown(&answers);
        let lie = RoundActivity { name: Some("forged".into()), ..lie };
        answers[liar] = Ok(Activity { now_ms, ..list(&[lie]) });
        prop_assert_eq!(shown(&answers), honest);
    });
}
