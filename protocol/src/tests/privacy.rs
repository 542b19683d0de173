use super::arithmetic::coding_matrix;
use super::plans::plan;
use super::*;
use crate::coding::plan::Downlink;
use crate::hooks;

fn is_invertible(field: Field, mut rows: Vec<Vec<u64>>) -> bool {
    for column in 0..rows.len() {
        let Some(pivot) = rows.iter().position(|row| row[column] != 0) else { return false };
        let pivot = rows.swap_remove(pivot);
        for row in &mut rows {
            let factor = field.mul(row[column], field.invert(pivot[column]));
            row.iter_mut()
                .zip(&pivot)
                .for_each(|(entry, p)| *entry = field.sub(*entry, field.mul(factor, *p)));
        }
    }
    true
}

#[test]
fn the_random_pieces_columns_are_invertible_for_any_colluding_groups() {
    assert!(!is_invertible(Field::M31, vec![vec![1, 2], vec![3, 6]]));
    for scheme in [
        scheme(6, 1, 2, 1),
        scheme(6, 1, 1, 3),
        scheme(10, 2, 5, 1),
        scheme(12, 1, 4, 1),
        scheme(13, 1, 3, 2),
    ] {
        for field in FIELDS {
            let matrix = coding_matrix(&scheme, field);
            let random = |group: usize| {
                matrix[group][scheme.pieces()..]
                    .iter()
                    .map(|x| x.rem_euclid(field.modulus() as i64) as u64)
                    .collect()
            };
            for set in (0_u32..1 << scheme.groups())
                .filter(|set| set.count_ones() as usize == scheme.colluding_servers())
            {
                assert!(is_invertible(
                    field,
                    (0..scheme.groups()).filter(|g| set >> g & 1 == 1).map(random).collect()
                ));
            }
        }
    }
}

/// The value at `point` of the polynomial through one client's first R shards.
fn interpolate(cohort: &Cohort, client: usize, point: u64) -> Vec<u64> {
    let (field, needed) = (cohort.geometry.field, cohort.scheme.needed_groups() as u64);
    let weights = field.lagrange_weights(&(needed + 1..=2 * needed).collect::<Vec<_>>(), point);
    let shards: Vec<_> = cohort.encoders[client]
        .shards(0)
        .unwrap()
        .values()
        .map(|shard| symbols(field, shard))
        .collect();
    let at = |i: usize| {
        weights
            .iter()
            .zip(&shards)
            .fold(0, |sum, (w, s)| (sum + field.mul(*w, s[i])) % field.modulus())
    };
    (0..shards[0].len()).map(at).collect()
}

#[test]
fn all_shards_of_a_client_give_its_masked_vector_and_not_its_input() {
    for field in FIELDS {
        let cohort = Cohort::new(scheme(6, 1, 2, 1), field, 3, 3, 12, 1);
        let pieces = [interpolate(&cohort, 1, 1), interpolate(&cohort, 1, 2)].concat();
        assert_eq!(pieces, symbols(field, &cohort.encoders[1].masked(0).unwrap()));
        let input: Vec<_> =
            cohort.inputs[1].iter().map(|x| x.rem_euclid(field.modulus() as i64) as u64).collect();
        assert!(pieces.iter().all(|symbol| !input.contains(symbol)));
    }
}

#[test]
fn random_pieces_are_fresh_for_every_client_row_and_stripe() {
    let cohort = Cohort::new(scheme(6, 1, 2, 1), Field::M61, 3, 3, 32, 1);
    let random: Vec<u64> = (0..3)
        .flat_map(|client| [3, 4].map(|point| interpolate(&cohort, client, point)))
        .flatten()
        .collect();
    assert_eq!(random.len(), 3 * 2 * 18);
    assert_eq!(random.iter().collect::<std::collections::HashSet<_>>().len(), random.len());
}

#[test]
fn any_change_to_any_answer_fails_the_mac() {
    for (field, random) in FIELDS.into_iter().flat_map(|field| [(field, 2), (field, 0)]) {
        let cohort = Cohort::new(scheme(6, 1, random, 1), field, 3, 3, 150, 1);
        let (decoder, whole) = (cohort.decoder(), [Servers::NONE; 3]);
        let plan = plan(&cohort.scheme, field, &whole, whole[0], Downlink::Merged).unwrap();
        let honest = cohort.answers(&plan, 0);
        let passes = |answers: &[Bytes]| decoder.decode(0, &plan, answers, None).is_some();
        assert!(passes(&honest));
        for (query, answer) in honest.iter().enumerate() {
            for symbol in 0..answer.len() / field.symbol_bytes() {
                let (mut answers, mut bytes) = (honest.clone(), answer.to_vec());
                bytes[symbol * field.symbol_bytes()] ^= 1;
                answers[query] = bytes.into();
                assert!(!passes(&answers));
            }
        }
        // Even all servers together cannot send zeros, or another part.
        assert!(!passes(&vec![Bytes::from(vec![0; honest[0].len()]); honest.len()]));
        assert!(!passes(&cohort.answers(&plan, 1)));
    }
}

