//! What differential privacy rests on: no rounded input has a norm above Δ.

use num_bigint::BigInt;
use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::numbers::privacy::calibration::{Calibration, Privacy};
use crate::numbers::quantise::Quantiser;
use crate::numbers::tensor::count_values;

fn private(privacy: Privacy, field: Field, input: &Tensors) -> Option<(Calibration, Checked)> {
    let values = count_values(&layout_of(input))?;
    let calibration = privacy.calibrate(Some(field), values, (3, 3), None).ok()?;
    let numbers = Numbers { calibration: Some(calibration), ..defaults(Operation::Sum, 3) };
    Some((calibration, check(input.clone(), numbers, 1.0).unwrap()))
}

/// The integers before the noise, which must be within Δ.
fn rounded(privacy: Privacy, field: Field, input: &Tensors) -> Option<(Calibration, Vec<i64>)> {
    let (calibration, input) = private(privacy, field, input)?;
    let mut integers = vec![0; input.encoding.symbols];
    Quantiser { input: input.into(), steps: Steps::default(), dequantiser: None }
        .fill(0, &mut integers);
    let square: BigInt = integers.iter().map(|&integer| BigInt::from(integer).pow(2)).sum();
    assert!(square <= BigInt::from(calibration.sensitivity).pow(2), "{calibration:?}");
    Some((calibration, integers))
}

fn finite() -> impl Strategy<Value = f64> {
    let edges = [0.0, 5e-324, f64::MIN_POSITIVE, f64::MAX, f64::MIN, 1.0, 1e-160, 1e160];
    let any_bits = any::<u64>().prop_map(f64::from_bits).prop_filter("finite", |x| x.is_finite());
    prop_oneof![any_bits, -1.0..1.0, proptest::sample::select(edges.to_vec())]
}

/// Tiny noise in m61 makes S over 2^53 steps, where a float's last bit is many of them.
fn settings() -> impl Strategy<Value = (Privacy, Field)> {
    let noise = prop_oneof![(-3.0..3.0, Just(Field::M31)), (-14.0..3.0, Just(Field::M61))];
    (-30.0..30.0, noise).prop_map(|(clip, (noise, field))| {
        (Privacy { clip: 10_f64.powf(clip), noise: 10_f64.powf(noise) }, field)
    })
}

proptest! {
    #![proptest_config(crate::tests::seeded(400))]

    #[test]
    fn any_floats_round_to_within_delta(
        (privacy, field) in settings(),
        doubles in vec(finite(), 0..40),
        bits in vec(any::<u16>(), 0..40),
        copies in prop_oneof![Just(1), 1..300_usize],
    ) {
        let halves: Vec<_> = bits.iter().map(|bits| bits & !(1 << 10)).collect();
        let singles: Vec<_> = doubles.iter().map(|&x| (x as f32).clamp(f32::MIN, f32::MAX)).collect();
        let tensors = [
            tensor(DType::F64, &doubles.repeat(copies)),
            tensor(DType::F32, &singles),
            tensor(DType::F16, &halves),
            tensor(DType::BF16, &halves),
        ];
        for count in 1..=tensors.len() {
            let input = tensors.iter().rev().take(count).map(|t| (t.dtype().to_string(), t.clone()));
            prop_assert!(rounded(privacy, field, &input.collect()).is_some());
        }
    }

    #[test]
    fn so_do_those_at_the_limit_and_their_direction_is_kept(
        (privacy, field) in settings(),
        direction in vec(-1.0..1.0_f64, 1..6),
        size in prop_oneof![Just(1.0), Just(1.0 + f64::EPSILON), 0.0..2.0, Just(1e270)],
    ) {
        let norm = direction.iter().fold(0.0, |norm: f64, x| norm.hypot(*x));
        let values: Vec<_> = direction.iter().map(|x| x / norm * privacy.clip * size).collect();
        let (calibration, integers) = rounded(privacy, field, &single(tensor(DType::F64, &values))).unwrap();
        let steps = privacy.clip * size.min(1.0) / step(calibration.exponent);
        for (integer, x) in integers.into_iter().zip(direction) {
            prop_assert!((integer as f64 - x / norm * steps).abs() <= 0.5 + 1e-12 * steps);
        }
    }
}

/// Every value is just past half a step, which is the most that rounding can add.
#[test]
fn rounding_alone_can_take_an_input_past_the_clip_but_not_past_delta() {
    let privacy = Privacy { clip: 1.0, noise: 1.0 };
    let ends_past_the_clip = |root: &usize| {
        let input = |x: f64| single(tensor(DType::F64, &vec![x; root * root]));
        let g = step(rounded(privacy, Field::M31, &input(0.0)).unwrap().0.exponent);
        let x = ((1.0 / g / *root as f64 - 0.501).floor() + 0.501) * g;
        rounded(privacy, Field::M31, &input(x)).unwrap().1[0] as f64 * *root as f64 > 1.0 / g
    };
    assert!((90..110).filter(ends_past_the_clip).count() >= 5);
}

#[test]
fn only_a_long_input_counts_as_clipped_and_only_its_values_get_noise() {
    for (values, clipped) in [([3.0_f32, 4.0], 0), ([3.0, 4.001], 2), ([0.0, 0.0], 0)] {
        let privacy = Privacy { clip: 5.0, noise: 1.0 };
        let (_, input) =
            private(privacy, Field::M31, &single(tensor(DType::F32, &values))).unwrap();
        assert_eq!((input.clipped, input.warnings.len()), (clipped, 0));
        let source = quantise(input.into(), Steps::default(), &mut StdRng::seed_from_u64(0));
        let (mut first, mut again) = ([7; 4], [7; 4]);
        source.fill(0, &mut first);
        source.fill(0, &mut again);
        assert_eq!((first.map(|symbol| symbol != 0), first), ([true, true, false, false], again));
    }
}
