//! What a reader takes in place of whole records, and of one check for each signature.

use super::*;
use crate::agreement::verifier::NoticeVerifier;
use crate::crypto::shamir;
use crate::hooks;
use crate::messages::join::{self, JoinLayout};
use crate::messages::record::{Kind, Record};
use crate::messages::setup::Setup;
use crate::numbers::scale::Operation;
use crate::numbers::tensor::Tensor;

fn cohort(clients: usize, min_clients: usize) -> Cohort {
    Cohort::new(scheme(1, 0, 0, 1), Field::M31, clients, min_clients, 1, 1)
}

#[test]
fn an_inclusion_proof_gives_the_joins_hash_and_no_other_bytes_do() {
    for (clients, min_clients) in [(2, 2), (3, 3), (3, 2), (4, 3), (5, 5), (9, 9), (9, 5)] {
        let Cohort { terms, joins, .. } = cohort(clients, min_clients);
        let (join, tree, layout) = (&joins[0], join::tree(&joins[0]), JoinLayout::of(&terms));
        assert_eq!(size_of_val(&tree[..]), layout.tree_bytes());
        for reader in ClientId::first(clients) {
            let whole = layout.read_join(Protocol::Two, join, reader).unwrap();
            let proof_for = |reader| layout.prove(join, &tree, reader).unwrap();
            let taken = |bytes: &[u8]| {
                let read = layout.read_proof(bytes, reader)?;
                (read.join_hash == whole.join_hash).then(|| (read.mask_key, read.sealed.to_vec()))
            };
            let proof = proof_for(reader);
            assert_eq!(taken(&proof), Some((whole.mask_key, whole.sealed.to_vec())));
            for at in 0..proof.len() {
                let mut changed = proof.clone();
                changed[at] ^= 1;
                assert_eq!((taken(&changed), taken(&proof[..at])), (None, None));
            }
            let mut others =
                ClientId::first(clients).map(proof_for).filter(|other| *other != proof);
            assert!(
                others.all(|other| taken(&other).is_none())
                    && taken(join).is_none_or(|_| *join == proof)
            );
        }
    }
}

#[test]
fn a_sum_of_blinded_shares_opens_only_as_it_was_asked_for() {
    let (cohort, uploaded) = (cohort(5, 3), ClientId::first(4).collect());
    let holders = [4, 0, 2].map(ClientId::at);
    let senders: Vec<_> = holders.into_iter().zip(shamir::weights(holders.into_iter())).collect();
    let sum = |senders: &[(ClientId, u64)], uploaded: &Members| -> Vec<u8> {
        let mut sum = vec![0_u64; 5 * 5 + 1];
        for &(sender, weight) in senders {
            let joined = cohort.joined(sender.position());
            let body = hooks::blinded_shares(&joined, sender, uploaded);
            kernels::accumulate(&mut sum, &body, weight);
        }
        bytemuck::cast_slice(&sum).to_vec()
    };
    let recovery = cohort.recovery(1, &uploaded);
    let opened =
        senders.chunks(2).map(|some| recovery.open_sum(some, &sum(some, &uploaded)).unwrap());
    let opened: Vec<_> = opened.collect();
    assert_eq!(recovery.unmasks_from_sums(&opened).map(|masks| masks.len()).ok(), Some(4 + 4));
    assert!(recovery.unmasks_from_sums(&opened[..1]).is_err());

    let (honest, opens) =
        (sum(&senders, &uploaded), |body: &[u8]| recovery.open_sum(&senders, body).is_some());
    assert!(opens(&honest));
    for at in 0..honest.len() {
        let mut changed = honest.clone();
        changed[at] ^= 0x41;
        assert!(!opens(&changed) && !opens(&honest[..at]));
    }
    let doubled: Vec<_> =
        senders.iter().map(|&(s, weight)| (s, Field::M61.mul(weight, 2))).collect();
    for wrong in [
        sum(&senders, &ClientId::first(3).collect()),
        sum(&senders[1..], &uploaded),
        sum(&doubled, &uploaded),
        sum(&[], &uploaded),
    ] {
        assert!(!opens(&wrong));
    }
}

#[test]
fn a_batch_of_signatures_singles_out_each_false_one() {
    let Cohort { terms, keys, .. } = cohort(4, 4);
    let sign = |keys| Record::sign(terms.context(), keys, Kind::Uploaded, "a", Bytes::new());
    let genuine: Vec<_> = keys.iter().map(sign).collect();
    for forged in 0..16 {
        let is_genuine: Vec<_> = (0..4).map(|at| forged >> at & 1 == 0).collect();
        let forge = |at: usize| match at {
            _ if is_genuine[at] => genuine[at].clone(),
            0 => Record { body: vec![1].into(), ..genuine[0].clone() },
            1 => Record { signature: genuine[1].signature.slice(1..), ..genuine[1].clone() },
            _ => genuine[at ^ 1].clone(),
        };
        let records: Vec<_> = (0..4).map(forge).collect();
        let signed: Vec<_> = records.iter().zip(keys.iter().map(SecretKeys::public)).collect();
        assert_eq!(Record::verify_each(terms.context(), &signed), is_genuine);
    }
}

#[test]
fn only_what_its_sender_signed_for_this_round_reaches_the_board() {
    let roster = roster(3);
    let federation = federation(Protocol::Two, scheme(6, 1, 0, 1), &roster);
    let input = [("x".to_owned(), Tensor::from_f32(vec![1], &[0.0]).unwrap())].into();
    let [setup, other_round] = ["this", "other"].map(|round| {
        Setup::propose(&federation, "client-1", round, Operation::Sum, &input, &Default::default())
            .unwrap()
    });
    let sign = |round: &Setup, signer, kind| {
        Record::sign(round.terms.context(), &keys_of(signer), kind, "client-2", vec![1].into())
    };
    let genuine = sign(&setup, 2, Kind::Uploaded);
    let enter = |board: &mut Board, record: &Record| {
        let news = vec![(ClientId::at(1), record.clone())];
        let mut verifier = NoticeVerifier::new(board, ServerId::at(0), news);
        while verifier.verify_batch(&setup) {}
        verifier.enter(board)
    };
    let mut board = Board::default();
    for false_record in [
        sign(&other_round, 2, Kind::Uploaded),
        sign(&setup, 3, Kind::Uploaded),
        Record { kind: Kind::Uploaded, ..sign(&setup, 2, Kind::Joined) },
        Record { body: vec![2].into(), ..genuine.clone() },
        Record { sender: "stranger".to_owned(), ..genuine.clone() },
    ] {
        assert!(!enter(&mut board, &false_record) && board.senders(Kind::Uploaded).is_empty());
    }
    assert!(enter(&mut board, &genuine));
    assert_eq!(board.senders(Kind::Uploaded), [ClientId::at(1)].into());
}
