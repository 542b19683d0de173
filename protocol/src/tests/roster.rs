//! Changes of the roster: which are allowed, and which signatures count.

use std::collections::BTreeSet;

use super::*;
use crate::messages::record::{Kind, Record};
use crate::messages::spec::RoundSpec;
use crate::roster::change::{Change, ChangeError};
use crate::roster::docket::{AnswerError, Docket};
use crate::roster::handover::Attendance;
use crate::roster::membership::Membership;
use crate::roster::proposal::{Checked, Proposal};
use crate::roster::revocation::Revocation;

pub fn name(number: usize) -> String {
    format!("client-{number}")
}

pub fn base(roster: &Roster) -> SharedSettings<'_> {
    federation(Protocol::Two, Scheme::trusting_no_server(6, 1, 1).unwrap(), roster)
}

/// A change by client 1 that gives each listed client the key of a number, or removes it.
pub fn change(base: &SharedSettings, entries: &[(usize, Option<usize>)]) -> Change {
    let entry = |&(client, key): &(usize, Option<usize>)| {
        (name(client), key.map(|key| keys_of(key).public().clone()))
    };
    Change {
        clients: entries.iter().map(entry).collect(),
        ..Change::empty(base, &name(1), [0; 16])
    }
}

fn approved_by(base: &SharedSettings, change: Change, clients: &[usize]) -> Checked {
    let (proposal, mut docket) =
        (Checked::propose(base, change, &keys_of(1)).unwrap(), Docket::default());
    docket.add(proposal.clone());
    for &client in clients {
        docket.approve(proposal.fingerprint(), (&name(client), &keys_of(client))).unwrap();
    }
    docket.get(proposal.hash()).unwrap().clone()
}

#[test]
fn a_change_needs_every_client_that_stays_and_those_are_over_half() {
    let roster = roster(4);
    let base = base(&roster);
    let removal = change(&base, &[(4, None)]);
    assert!(approved_by(&base, removal.clone(), &[1, 2, 3]).is_approved());
    assert!(!approved_by(&base, removal, &[1, 2, 4]).is_approved());
    let too_few = Err(ChangeError::TooFewStay { staying: 2, clients: 4 });
    assert_eq!(change(&base, &[(3, None), (4, None)]).apply(&base), too_few);
    assert_eq!(change(&base, &[(3, Some(7)), (4, Some(8)), (5, Some(5))]).apply(&base), too_few);
}

#[test]
fn a_change_never_gives_a_roster_that_a_file_could_not_have() {
    let roster = roster(4);
    let base = base(&roster);
    let (add, key) = (change(&base, &[(5, Some(5))]), Some(keys_of(9).public().clone()));
    let cases = [
        (change(&base, &[]), ChangeError::Nothing),
        (change(&base, &[(5, None)]), ChangeError::NoEffect(name(5))),
        (change(&base, &[(5, Some(1))]), ChangeError::SameKey(name(1), name(5))),
        (Change { min_clients: 1, ..add.clone() }, ChangeError::MinClients(5)),
        (Change { min_clients: 6, ..add.clone() }, ChangeError::MinClients(5)),
        (
            Change { colluding_clients: Some(4), ..add.clone() },
            ChangeError::ColludingClients { clients: 5 },
        ),
        (
            Change { observers: [(name(1), key.clone())].into(), ..add.clone() },
            ChangeError::SameName(name(1)),
        ),
        (
            Change { clients: [("a\nclient b".into(), key)].into(), ..add.clone() },
            ChangeError::Name,
        ),
        (Change { from: "0".repeat(32), ..add }, ChangeError::OtherRoster),
    ];
    for (change, error) in cases {
        assert_eq!(change.apply(&base), Err(error));
    }
}

#[test]
fn no_signature_passes_for_another_change_answer_client_or_time() {
    let roster = roster(3);
    let base = base(&roster);
    let add = change(&base, &[(4, Some(4))]);
    let genuine = approved_by(&base, add.clone(), &[1, 2, 3]).proposal().clone();
    let approvals = genuine.approvals.clone();
    let counted = |base: &SharedSettings, proposal: Proposal| {
        let proposal = Checked::new(base, proposal).unwrap().proposal().clone();
        proposal.approvals.len() + proposal.rejections.len()
    };
    assert_eq!(counted(&base, genuine.clone()), 3);

    let on = |base: &SharedSettings, change: Change| {
        let bare = approved_by(base, change, &[]).proposal().clone();
        counted(base, Proposal { approvals: approvals.clone(), ..bare })
    };
    assert_eq!(on(&base, change(&base, &[(4, Some(5))])), 0);
    assert_eq!(on(&base, Change { min_clients: 3, ..add }), 0);
    // The same clients again, after a change and the change that undid it.
    let later = SharedSettings { last_change: Some(blake3::hash(b"undone")), ..base.clone() };
    assert_eq!(on(&later, change(&later, &[(4, Some(4))])), 0);

    let as_rejections =
        Proposal { approvals: [].into(), rejections: approvals.clone(), ..genuine.clone() };
    let swapped = [(name(1), genuine.signature), (name(2), approvals[&name(3)])].into();
    assert_eq!(counted(&base, as_rejections), 0);
    assert_eq!(counted(&base, Proposal { approvals: swapped, ..genuine }), 0);
    let by_a_stranger = Checked::propose(&base, change(&base, &[(4, Some(4))]), &keys_of(4));
    assert_eq!(by_a_stranger, Err(ChangeError::Unsigned));
}

