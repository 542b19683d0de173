use super::*;
use crate::agreement::paxos::{Acceptor, Ballot, Decision, Motion, Proposal, Tally};

fn proposal(counter: u32, proposer: &str, members: u8) -> Proposal {
    Proposal {
        counter,
        proposer: proposer.into(),
        members: vec![members].into(),
        signature: Bytes::new(),
    }
}

#[test]
fn an_acceptor_keeps_its_promises() {
    let mut acceptor = Acceptor::default();
    for (motion, granted) in [
        (Motion::Prepare(Ballot::new(0, "a")), false),
        (Motion::Accept(proposal(0, "b", 7)), true),
        (Motion::Accept(proposal(0, "a", 7)), true),
        (Motion::Accept(proposal(0, "c", 3)), false),
        (Motion::Prepare(Ballot::new(1, "b")), true),
        // A restarted client must not win the same ballot twice.
        (Motion::Prepare(Ballot::new(1, "b")), false),
        (Motion::Accept(proposal(0, "a", 7)), false),
        (Motion::Accept(proposal(1, "a", 3)), false),
        (Motion::Accept(proposal(2, "a", 5)), true),
        (Motion::Accept(proposal(1, "b", 6)), false),
    ] {
        assert_eq!(acceptor.vote(&motion), granted, "{motion:?}");
    }
    assert_eq!(acceptor.accepted, Some(proposal(2, "a", 5)));
}

#[test]
fn a_proposer_adopts_the_highest_accepted_value() {
    let mut tally = Tally::default();
    for accepted in
        [Some(proposal(1, "b", 1)), Some(proposal(2, "a", 2)), None, Some(proposal(0, "c", 3))]
    {
        tally.count(true, Acceptor { promised: Ballot::new(3, "a"), accepted });
    }
    assert_eq!(tally.adopted, Some(proposal(2, "a", 2)));
}

#[test]
fn a_proposal_is_signed_for_one_ballot_and_decision() {
    let (keys, context) =
        (SecretKeys::new(&Seed::from([1; 32])), Context::new(Protocol::One, Uuid::nil(), b""));
    let signed = Proposal::sign(&context, &keys, Decision::Joined, 1, "a", vec![3].into());
    assert!(signed.verify(&context, Decision::Joined, keys.public()));
    assert!(!signed.verify(&context, Decision::Uploaded, keys.public()));
    for forged in
        [Proposal { counter: 2, ..signed.clone() }, Proposal { members: vec![7].into(), ..signed }]
    {
        assert!(!forged.verify(&context, Decision::Joined, keys.public()));
    }
}
