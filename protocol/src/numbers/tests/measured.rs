//! Protocol 2's choice of multi-limb and ranged values, its steps, and what it refuses or warns of.

use super::Operation::{Mean, Sum, WeightedMean};
use super::*;
use crate::numbers::exact::Exact;
use crate::params::field::Field::{M31, M61};

fn full(length: usize, value: f32) -> Tensor {
    tensor(DType::F32, &vec![value; length])
}

fn long(value: f32) -> Tensors {
    single(full(17 * 1024, value))
}

#[test]
fn a_layout_gives_the_stated_field_limbs_and_runs() {
    use DType::{Bool, F32, F64, I8, I64};
    let (sum, weighted) = (defaults(Sum, 10), defaults(WeightedMean, 10));
    let bounded = Numbers { bound: Some(1.0), ..sum };
    for (numbers, tensors, expected) in [
        (sum, &[(F32, 16_384)][..], (M31, 12 * 16_384, None)),
        (sum, &[(F32, 16_385)], (M31, 16_385, Some(16 * 12))),
        (sum, &[(F32, 2047), (F32, 1023), (F32, 16_384)], (M31, 18_431 + 12 * 1023, Some(17 * 12))),
        (sum, &[(F64, 1023), (F32, 16_384)], (M31, 16_384 + 12 * 1023, Some(16 * 12))),
        (sum, &[(F64, 1024), (F32, 16_384)], (M61, 17_408, Some(17 * 6))),
        (sum, &[(Bool, 1), (I8, 10), (I64, 100)], (M31, 311, None)),
        (weighted, &[(F32, 10), (I64, 1)], (M31, 12 + 150 + 14, None)),
        (bounded, &[(F32, 20_000), (F32, 1), (I64, 1)], (M61, 20_003, None)),
        (Numbers { clip: true, ..sum }, &[(F32, 20_000)], (M61, 20_000, None)),
    ] {
        let found = encoding(numbers, tensors);
        assert_eq!((found.field, found.symbols, found.range_symbols()), expected, "{tensors:?}");
    }
}

#[test]
fn a_step_is_the_least_that_cannot_wrap() {
    let encoding = encoding(defaults(Sum, 3), &[(DType::F32, 17 * 1024)]);
    let window = encoding.range_window();
    // With E = 3, a total of (p − E) / 2 is the largest that the step 1 holds.
    let most = f64::from((1 << 30) - 2);
    let totals = [most, most + 1e-6, most / 2.0, 0.0, step(-160), step(129)];
    let mut limbs = vec![0; 17 * window.limbs()];
    veilsum_kernels::limbs::split_floats(&totals, 1.0, window, &mut limbs);
    let steps = Steps::measured(&encoding, &limbs, None).unwrap();
    let expected = [0, 1, -1, i32::MIN, -189, 100].map(i32::to_be_bytes);
    assert_eq!(steps.to_bytes()[..24], *expected.as_flattened());
}

#[test]
fn a_member_that_takes_away_from_the_totals_stops_the_others() {
    let input = check(long(1.0), defaults(Sum, 2), 1.0).unwrap();
    let (own, encoding) = (input.block_maxima(&mut generator(0)), &input.encoding);
    let honest = add_up(M31, encoding.range_symbols().unwrap(), &[&own]);
    assert!(Steps::measured(encoding, &honest, Some(&own)).is_ok());
    // Takes `by` eighths from the last run, whose sixth limb counts units of 2^-15.
    let lowered = |by: i64| {
        let mut totals = honest.clone();
        totals[16 * encoding.range_window().limbs() + 5] -= by << 12;
        totals
    };
    assert!(Steps::measured(encoding, &lowered(1), Some(&own)).is_err());
    assert!(Steps::measured(encoding, &lowered(1), None).is_ok());
    assert!(Steps::measured(encoding, &lowered(16), None).is_err());
    let mut borrowed = honest.clone();
    borrowed[0] -= 1;
    assert!(Steps::measured(encoding, &borrowed, None).is_err());
}

