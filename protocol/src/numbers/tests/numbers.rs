//! Declared limits and their steps, which are all that protocol 1 has.

use half::f16;
use proptest::collection::vec;
use proptest::prelude::*;
use rand::RngExt;

use super::Operation::{Mean, Sum, WeightedMean};
use super::*;
use crate::numbers::scale::Scale;
use crate::params::field::Field::{M31, M61};

/// The settings of a round of protocol 1.
fn scale(
    field: Field,
    operation: Operation,
    bound: impl Into<Option<f64>>,
    max_weight: impl Into<Option<f64>>,
    cohort: usize,
) -> Numbers {
    let (field, bound, max_weight) = (Some(field), bound.into(), max_weight.into());
    Numbers { protocol: Protocol::One, field, bound, max_weight, ..defaults(operation, cohort) }
}

fn exponent(numbers: Numbers) -> i32 {
    Encoding::new(numbers, &Layout::new()).unwrap().step_exponent().unwrap()
}

fn twice(operation: Operation, a: Tensor, b: Tensor) -> Assembled {
    reduce(scale(M61, operation, None, None, 2), &[(single(a), 1.0), (single(b), 1.0)]).unwrap()
}

#[test]
fn the_default_steps_are_the_stated_ones() {
    assert_eq!(exponent(scale(M61, Sum, None, None, 10)), -36);
    assert_eq!(exponent(scale(M61, WeightedMean, None, None, 10)), -20);
    assert_eq!(exponent(scale(M61, Sum, None, None, 15)), -36);
    assert_eq!(exponent(scale(M61, Sum, None, None, 16)), -35);
    assert_eq!(exponent(scale(M31, Sum, 1.0, None, 10)), -26);
}

#[test]
fn a_whole_cohort_at_the_limit_does_not_wrap() {
    let cases = [
        (M61, Sum, None, None, 2_f64.powi(20), 1.0),
        (M61, WeightedMean, None, None, 2_f64.powi(20), 65536.0),
        (M61, WeightedMean, Some(1.0 / 3.0), Some(3.0), 1.0 / 3.0, 3.0),
        (M61, Mean, Some(1e30), None, 1e30, 1.0),
        (M31, Sum, Some(1.0), None, 1.0, 1.0),
        (M31, Mean, Some(1e-30), None, 1e-30, 1.0),
        (M31, WeightedMean, Some(8.0), Some(1000.0), 8.0, 1000.0),
    ];
    for (field, operation, bound, max_weight, limit, weight) in cases {
        for cohort in (2..=16).chain([1000]) {
            let inputs = vec![(single(tensor(DType::F64, &[limit, -limit])), weight); cohort];
            let result =
                reduce(scale(field, operation, bound, max_weight, cohort), &inputs).unwrap();
            let exact = if operation == Sum { limit * cohort as f64 } else { limit };
            let values = result.tensors["x"].to_f64();
            assert!(
                (values[0] - exact).abs() <= result.max_error && values[1] == -values[0],
                "{cohort} at {limit}"
            );
            assert!(result.max_error < exact * 1e-5);
        }
    }
}

#[test]
fn integers_at_the_fields_capacity_sum_exactly() {
    for cohort in 2..=16 {
        let most = ((1_i64 << 60) - 1) / cohort as i64;
        let scale = scale(M61, Sum, None, None, cohort);
        let result =
            reduce(scale, &vec![(single(tensor(DType::I64, &[most, -most])), 1.0); cohort])
                .unwrap();
        assert_eq!(
            result.tensors["x"],
            tensor(DType::I64, &[most * cohort as i64, -most * cohort as i64])
        );
        assert_eq!(result.max_error, 0.0);
        for beyond in [
            tensor(DType::I64, &[most + 1]),
            tensor(DType::I64, &[i64::MIN]),
            tensor(DType::U64, &[u64::MAX]),
        ] {
            assert!(matches!(
                check(single(beyond), scale, 1.0),
                Err(InputError::IntegerTooLarge { .. })
            ));
        }
    }
}

#[test]
fn random_weighted_means_are_within_the_reported_error() {
    for seed in 0..300 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (cohort, size, heaviest) = (
            rng.random_range(2..12),
            10_f64.powi(rng.random_range(-4..4)),
            10_f64.powi(rng.random_range(-1..5)),
        );
        let (field, bound, max_weight) =
            if seed % 2 == 0 { (M61, None, None) } else { (M31, Some(size), Some(heaviest)) };
        let mut draw = |_| {
            let values: Vec<f32> = (0..20).map(|_| rng.random_range(-size..size) as f32).collect();
            (single(tensor(DType::F32, &values)), rng.random_range(heaviest / 100.0..heaviest))
        };
        let inputs: Vec<_> = (0..cohort).map(&mut draw).collect();
        let result =
            reduce(scale(field, WeightedMean, bound, max_weight, cohort), &inputs).unwrap();
        let total: f64 = inputs.iter().map(|(_, weight)| weight).sum();
        for (index, value) in result.tensors["x"].to_f64().into_iter().enumerate() {
            let exact = inputs
                .iter()
                .map(|(input, weight)| input["x"].to_f64()[index] * weight)
                .sum::<f64>()
                / total;
            assert!((value - exact).abs() <= result.max_error, "seed {seed}");
        }
        assert!(result.max_error < size * 1e-4 + 1e-4, "seed {seed}: {}", result.max_error);
    }
}

