//! What dequantising does to each value, and to the way that a tensor travels.

use super::*;
use crate::numbers::scale::step;
use crate::params::field::Field::{M31, M61};
use DType::{BF16, F16, F32, F64, I64};

/// One client's symbols for `tensor`, with a weight of 1, and the step that they count.
fn symbols(tensor: Tensor, numbers: Numbers, seed: u8) -> (Vec<i64>, f64) {
    let input = check(single(tensor), numbers, 1.0).unwrap();
    let (encoding, rng) = (input.encoding.clone(), &mut generator(seed));
    let steps = encoding.range_symbols().map_or(encoding.declared_steps(), |length| {
        let totals = add_up(encoding.field, length, &[&input.block_maxima(&mut generator(0))]);
        Steps::measured(&encoding, &totals, None).unwrap()
    });
    let step = encoding.step_exponent().map_or_else(|| steps.of(0..1)[0].step(), step);
    let mut all = vec![0; encoding.symbols];
    quantise(input.into(), steps, rng).fill(0, &mut all);
    (all.split_off(encoding.header_length()), step)
}

#[test]
fn a_layout_gives_the_stated_field_and_runs() {
    let (free, weight) = (dequantised(10), [12, 6]);
    let (m31, m61) = (Numbers { field: Some(M31), ..free }, Numbers { field: Some(M61), ..free });
    for (numbers, tensors, (field, symbols, runs)) in [
        (free, &[(F32, 1), (BF16, 1023), (F16, 0)][..], (M31, 1024, 2)),
        (free, &[(F32, 2047), (F32, 2048)], (M31, 4095, 3)),
        (free, &[(F32, 1024), (F64, 1023)], (M31, 1024 + 15 * 1023, 1)),
        (free, &[(F32, 1023), (F64, 1)], (M61, 1024, 2)),
        (free, &[(F64, 1024), (F64, 1), (F32, 1024)], (M61, 2049, 3)),
        (m31, &[(F64, 1024), (F64, 1)], (M31, 1024 + 15, 1)),
        (m61, &[(F32, 1024), (F64, 1)], (M61, 1025, 2)),
        (free, &[(F32, 1), (I64, 1)], (M31, 1 + 14, 1)),
        (Numbers { bound: Some(1.0), ..free }, &[(F32, 2048), (F64, 1)], (M61, 2049, 0)),
    ] {
        let found = encoding(numbers, tensors);
        let expected = (field, weight[usize::from(field == M61)] + symbols, runs);
        assert_eq!((found.field, found.symbols, found.runs), expected, "{tensors:?}");
    }
}

#[test]
fn a_value_moves_evenly_over_the_reals_that_round_to_it() {
    // Each has the distances to the ends of its interval, towards zero and away from it.
    let cases = [
        (F16, 1.5, step(-11), step(-11)),
        (F16, -2.0, step(-11), step(-10)),
        (F16, step(-14), step(-25), step(-25)),
        (F16, -step(-24), step(-25), step(-25)),
        (F16, 65504.0, 16.0, 16.0),
        (BF16, 3.0, step(-7), step(-7)),
        (BF16, 1.0, step(-9), step(-8)),
        (F32, -0.75, step(-25), step(-25)),
        (F32, step(-149), step(-150), step(-150)),
        (F64, 1.5, step(-53), step(-53)),
        (F64, 1.0, step(-54), step(-53)),
    ];
    for ((dtype, value, inward, outward), field) in cases.iter().flat_map(|&c| [(c, M31), (c, M61)])
    {
        if (dtype, field) == (F64, M31) {
            continue;
        }
        let numbers = Numbers { field: Some(field), ..dequantised(2) };
        let (symbols, step) = symbols(Tensor::rounded(dtype, &[value; 2047]), numbers, 1);
        let (unmoved, mut quarters) = ((value / step) as i64, [0; 4]);
        for symbol in symbols {
            let offset = (symbol - unmoved) as f64 * step * value.signum();
            assert!(-inward - step / 2.0 <= offset && offset <= outward + step / 2.0);
            quarters[((offset + inward) / (inward + outward) * 4.0).clamp(0.0, 3.0) as usize] += 1;
        }
        let is_even = quarters.iter().all(|count| (400..625).contains(count));
        assert!(is_even, "{dtype} {value} in {field}: {quarters:?}");
    }
}