/// A member lowers every total to just above each honest client's own block maximum, so none of
/// them stops.
#[test]
fn readers_notice_a_sum_that_wraps_under_false_ranges() {
    use rand::RngExt;
    let (numbers, rng) = (defaults(Sum, 6), &mut StdRng::seed_from_u64(0));
    let mut input = || {
        let values: Vec<f32> = (0..17 * 1024).map(|_| rng.random_range(-1.0..1.0)).collect();
        single(tensor(DType::F32, &values))
    };
    let inputs = [(); 4].map(|()| input());
    let sum_under = |total: f64| {
        let (layout, rng) = (layout_of(&inputs[0]), &mut generator(0));
        let encoding = Encoding::new(numbers, &layout).unwrap();
        let mut limbs = vec![0; encoding.range_symbols().unwrap()];
        veilsum_kernels::limbs::split_floats(
            &[total; 17],
            1.0,
            encoding.range_window(),
            &mut limbs,
        );
        let sources = inputs.clone().map(|input| {
            let input = check(input, numbers, 1.0).unwrap();
            let steps = Steps::measured(&encoding, &limbs, Some(&input.block_maxima(rng)));
            quantise(input.into(), steps.unwrap(), rng)
        });
        let sums = add_up(M31, encoding.symbols, &sources);
        let steps = Steps::measured(&encoding, &limbs, None).unwrap();
        Assembler::new(&layout, encoding, steps, 4).push(&sums)
    };
    assert!(sum_under(4.0).is_ok());
    assert!(matches!(sum_under(2.01), Err(NoResult::BeyondRange { .. })));
}

/// The worst case for privacy: the other member subtracts its own block maxima from the totals.
#[test]
fn a_block_maximum_tells_its_runs_range_only_to_a_factor_of_two() {
    let input = check(single(full(1024 * 1024, 3.0)), defaults(WeightedMean, 2), 5.0).unwrap();
    let (window, length) = (input.encoding.range_window(), input.encoding.range_symbols().unwrap());
    let totals = add_up(M31, length, &[&input.block_maxima(&mut generator(0))]);
    let mut eighths = [0; 8];
    for limbs in totals.chunks_exact(window.limbs()) {
        let factor = Exact::join(limbs, window).to_f64() / 15.0;
        assert!((1.0..2.0).contains(&factor));
        eighths[((factor - 1.0) * 8.0) as usize] += 1;
    }
    assert!(eighths.iter().all(|count| (90..170).contains(count)), "{eighths:?}");
}

#[test]
fn a_dropout_with_huge_values_is_warned_of_and_cancellation_is_not() {
    let warnings = |summed, values: [f32; 3]| {
        let result =
            reduce_first(summed, defaults(Sum, 3), &values.map(|x| (long(x), 1.0))).unwrap();
        let exact: f64 = values[..summed].iter().copied().map(f64::from).sum();
        assert!((result.tensors["x"].to_f64()[0] - exact).abs() <= result.max_error);
        result.warnings
    };
    assert!(warnings(2, [1.0, 2.0, 1e9])[0].contains("far coarser"));
    assert_eq!(warnings(3, [1.0, 1e9, -1e9]).len(), 1);
    for (summed, values) in [(3, [1.0, 2.0, 1e9]), (2, [1.0, 2.0, 90.0]), (3, [1.0, -1.0, 0.0])] {
        assert_eq!(warnings(summed, values), [""; 0]);
    }
}

#[test]
fn a_model_of_short_tensors_is_told_of_bound() {
    let warnings = |short: usize, numbers| {
        let mut input = long(1.0);
        input.extend((0..short).map(|name| (name.to_string(), full(1000, 1.0))));
        check(input, numbers, 1.0).unwrap().warnings
    };
    let (usual, bounded) = (defaults(Mean, 2), Numbers { bound: Some(1.0), ..defaults(Mean, 2) });
    assert!(warnings(18, usual)[0].contains("declare a bound"));
    assert!(warnings(17, usual).is_empty() && warnings(18, bounded).is_empty());
}

#[test]
fn a_large_mask_in_a_weighted_mean_is_told_of_its_cost() {
    let warnings = |length, operation| {
        let mask = single(tensor(DType::Bool, &vec![1_u8; length]));
        check(mask, defaults(operation, 2), 1.0).unwrap().warnings
    };
    assert!(warnings(200_000, WeightedMean)[0].contains("send them as floats"));
    assert!(warnings(1000, WeightedMean).is_empty() && warnings(2_000_000, Mean).is_empty());
}

