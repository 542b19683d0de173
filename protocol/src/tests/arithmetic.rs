use rand::RngExt;

use super::*;
use crate::coding::lagrange;
use crate::crypto::prg::{Prg, Scratch, Sign, apply_with_redraws};
use crate::crypto::seed::Seed;
use crate::crypto::shamir;
use crate::params::field::Word;

/// Compares each kernel, as dispatched on this machine, with 128-bit arithmetic.
fn kernels_match_big_integers<W: Word + std::fmt::Debug>() {
    let (p, mut rng) = (u128::from(W::P.into()), rng(1));
    let edges = [0, 1, 2, p / 2, p / 2 + 1, p - 2, p - 1, u128::from(u32::MAX) % p];
    let wide = |words: &[W]| words.iter().map(|&w| u128::from(w.into())).collect::<Vec<_>>();
    for length in (0..70).chain([257, 2048]) {
        let mut draw = |_| {
            let value = if rng.random() {
                edges[rng.random_range(0..edges.len())]
            } else {
                rng.random_range(0..p)
            };
            W::truncate(value as u64)
        };
        let (a, b): (Vec<W>, Vec<W>) =
            ((0..length).map(&mut draw).collect(), (0..length).map(&mut draw).collect());
        let weight = draw(0);
        // Network buffers start at any address.
        let unaligned = [&[0][..], bytemuck::cast_slice(&b)].concat();
        let bytes = &unaligned[1..];
        let expect = |f: &dyn Fn(u128, u128) -> u128| -> Vec<u128> {
            wide(&a).into_iter().zip(wide(&b)).map(|(a, b)| f(a, b) % p).collect()
        };
        let run = |f: &dyn Fn(&mut [W])| {
            let mut target = a.clone();
            f(&mut target);
            wide(&target)
        };
        assert_eq!(run(&|t| kernels::add(t, bytes)), expect(&|a, b| a + b));
        assert_eq!(run(&|t| kernels::subtract_from(t, &b)), expect(&|a, b| b + p - a));
        assert_eq!(
            run(&|t| kernels::add_scaled(t, bytes, weight)),
            expect(&|a, b| a + b * u128::from(weight.into()))
        );
        let (top, scaled) = (W::P.into() - 1, u128::from(weight.into()));
        let terms = [top, weight.into(), top, top, 1].map(|weight| (bytes, weight));
        assert_eq!(
            run(&|t| kernels::accumulate_all(t, &terms)),
            expect(&|a, b| a + b * (scaled + 3 * u128::from(top) + 1))
        );
        assert_eq!(
            run(&|t| assert!(!kernels::apply_keystream(t, bytes, false))),
            expect(&|a, b| a + b)
        );
        assert_eq!(
            run(&|t| assert!(!kernels::apply_keystream(t, bytes, true))),
            expect(&|a, b| a + p - b)
        );
        assert_eq!(wide(&[kernels::dot(&a, &b)]), [expect(&|a, b| a * b).iter().sum::<u128>() % p]);

        let (mut signed, mut back) = (vec![0; length], vec![W::default(); length]);
        kernels::to_signed(&mut signed, &a);
        kernels::from_signed(&mut back, &signed);
        assert!(signed.iter().all(|value| u128::from(value.unsigned_abs()) <= p / 2));
        assert_eq!(
            signed.iter().map(|&v| i128::from(v).rem_euclid(p as i128) as u128).collect::<Vec<_>>(),
            wide(&a)
        );
        assert_eq!(back, a);

        assert!(kernels::all_in_field::<W>(bytes));
        let spoilt = [&a[..length / 2], &[W::P], &a[length / 2..]].concat();
        let spoilt: &[u8] = bytemuck::cast_slice(&spoilt);
        assert!(!kernels::all_in_field::<W>(spoilt));
        assert!(kernels::apply_keystream(&mut vec![W::default(); length + 1], spoilt, false));
    }
}

#[test]
fn m31_kernels_match_big_integers() {
    kernels_match_big_integers::<u32>();
}

#[test]
fn m61_kernels_match_big_integers() {
    kernels_match_big_integers::<u64>();
}

#[test]
fn a_keystream_word_equal_to_the_modulus_is_drawn_again() {
    let keystream: [u32; 4] = [5, u32::P, 7 | 1 << 31, u32::MAX];
    for (sign, expected) in [(Sign::Plus, [105, 111, 107, 113]), (Sign::Minus, [95, 89, 93, 87])] {
        let (mut target, mut spare) = ([100_u32; 4], [u32::P, 11, 13].into_iter());
        apply_with_redraws(&mut target, sign, bytemuck::cast_slice(&keystream), || {
            spare.next().unwrap()
        });
        assert_eq!(target, expected);
    }
}

#[test]
fn a_stream_does_not_depend_on_what_its_scratch_space_held() {
    let (mut rng, mut scratch) = (rng(2), Scratch::default());
    let stream = Prg::new(&Seed::random(&mut rng));
    for _ in 0..500 {
        let (block, length) = (rng.random_range(0..3), rng.random_range(0..24));
        let mut symbols = vec![0_u32; length];
        stream.apply(block, Sign::Plus, &mut symbols, &mut scratch);
        assert_eq!(symbols, stream.symbols::<u32>(block, length));
    }
}