#[test]
fn a_sum_widens_only_when_it_must() {
    let halves = |values: [f32; 4]| tensor(DType::F16, &values.map(f16::from_f32));
    for (input, sum) in [
        (tensor(DType::I8, &[1_i8, -2, 3, 100]), tensor(DType::I16, &[2_i16, -4, 6, 200])),
        (tensor(DType::I8, &[63_i8, -64]), tensor(DType::I8, &[126_i8, -128])),
        (tensor(DType::U8, &[255_u8]), tensor(DType::U16, &[510_u16])),
        (tensor(DType::U32, &[u32::MAX]), tensor(DType::U64, &[2 * u64::from(u32::MAX)])),
        (tensor(DType::Bool, &[0_u8, 0, 0, 7]), tensor(DType::U8, &[0_u8, 0, 0, 2])),
        (halves([1.0, 2.0, 3.0, 4.0]), halves([2.0, 4.0, 6.0, 8.0])),
        (halves([1.0, 2.0, 3.0, 60000.0]), tensor(DType::F32, &[2.0_f32, 4.0, 6.0, 120_000.0])),
    ] {
        assert_eq!(twice(Sum, input.clone(), input).tensors["x"], sum);
    }
}

#[test]
fn an_integer_mean_is_rounded_to_even_and_says_so() {
    for operation in [Mean, WeightedMean] {
        let result = twice(
            operation,
            tensor(DType::I32, &[1, 2, -1, -2, 4]),
            tensor(DType::I32, &[2, 3, -2, -3, 4]),
        );
        assert_eq!(result.tensors["x"], tensor(DType::I32, &[2, 2, -2, -2, 4]));
        assert_eq!(result.rounded, ["x"]);
        assert!((0.5..0.51).contains(&result.max_error));
    }
}

#[test]
fn a_large_weight_takes_large_values_and_counters() {
    let input: Tensors = [
        ("count".into(), tensor(DType::I64, &[3_000_000_i64])),
        ("x".into(), tensor(DType::F32, &[1e4_f32])),
    ]
    .into();
    let result = reduce(
        scale(M61, WeightedMean, None, None, 3),
        &[5e6, 1.0, 0.0].map(|w| (input.clone(), w)),
    )
    .unwrap();
    assert_eq!((result.tensors, result.total_weight), (input, Some(5_000_001.0)));
    assert!(result.max_error < 1e-9 && result.rounded.is_empty());
}

#[test]
fn weights_that_are_all_zero_have_no_mean() {
    let inputs = vec![(single(tensor(DType::F32, &[1.0_f32])), 0.0); 2];
    assert!(reduce(scale(M61, WeightedMean, None, None, 2), &inputs).is_err());
}

#[test]
fn a_bad_value_is_named_by_position_and_never_quoted() {
    let check = |value: f64, scale: Numbers, clip| {
        let mut values = vec![0.0; 6000];
        values[4321] = value;
        let tensor =
            Tensor::new(DType::F64, vec![6, 10, 100], bytemuck::cast_slice(&values).to_vec())
                .unwrap();
        check(single(tensor), Numbers { clip, ..scale }, 77777.0)
    };
    let (plain, bounded) = (scale(M61, Sum, None, None, 2), scale(M31, Sum, 2.0, None, 2));
    for (value, scale, clip, words) in [
        (f64::NAN, plain, true, "NaN"),
        (f64::NEG_INFINITY, plain, true, "NaN"),
        (1_234_567.0, plain, false, "at most 1048576"),
        (-1_234_567.0, self::scale(M61, WeightedMean, None, None, 2), false, "|weight × value|"),
        (2.0000001, bounded, false, "at most 2."),
    ] {
        let message = check(value, scale, clip).err().unwrap().to_string();
        assert!(
            message.contains("\"x\"") && message.contains("[4, 3, 21]") && message.contains(words),
            "{message}"
        );
        assert!(!message.contains("234") && !message.contains("777"), "{message}");
    }
    let (clipped, mut value) = (check(-50.0, bounded, true).unwrap(), [0]);
    let count = clipped.clipped;
    quantise(clipped.into(), Steps::default(), &mut generator(0)).fill(4321, &mut value);
    assert_eq!((count, value[0] as f64 * 2_f64.powi(exponent(bounded))), (1, -2.0));
}