/// The least float16 spans the most steps, so a draw that is too coarse leaves its low bits alike.
#[test]
fn moves_are_as_fine_as_the_step() {
    for field in [M31, M61] {
        let numbers = Numbers { field: Some(field), ..dequantised(2) };
        let mut residues = [0; 4];
        for symbol in symbols(Tensor::rounded(F16, &[step(-24); 2000]), numbers, 1).0 {
            residues[symbol as usize % 4] += 1;
        }
        assert!(residues.iter().all(|count| (420..580).contains(count)), "{residues:?}");
    }
}

#[test]
fn a_move_follows_from_the_seed_and_the_position_however_the_vector_is_cut() {
    for field in [M31, M61] {
        let numbers = Numbers { field: Some(field), ..dequantised(2) };
        let input =
            || ["a", "b"].map(|name| (name.into(), Tensor::rounded(BF16, &[3.0; 2100]))).into();
        let source = |seed| {
            let (input, rng) = (check(input(), numbers, 1.0).unwrap(), &mut generator(seed));
            let steps = input.steps_alone(rng);
            quantise(input.into(), steps, rng)
        };
        let mut whole = vec![0; 4200];
        source(1).fill(0, &mut whole);
        assert_eq!(add_up(field, 4200, &[source(1)])[..4200], whole);
        assert_ne!(whole[100..200], whole[2200..2300]);
        let moved = |seed| symbols(Tensor::rounded(BF16, &[3.0; 100]), numbers, seed).0;
        assert!(moved(1).iter().zip(moved(2)).all(|(a, b)| *a != b));
    }
}

#[test]
fn zeros_integers_hashes_and_metrics_are_not_moved() {
    let signs: Vec<_> = (0..128).map(|bit| [1.0, -1.0][bit % 3 % 2]).collect();
    for (field, bound) in [(None, None), (Some(M61), None), (None, Some(8.0))] {
        let mut input: Tensors = [
            ("long".into(), Tensor::rounded(F32, &[[0.0, 0.7]; 600].concat())),
            ("steps".into(), tensor(I64, &[7_i64])),
            ("ward (check of labels)".into(), Tensor::rounded(F64, &signs)),
            ("loss".into(), Tensor::rounded(F64, &[1e-20, 0.3])),
        ]
        .into();
        let numbers = Numbers { field, bound, ..dequantised(2) };
        let result =
            reduce(numbers, &[(input.clone(), 3.0), (input.clone(), 5.0)]).unwrap().tensors;
        assert!(result["long"].to_f64().into_iter().step_by(2).all(|value| value == 0.0));
        input.retain(|name, _| {
            name != "long" && (name != "loss" || field.is_none() && bound.is_none())
        });
        assert!(input.iter().all(|(name, tensor)| result[name] == *tensor), "{field:?} {bound:?}");
    }
}

#[test]
fn a_moved_value_is_clamped_to_the_limit() {
    for (field, bound) in [(M31, 1.0), (M61, 1.0), (M31, 1e-20), (M61, 1e-20)] {
        let (field, max_weight) = (Some(field), Some(1.0));
        let numbers =
            Numbers { field, bound: Some(bound), max_weight, clip: true, ..dequantised(2) };
        let values = [[1.0, -1.0, 1.5, -6e4]; 100].concat();
        let (symbols, step) = symbols(Tensor::rounded(F16, &values), numbers, 1);
        let most = (bound / step).round_ties_even() as i64;
        let at_the_limit = symbols.iter().filter(|symbol| symbol.abs() == most).count();
        assert!(
            symbols.iter().zip(values).all(|(&n, x)| (1..=most).contains(&(n * x.signum() as i64)))
        );
        // Two thirds of the reals that round to 1 are above it.
        assert!(if bound == 1.0 {
            (310..355).contains(&at_the_limit)
        } else {
            at_the_limit == 400
        });
    }
}

/// With the least blur, the block maxima leave no room for a move that they do not cover.
#[test]
fn a_range_covers_the_moved_values() {
    for dtype in [F16, BF16, F32, F64] {
        let input =
            check(single(Tensor::rounded(dtype, &[1.5; 1000])), dequantised(2), 1.0).unwrap();
        let half_a_place = dtype.spacing().epsilon / 2.0;
        assert!(input.tensors[0].1.run_maxima[0] - 1.5 >= half_a_place, "{dtype}");
    }
}