/// U[group][piece], found by encoding unit vectors.
pub fn coding_matrix(scheme: &Scheme, field: Field) -> Vec<Vec<i64>> {
    let size = scheme.needed_groups();
    with_word!(field, W => {
        let mut identity: Vec<W> = (0..size * size).map(|i| (i / size == i % size).into()).collect();
        let mut matrix = Vec::new();
        lagrange::encode(scheme, &mut identity, |_, row| matrix.push(row.iter().map(|w| w.to_signed()).collect()));
        matrix
    })
}

#[test]
fn long_rows_are_coded_by_the_same_matrix() {
    let (scheme, length, mut rng) = (scheme(6, 1, 2, 1), 2500, rng(4));
    for field in FIELDS {
        let values: Vec<i64> = (0..4 * length).map(|_| rng.random_range(-9999..9999)).collect();
        let mut shards = vec![Vec::new(); 6];
        with_word!(field, W => {
            let mut rows: Vec<W> = values.iter().map(|&value| W::from_signed(value)).collect();
            lagrange::encode(&scheme, &mut rows, |group, run| {
                shards[group.position()].extend(run.iter().map(|word| word.to_signed()))
            });
        });
        for (shard, weights) in shards.iter().zip(coding_matrix(&scheme, field)) {
            let coded = |i: usize| (0..4).map(|row| weights[row] * values[row * length + i]).sum();
            assert_eq!(*shard, (0..length).map(coded).collect::<Vec<i64>>());
        }
    }
}

#[test]
fn the_papers_matrices_with_their_misprints_corrected() {
    let example_1 = [
        [-1, 4, -6, 4],
        [-4, 15, -20, 10],
        [-10, 36, -45, 20],
        [-20, 70, -84, 35],
        [-35, 120, -140, 56],
        [-56, 189, -216, 84],
    ];
    for field in FIELDS {
        assert_eq!(coding_matrix(&scheme(6, 1, 2, 1), field), example_1);
        assert_eq!(coding_matrix(&scheme(6, 1, 1, 3), field), [[-1, 2], [-2, 3]]);
    }
}

#[test]
fn any_threshold_of_shares_gives_the_seed_and_fewer_do_not() {
    for secret in [Seed::from([255; 32]), Seed::from([0; 32]), Seed::random(&mut rng(2))] {
        let shares = shamir::split(&secret, 3, 5, &mut rng(3));
        for subset in 1_u32..32 {
            let holders: Vec<_> = (0..5)
                .filter(|i| subset >> i & 1 == 1)
                .map(|i| (ClientId::at(i), &shares[i][..]))
                .collect();
            let recovered = shamir::combine(&holders, 1)
                .is_some_and(|seeds| seeds[0].expose() == secret.expose());
            assert_eq!(recovered, holders.len() >= 3);
        }
    }
}

#[test]
fn an_impossible_scheme_names_its_rule_and_the_nearest_that_works() {
    for ((h, s, t, v), rule, nearest) in [
        ((6, 3, 1, 1), "2s < H", "servers 6, stragglers 2, colluding_servers 1, group_size 1"),
        (
            (6, 1, 4, 1),
            "below the 4 groups",
            "servers 7, stragglers 1, colluding_servers 4, group_size 1",
        ),
        (
            (6, 1, 2, 3),
            "below the 2 groups",
            "servers 6, stragglers 1, colluding_servers 1, group_size 3",
        ),
        ((6, 1, 0, 1), "at least 1", "servers 6, stragglers 1, colluding_servers 1, group_size 1"),
        (
            (6, 1, 2, 0),
            "group_size must",
            "servers 6, stragglers 1, colluding_servers 2, group_size 1",
        ),
        (
            (65, 1, 2, 1),
            "at most 64",
            "servers 64, stragglers 1, colluding_servers 2, group_size 1",
        ),
    ] {
        let message = Scheme::new(h, s, t, v).unwrap_err().to_string();
        assert!(message.contains(rule) && message.ends_with(nearest), "{message}");
    }
    assert!(Scheme::new(usize::MAX, usize::MAX, usize::MAX, usize::MAX).is_err());
}

#[test]
fn trusting_no_server_takes_any_h_above_2s() {
    for ((h, s), uplink, downlink) in
        [((1, 0), 1.0, (1.0, 1.0)), ((4, 1), 2.0, (1.0, 3.0)), ((6, 1), 1.5, (1.0, 5.0))]
    {
        let scheme = scheme(h, s, 0, 1);
        assert_eq!((scheme.uplink_load(), scheme.downlink_loads()), (uplink, downlink));
    }
    for ((h, s), nearest) in
        [((1, 1), "servers 1, stragglers 0"), ((2, 1), "servers 3, stragglers 1")]
    {
        let message = Scheme::trusting_no_server(h, s, 1).unwrap_err().to_string();
        let nearest = format!("{nearest}, colluding_servers all, group_size 1");
        assert!(message.contains("2s < H") && message.ends_with(&nearest), "{message}");
    }
}

#[test]
fn the_loads_are_the_papers() {
    assert_eq!((scheme(6, 1, 2, 1).uplink_load(), scheme(6, 1, 1, 3).uplink_load()), (3.0, 6.0));
    for (scheme, clients, bound, floor) in [
        (scheme(6, 1, 2, 1), 100, 160.0, 2.0),
        (scheme(6, 1, 2, 1), 1000, 1600.0, 2.0),
        (scheme(10, 2, 2, 1), 100, 144.0, 1.5),
    ] {
        assert_eq!((scheme.paper_downlink_bound(clients), scheme.downlink_floor()), (bound, floor));
    }
}