#[test]
fn float32_clipped_to_the_bound_is_in_range() {
    let check = |value: f32| {
        check(single(tensor(DType::F32, &[value])), scale(M31, Sum, 0.1, None, 3), 1.0)
    };
    assert!(check(0.1).is_ok() && check(0.1_f32.next_up()).is_err());
}

#[test]
fn a_step_that_wipes_out_a_tensor_or_moves_an_integer_is_warned_of() {
    let weighted = scale(M61, WeightedMean, None, None, 3);
    let of_input = |value: f32, numbers| {
        check(single(tensor(DType::F32, &[0.0, value])), numbers, 1.0).unwrap().warnings
    };
    let of_result = |value: i64| {
        let inputs = vec![(single(tensor(DType::I64, &[value])), 1.0 / 3.0); 3];
        reduce(weighted, &inputs).unwrap().warnings
    };
    for warnings in [of_input(1e-8, weighted), of_result(1_000_000_000)] {
        let names = |words| warnings[0].contains(words);
        assert!(["\"x\"", "bound", "format 2"].into_iter().all(names), "{warnings:?}");
    }
    let bounded = scale(M61, WeightedMean, 1.0, 1.0, 3);
    let quiet = [of_input(0.0, weighted), of_input(1e-3, weighted), of_input(1e-8, bounded)];
    assert!(quiet.concat().is_empty() && of_result(1000).is_empty());
}

#[test]
fn bad_settings_are_refused() {
    let weighted = scale(M61, WeightedMean, None, None, 2);
    for weight in [-1.0, f64::NAN, f64::INFINITY, 1e10, 1e-12] {
        assert!(check(single(tensor(DType::F32, &[0_f32])), weighted, weight).is_err(), "{weight}");
    }
    for bound in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        assert!(matches!(
            Scale::new(M61, Sum, Some(bound), None, 2),
            Err(InputError::BadLimit { .. })
        ));
    }
    assert!(matches!(
        Scale::new(M31, Sum, None, None, 2),
        Err(InputError::LimitNeeded { setting: "bound" })
    ));
    assert!(matches!(
        Scale::new(M31, WeightedMean, Some(1.0), None, 2),
        Err(InputError::LimitNeeded { setting: "max_weight" })
    ));
}

proptest! {
    #![proptest_config(crate::tests::seeded(300))]

    #[test]
    fn floats_within_any_bound_sum_within_the_reported_error(
        field in prop::sample::select(&[M31, M61][..]),
        exponent in -60..60,
        // Multiples of 2^-40 add up exactly in float64, which gives the true sum.
        inputs in vec(vec(-(1_i64 << 40)..=1 << 40, 7), 2..20),
    ) {
        let (bound, unit) = (2_f64.powi(exponent), 2_f64.powi(exponent - 40));
        let floats = |input: &Vec<i64>| input.iter().map(|&x| x as f64 * unit).collect::<Vec<_>>();
        let tensors: Vec<_> = inputs.iter().map(|x| (single(tensor(DType::F64, &floats(x))), 1.0)).collect();
        let result = reduce(scale(field, Sum, bound, None, inputs.len()), &tensors).unwrap();
        for (index, value) in result.tensors["x"].to_f64().into_iter().enumerate() {
            let exact = inputs.iter().map(|input| input[index]).sum::<i64>() as f64 * unit;
            prop_assert!((value - exact).abs() <= result.max_error);
        }
        prop_assert!(result.max_error < bound * 1e-6);
    }

    #[test]
    fn integers_of_any_type_sum_exactly(
        dtype in prop::sample::select(&DType::ALL[..9]),
        inputs in vec(vec(-(1_i64 << 48)..1 << 48, 7), 2..9),
        shift in 0..48_u32,
    ) {
        let (least, most) = dtype.integer_range().into_inner();
        let value = |input: &[i64], index: usize| i64::clamp(input[index] >> shift, least, most);
        let stored = |input: &Vec<i64>| {
            let bytes = (0..7).flat_map(|i| value(input, i).to_le_bytes().into_iter().take(dtype.size()));
            (single(Tensor::new(dtype, vec![7], bytes.collect::<Vec<_>>()).unwrap()), 1.0)
        };
        let tensors: Vec<_> = inputs.iter().map(stored).collect();
        let result = reduce(scale(M61, Sum, None, None, inputs.len()), &tensors).unwrap();
        let exact = (0..7).map(|i| inputs.iter().map(|input| value(input, i)).sum::<i64>() as f64);
        prop_assert_eq!((result.tensors["x"].to_f64(), result.max_error), (exact.collect(), 0.0));
    }
}