#[test]
fn only_a_staying_clients_rejection_releases_an_approval() {
    let roster = roster(4);
    let base = base(&roster);
    let removal = approved_by(&base, change(&base, &[(4, None)]), &[1]);
    let other = approved_by(&base, change(&base, &[(5, Some(5))]), &[]);
    let mut docket = Docket::default();
    docket.hear(&base, [removal.proposal().clone(), other.proposal().clone()]);
    let (names, keys) = ([1, 2, 4].map(name), [1, 2, 4].map(keys_of));
    let [first, second, removed] = [0, 1, 2].map(|at| (&*names[at], &keys[at]));

    let committed = Err(AnswerError::Committed(removal.fingerprint().to_owned()));
    assert_eq!(docket.approve(other.fingerprint(), first), committed);
    assert_eq!(docket.reject(removal.fingerprint(), first), Err(AnswerError::Approved));
    assert_eq!(docket.reject(removal.fingerprint(), removed), Err(AnswerError::NotStaying));
    // Its own software would sign, and then the others must not count that.
    let statement = format!(
        "{} {} none {}",
        base.fingerprint(),
        removal.fingerprint(),
        blake3::Hash::from(removal.hash())
    );
    let rejection = |keys: &SecretKeys| {
        crate::roster::binary::Binary(keys.attest("reject-change", statement.as_bytes()))
    };
    let rejected_by = |(name, keys): (&str, &SecretKeys)| Proposal {
        rejections: [(name.to_owned(), rejection(keys))].into(),
        ..removal.proposal().clone()
    };
    docket.hear(&base, [rejected_by(removed)]);
    assert_eq!(docket.approve(other.fingerprint(), first), committed);

    docket.hear(&base, [rejected_by(second)]);
    assert_eq!(docket.approve(removal.fingerprint(), second), Err(AnswerError::Rejected(name(2))));
    assert_eq!(docket.approve(other.fingerprint(), first), Ok(()));
}

#[test]
fn a_sixth_client_lowers_the_colluders_withstood_unless_the_threshold_rises() {
    let withstood = |clients, min_clients| {
        Membership { min_clients, ..Membership::of(&base(&roster(clients))) }.colluders_withstood()
    };
    let settings = [(5, 4), (6, 4), (6, 5), (6, 6), (6, 3)];
    assert_eq!(settings.map(|(e, t)| withstood(e, t)), [Some(2), Some(1), Some(3), Some(4), None]);
}

#[test]
fn only_a_keys_holder_revokes_it_and_only_in_one_federation() {
    let revocation = Revocation::sign("a", &keys_of(1));
    let of_another = Revocation { public_key: keys_of(2).public().clone(), ..revocation.clone() };
    assert_eq!(
        [revocation.verify("a"), revocation.verify("b"), of_another.verify("a")],
        [true, false, false]
    );
}

#[test]
fn a_leaving_client_cannot_keep_a_round_on_the_former_roster() {
    let (roster, id) = (roster(3), Uuid::nil());
    let spec =
        serde_json::json!({"field": "m31", "clients": ([1, 2, 3].map(name)), "shard_length": 1});
    let spec: RoundSpec = serde_json::from_str(&spec.to_string()).unwrap();
    let staying = BTreeSet::from([1, 2].map(name));
    let is_under_way = |notices: &[(Kind, usize, usize)], has_moved| {
        let sign = |&(kind, client, key): &(Kind, usize, usize)| {
            Record::sign(&spec.context(id), &keys_of(key), kind, &name(client), Bytes::new())
        };
        let mut attendance = Attendance::default();
        attendance.hear(&roster, (id, &spec), &Vec::from_iter(notices.iter().map(sign)));
        attendance.is_under_way(&spec, &staying, has_moved)
    };
    let (joined, uploaded) = (|n| (Kind::Joined, n, n), |n| (Kind::Uploaded, n, n));
    assert!(!is_under_way(&[joined(3), uploaded(3), (Kind::Uploaded, 1, 3)], false));
    assert!(!is_under_way(&[joined(1), joined(2)], false));
    assert!(is_under_way(&[joined(1), joined(3)], false));
    assert!(!is_under_way(&[joined(1), joined(3)], true));
    assert!(is_under_way(&[uploaded(1)], true));
}