#[test]
fn shares_remove_the_masks_of_a_client_that_dropped_out() {
    for (field, random) in FIELDS.into_iter().flat_map(|field| [(field, 2), (field, 0)]) {
        let cohort = Cohort::new(scheme(6, 1, random, 1), field, 5, 3, 50, 1);
        let uploaded: Members = ClientId::first(3).collect();
        let recovery = cohort.recovery(0, &uploaded);
        let bodies = [1, 2, 4].map(ClientId::at).map(|holder| {
            let body = hooks::blinded_shares(&cohort.joined(holder.position()), holder, &uploaded);
            (holder, recovery.open_sum(&[(holder, 1)], &body).unwrap())
        });
        let shares: Vec<_> = bodies.iter().map(|(holder, body)| (*holder, &body[..])).collect();
        let unmasks = |shares| recovery.unmasks(shares).ok();
        assert!(unmasks(&shares[..2]).is_none());

        let plan =
            plan(&cohort.scheme, field, &[Servers::NONE; 3], Servers::NONE, Downlink::Merged)
                .unwrap();
        let decode = |masks| cohort.decode(&plan, &*recovery.decoder(cohort.geometry, masks));
        assert_eq!(decode(unmasks(&shares).unwrap()), Some(cohort.plain_sum(0..3)));
        assert_eq!(decode(Vec::new()), None);
    }
}

#[test]
fn a_box_opens_only_for_its_reader_sender_and_round() {
    let Cohort { terms, keys, joins, .. } = Cohort::new(scheme(4, 1, 1, 1), Field::M61, 3, 2, 1, 1);
    let [a, b, c] = [0, 1, 2].map(ClientId::at);
    let other_round =
        Terms::new(Context::new(Protocol::One, Uuid::max(), b"spec"), 3, 2, None).unwrap();
    assert!(Peer::open(&terms, b, &joins[1], a, &keys[0]).is_some());
    assert!(Peer::open(&terms, b, &joins[1], a, &keys[2]).is_none());
    assert!(Peer::open(&terms, c, &joins[1], a, &keys[0]).is_none());
    assert!(Peer::open(&other_round, b, &joins[1], a, &keys[0]).is_none());
}

#[test]
fn a_client_masks_only_for_a_set_that_holds_its_own_join() {
    let earlier = Cohort::new(scheme(4, 1, 1, 1), Field::M61, 3, 2, 1, 1);
    let public: PerClient<_> = earlier.keys.iter().map(|keys| keys.public().clone()).collect();
    let join = |seed| JoinSecrets::draw(&earlier.terms, ClientId::at(0), &public, &mut rng(seed)).0;
    assert!(join(1).masking(&earlier.joined(0)).is_some());
    assert!(join(2).masking(&earlier.joined(0)).is_none());
}

#[test]
fn every_key_depends_on_the_joined_set_each_join_and_the_steps() {
    let (cohort, rerun) =
        [1, 2].map(|seed| Cohort::new(scheme(1, 0, 0, 1), Field::M61, 3, 2, 1, seed)).into();
    let [a, b, c] = [0, 1, 2].map(ClientId::at);
    // The same contribution beside another mask key.
    let rekeyed = [&rerun.joins[2][..32], &cohort.joins[2][32..]].concat();
    let keys = |third: Option<&Vec<u8>>, step: i32| {
        let joins = [a, b, c].into_iter().zip(cohort.joins[..2].iter().chain(third));
        let open = |(sender, join): (_, &Vec<u8>)| {
            (sender, Peer::open(&cohort.terms, sender, join, a, &cohort.keys[0]).unwrap())
        };
        let joined = Joined::new(
            &cohort.terms,
            Peers(joins.map(open).collect()),
            &Steps::declared(Some(step)),
        );
        let keys = &joined.keys;
        let blinding =
            [(a, 3), (b, 3), (a, 7)].map(|(sender, set)| keys.blinding_key(sender, &[set]));
        let others = [keys.check_key(), keys.pad().unwrap(), keys.pairwise_seed(&[9; 32], a, b)];
        let seeds = blinding.into_iter().map(Option::unwrap).chain(others);
        seeds.map(|seed| *seed.expose()).chain(keys.view()).collect::<Vec<_>>()
    };
    let all = [
        keys(Some(&cohort.joins[2]), 0),
        keys(Some(&cohort.joins[2]), 1),
        keys(Some(&rerun.joins[2]), 0),
        keys(Some(&rekeyed), 0),
        keys(None, 0),
    ];
    assert_eq!(all.concat().into_iter().collect::<std::collections::HashSet<_>>().len(), 5 * 7);
}
