use super::*;
use crate::agreement::breaches::{self, Breach, missing_shards};
use crate::agreement::paxos::{Acceptor, Ballot, Decision, Motion, Proposal};
use crate::agreement::proposer::{Poll, Verdict};
use crate::messages::record::Kind;
use crate::messages::setup::Setup;
use crate::messages::signed::Signer;
use crate::numbers::scale::Operation;
use crate::numbers::tensor::Tensor;

fn members(bitmap: u8) -> Members {
    sets::from_bitmap(&[bitmap], 4).unwrap()
}

fn who_uploaded(joined: u8) -> Question {
    Question::who_uploaded(&terms(Protocol::Two, 4, 3), members(joined), Some([1; 32]))
}

fn post(board: &mut Board, sender: usize, kind: Kind, body: &[u8], holders: Servers) {
    board.add(Verified::assumed(ClientId::at(sender), kind, body.to_vec()), holders);
}

fn found(question: &Question, board: &Board) -> Vec<(usize, Breach)> {
    let all = breaches::signed(question.filter(), board, &scheme(4, 1, 0, 1), 4);
    all.into_iter().map(|(member, breach)| (member.position(), breach)).collect()
}

#[test]
fn no_complaint_counts_against_anyone_but_its_sender() {
    let who_joined = Question::who_joined(&terms(Protocol::Two, 4, 3));
    for accused in 0..16 {
        let mut board = Board::default();
        post(&mut board, 3, Kind::Complaint, &[accused], servers(0..4));
        assert_eq!(found(&who_joined, &board), []);
        let others = members(accused & 0b0111);
        let expected = (!others.is_empty()).then_some((3, Breach::Complaint(others)));
        assert_eq!(found(&who_uploaded(0b1111), &board), Vec::from_iter(expected));
        post(&mut board, 3, Kind::Uploaded, &[1; 32], servers(0..4));
        assert_eq!(found(&who_uploaded(0b1111), &board), []);
    }
}

#[test]
fn a_second_version_is_a_breach_unless_a_quorum_lists_the_one_that_fits() {
    let judged = |fitting: usize, other: usize| {
        let mut board = Board::default();
        for (body, holders) in [([1; 32], 0..fitting), ([2; 32], fitting..fitting + other)] {
            holders.for_each(|at| post(&mut board, 0, Kind::Uploaded, &body, servers([at])));
        }
        found(&who_uploaded(0b1111), &board).pop().map(|(_, breach)| breach)
    };
    assert_eq!(judged(2, 2), Some(Breach::TwoNotices(Kind::Uploaded)));
    assert_eq!(judged(0, 2), Some(Breach::OtherView));
    assert_eq!([judged(3, 1), judged(1, 0), judged(0, 1)], [None, None, None]);
}

#[test]
fn s_servers_cannot_make_a_shard_go_missing() {
    let missing = |holders: usize, heard: usize| {
        let report = |at| (ServerId::at(at), members(u8::from(at < holders)));
        let reports: Vec<_> = (0..heard).map(report).collect();
        missing_shards(&members(1), &reports, &scheme(4, 1, 0, 1)).into_values().next()
    };
    assert_eq!(missing(1, 4), Some(Breach::MissingShard(servers(1..4))));
    assert_eq!(missing(1, 3), Some(Breach::MissingShard(servers(1..3))));
    assert_eq!([missing(2, 4), missing(2, 3), missing(0, 1)], [None, None, None]);
}

/// What client-1 makes of these votes on its first ballot, for the first three of four clients.
/// Returns the next counter and the rival, or else the set that it proposes or announces.
fn outcome(votes: impl Fn(&Setup) -> Vec<(bool, Acceptor)>) -> Result<u8, (u32, Option<usize>)> {
    let (roster, keys) = (roster(4), keys_of(1));
    let federation = federation(Protocol::Two, scheme(6, 1, 0, 1), &roster);
    let input = [("x".to_owned(), Tensor::from_f32(vec![1], &[0.0]).unwrap())].into();
    let setup =
        Setup::propose(&federation, "client-1", "r", Operation::Sum, &input, &Default::default());
    let (setup, question) = (setup.unwrap(), Question::who_joined(&terms(Protocol::Two, 4, 2)));
    let mut poll = Poll::open(Signer::new(&setup, &keys), &question, 5, &members(0b0111));
    for (server, (granted, voter)) in ServerId::first(6).zip(votes(&setup)) {
        assert!(poll.count(server, granted, voter, &members(0b0111)));
    }
    match poll.close() {
        Verdict::Promised(next) => match next.motion() {
            Motion::Accept(proposal) => Ok(proposal.members[0]),
            Motion::Prepare(_) => unreachable!(),
        },
        Verdict::Decided(notice) | Verdict::Exhausted { notice, .. } => Ok(notice.body[0]),
        Verdict::Lost { next, rival } => Err((next, rival.map(|(member, _)| member.position()))),
    }
}

#[test]
fn a_proposer_follows_a_leap_only_if_more_than_s_servers_report_it() {
    let after = |counter, reporters| {
        let refusal =
            (false, Acceptor { promised: Ballot::new(counter, "client-4"), accepted: None });
        outcome(|_| vec![refusal.clone(); reporters])
    };
    assert_eq!(after(100_000, 1), Err((1006, Some(3))));
    assert_eq!(after(100_000, 2), Err((100_001, Some(3))));
    assert_eq!(after(u32::MAX, 1), Err((1006, Some(3))));
    assert_eq!(after(u32::MAX, 2), Ok(0b0111));
}

#[test]
fn a_proposer_adopts_only_a_set_whose_notices_exist() {
    let proposed_after = |set: u8| {
        outcome(|setup| {
            let (context, set) = (setup.terms.context(), vec![set].into());
            let held = Proposal::sign(context, &keys_of(4), Decision::Joined, 2, "client-4", set);
            vec![(true, Acceptor { promised: Ballot::new(5, "client-1"), accepted: Some(held) }); 5]
        })
    };
    assert_eq!(proposed_after(0b0011), Ok(0b0011));
    assert_eq!(proposed_after(0b1011), Ok(0b0111));
}
