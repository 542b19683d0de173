//! What a reader takes in place of whole records, and of one check for each signature.

use super::*;
use crate::protocol::excerpt::{self, Excerpt};
use crate::protocol::record::{Kind, Record};
use crate::protocol::recovery::Recovery;
use crate::protocol::{sealing, shamir};

fn cohort(clients: usize, min_clients: usize) -> Cohort {
    Cohort::new(scheme(1, 0, 0, 1), Field::M31, clients, min_clients, 1, 1)
}

#[test]
fn an_excerpt_has_the_joins_hash_and_no_other_bytes_have() {
    for (clients, min_clients) in [(2, 2), (3, 3), (3, 2), (4, 3), (5, 5), (9, 9), (9, 5)] {
        let Cohort { terms, joins, .. } = cohort(clients, min_clients);
        let (join, tree) = (&joins[0], excerpt::tree(&joins[0]));
        assert_eq!(size_of_val(&tree[..]), excerpt::tree_bytes(&terms));
        for reader in ClientId::first(clients) {
            let whole = Excerpt::of(&terms, join, reader).unwrap();
            let cut_for = |reader| excerpt::cut(&terms, join, &tree, reader).unwrap();
            let taken = |bytes: &[u8]| {
                let read = Excerpt::read(&terms, bytes, reader)?;
                (read.join_hash == whole.join_hash).then(|| (read.mask_key, read.sealed.to_vec()))
            };
            let cut = cut_for(reader);
            assert_eq!(taken(&cut), Some((whole.mask_key, whole.sealed.to_vec())));
            for at in 0..cut.len() {
                let mut changed = cut.clone();
                changed[at] ^= 1;
                assert_eq!((taken(&changed), taken(&cut[..at])), (None, None));
            }
            let mut others = ClientId::first(clients).map(cut_for).filter(|other| *other != cut);
            assert!(
                others.all(|other| taken(&other).is_none())
                    && taken(join).is_none_or(|_| *join == cut)
            );
        }
    }
}

#[test]
fn a_sum_of_sealed_shares_opens_only_as_it_was_asked_for() {
    let (cohort, uploaded) = (cohort(5, 3), ClientId::first(4).collect());
    let holders = [4, 0, 2].map(ClientId::at);
    let senders: Vec<_> = holders.into_iter().zip(shamir::weights(holders.into_iter())).collect();
    let sum = |senders: &[(ClientId, u64)], bitmap: u8| -> Vec<u8> {
        let mut sum = vec![0_u64; 5 * 5 + 1];
        for &(sender, weight) in senders {
            let joined = cohort.joined(sender.position());
            let body = sealing::seal(joined.keys(), sender, &[bitmap], &joined.shares(&uploaded));
            kernels::accumulate(&mut sum, &body, weight);
        }
        bytemuck::cast_slice(&sum).to_vec()
    };
    let recovery = Recovery::new(&cohort.terms, cohort.joined(1), &uploaded);
    let opened = senders.chunks(2).map(|some| recovery.open_sum(some, &sum(some, 15)).unwrap());
    let opened: Vec<_> = opened.collect();
    assert_eq!(recovery.unmasks_from_sums(&opened).map(|masks| masks.len()), Some(4 + 4));
    assert!(recovery.unmasks_from_sums(&opened[..1]).is_none());

    let (honest, opens) =
        (sum(&senders, 15), |body: &[u8]| recovery.open_sum(&senders, body).is_some());
    assert!(opens(&honest));
    for at in 0..honest.len() {
        let mut changed = honest.clone();
        changed[at] ^= 0x41;
        assert!(!opens(&changed) && !opens(&honest[..at]));
    }
    let doubled: Vec<_> =
        senders.iter().map(|&(s, weight)| (s, Field::M61.mul(weight, 2))).collect();
    for wrong in [sum(&senders, 7), sum(&senders[1..], 15), sum(&doubled, 15), sum(&[], 15)] {
        assert!(!opens(&wrong));
    }
}

#[test]
fn a_batch_of_signatures_singles_out_each_false_one() {
    let Cohort { terms, keys, .. } = cohort(4, 4);
    let sign = |keys| Record::sign(&terms.context, keys, Kind::Uploaded, "a", Bytes::new());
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
        assert_eq!(Record::verify_each(&terms.context, &signed), is_genuine);
    }
}