#[test]
fn what_is_outside_the_window_is_refused_or_warned_of() {
    for length in [1, 17_000] {
        let check = |value: f64, weight| {
            let input = single(tensor(DType::F64, &vec![value; length]));
            check(input, defaults(WeightedMean, 2), weight).map(|input| input.warnings)
        };
        for (value, weight) in [(3.5e38, 1.0), (-1e300, 0.0), (1e30, 1e30)] {
            assert!(matches!(check(value, weight), Err(InputError::BeyondWindow { .. })));
        }
        for weight in [1e-33, 1e39] {
            assert!(matches!(check(1.0, weight), Err(InputError::WeightBeyondWindow)));
        }
        assert!(matches!(check(f64::NAN, 0.0), Err(InputError::NotFinite { .. })));
        assert!(check(1e-300, 1.0).unwrap()[0].contains("round to zero"));
        assert!(check(1e-50, 1.0).unwrap().is_empty() && check(3.4e38, 1e14).unwrap().is_empty());
    }
}

#[test]
fn integers_use_all_64_bits_and_an_overflow_is_an_error() {
    let sum = |a: Tensor, b| reduce(defaults(Sum, 2), &[(single(a), 1.0), (single(b), 1.0)]);
    let (signed, unsigned) = (|x: i64| tensor(DType::I64, &[x]), |x: u64| tensor(DType::U64, &[x]));
    assert_eq!(sum(signed(i64::MIN), signed(i64::MAX)).unwrap().tensors["x"], signed(-1));
    assert_eq!(sum(unsigned(u64::MAX - 1), unsigned(1)).unwrap().tensors["x"], unsigned(u64::MAX));
    for (a, b) in [(signed(i64::MIN), signed(-1)), (unsigned(u64::MAX), unsigned(1))] {
        assert!(matches!(sum(a, b), Err(NoResult::Overflow { .. })));
    }
}

#[test]
fn the_extreme_weights_leave_integers_exact_with_or_without_a_bound() {
    for bound in [None, Some(1e19)] {
        for weights in [[1.0 / 3.0; 2], [1e-32, 3e-32], [1e38, 1e-32]] {
            let input = single(tensor(DType::I64, &[1_000_000_000, i64::MAX, i64::MIN]));
            let numbers = Numbers { bound, ..defaults(WeightedMean, 2) };
            let result = reduce(numbers, &weights.map(|weight| (input.clone(), weight))).unwrap();
            assert_eq!((result.tensors, result.max_error), (input, 0.0));
        }
    }
}

#[test]
fn a_bound_still_holds_for_integers() {
    let input = single(tensor(DType::I32, &[-9, 4, 9]));
    let bounded = Numbers { bound: Some(5.5), ..defaults(Sum, 2) };
    assert!(matches!(check(input.clone(), bounded, 1.0), Err(InputError::OutOfRange { .. })));
    let clipped = reduce(Numbers { clip: true, ..bounded }, &vec![(input, 1.0); 2]).unwrap();
    assert_eq!(clipped.tensors["x"], tensor(DType::I32, &[-10, 8, 10]));
}

/// A member can put any symbols into the sum.
#[test]
fn no_sum_makes_a_reader_panic() {
    use rand::RngExt;
    let rng = &mut StdRng::seed_from_u64(0);
    for (field, operation, dtype) in [M31, M61].into_iter().flat_map(|field| {
        [Sum, Mean, WeightedMean].into_iter().flat_map(move |op| DType::ALL.map(|d| (field, op, d)))
    }) {
        let layout: Layout = [("a", dtype, 3), ("b", DType::F16, 17_000)]
            .map(|(name, dtype, length)| (name.to_owned(), Form { dtype, shape: vec![length] }))
            .into();
        let numbers = Numbers { field: Some(field), ..defaults(operation, 2) };
        let (encoding, half) = (Encoding::new(numbers, &layout).unwrap(), field.half() as i64);
        let mut any = |length, least| -> Vec<i64> {
            (0..length).map(|_| [least, 0, 0, 0, 1, half][rng.random_range(0..6)]).collect()
        };
        let totals = any(encoding.range_symbols().unwrap(), 0);
        let sums = [any(encoding.header_length(), 1), any(encoding.symbols, -half)].concat();
        let steps = Steps::measured(&encoding, &totals, None).unwrap();
        let mut assembler = Assembler::new(&layout, encoding, steps, 2);
        if assembler.push(&sums).is_ok() {
            assert!(assembler.finish().max_error.is_finite());
        }
    }
}
