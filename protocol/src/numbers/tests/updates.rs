//! `since` and `max_norm`.

use num_rational::BigRational;
use num_traits::Signed;
use rand::RngExt;
use rand::seq::IndexedRandom;
use uuid::Uuid;

use super::Operation::{Mean, Sum, WeightedMean};
use super::rational::{exact, floats, limits};
use super::*;
use crate::hooks::without;
use crate::numbers::lazy::lazy;
use crate::numbers::norm::NormLimit;
use crate::numbers::privacy::calibration::Privacy;
use crate::numbers::start::Start;
use crate::numbers::warnings::of_weight;
use crate::params::version::Defence;

const FLOATS: [DType; 4] = [DType::F16, DType::BF16, DType::F32, DType::F64];
const HASH: &str = "ward (check of labels)";

/// The settings that the spec of such a call has.
fn limited(operation: Operation, cohort: usize, most: Option<f64>, clips: bool) -> Numbers {
    let max_norm = most.map(|most| NormLimit { most, clips });
    Numbers { max_norm, dequantise: operation == WeightedMean, ..defaults(operation, cohort) }
}

fn encoding_since(numbers: Numbers, input: &Tensors, since: Option<&Tensors>) -> Encoding {
    let layout = layout_of(input);
    let start = since.map(|since| Start::new(&lazy(since.clone()), &layout, Uuid::nil()).unwrap());
    Encoding::since(numbers, &layout, start).unwrap()
}

fn mean_since(
    numbers: Numbers,
    since: Option<&Tensors>,
    inputs: &[(Tensors, f64)],
) -> Result<Assembled, NoResult> {
    let encoding = encoding_since(numbers, &inputs[0].0, since);
    let check = |(x, w): &(Tensors, f64)| Checked::new(x.clone(), encoding.clone(), *w).unwrap();
    let checked = inputs.iter().map(check).collect();
    reduce_checked(inputs.len(), encoding, checked, &layout_of(&inputs[0].0))
}

fn uniform(dtype: DType, length: usize, size: f64, rng: &mut StdRng) -> Tensor {
    Tensor::rounded(dtype, &Vec::from_iter((0..length).map(|_| rng.random_range(-size..size))))
}

fn plus(start: &Tensor, update: &Tensor) -> Tensor {
    let sums = start.to_f64().into_iter().zip(update.to_f64()).map(|(a, b)| a + b);
    Tensor::rounded(start.dtype(), &Vec::from_iter(sums))
}

fn norm(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |norm, value| value.hypot(norm))
}

#[test]
fn max_error_bounds_the_distance_from_the_exact_mean_whatever_the_start() {
    for seed in 0..600 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (dtype, length) = (FLOATS[seed as usize % 4], *[1, 5, 300, 1100].choose(rng).unwrap());
        let length = if seed % 50 < 4 { 17_000 } else { length };
        let (_, least, most) = limits(dtype);
        let sizes = [rng.random_range(least..most.min(90)), 0, rng.random_range(-9..9)];
        let start = floats(dtype, length, &sizes, rng);
        let operation = *[Mean, WeightedMean].choose(rng).unwrap();
        let input = |_| {
            let other = floats(dtype, length, &sizes, rng);
            let tensor = match rng.random_range(0..4) {
                0 => start.clone(),
                1 => plus(&start, &uniform(DType::F64, length, step(sizes[2] - 12), rng)),
                2 => floats(dtype, length, &[9, -9], rng),
                _ => other,
            };
            let weight = if operation == Mean { 1.0 } else { rng.random_range(0.1..900.0) };
            (single(tensor), weight)
        };
        let inputs: Vec<_> = (0..3).map(input).collect();
        let field = *[None, Some(Field::M31), Some(Field::M61)].choose(rng).unwrap();
        let bound = rng.random_bool(0.3).then(|| step(sizes.into_iter().max().unwrap().max(9) + 3));
        let max_weight = bound.filter(|_| operation == WeightedMean).map(|_| 900.0);
        let numbers = Numbers { field, bound, max_weight, ..limited(operation, 3, None, false) };
        let result = mean_since(numbers, Some(&single(start)), &inputs).unwrap();

        let total: BigRational = inputs.iter().map(|(_, weight)| exact(*weight)).sum();
        let values: Vec<_> = inputs.iter().map(|(x, w)| (x["x"].to_f64(), exact(*w))).collect();
        let found = result.tensors["x"].to_f64();
        for at in (0..length).step_by(1 + length / 12) {
            let truth = values.iter().map(|(x, w)| exact(x[at]) * w).sum::<BigRational>() / &total;
            assert!((truth - exact(found[at])).abs() <= exact(result.max_error), "seed {seed}");
        }
    }
}

/// In float64 the differences have more bits than a float64, and the first two cancel.
#[test]
fn a_difference_that_no_float64_holds_is_sent_whole() {
    let start = single(tensor(DType::F64, &[1.0_f64]));
    let inputs = [1e30, -1e30, 7.5].map(|x: f64| (single(tensor(DType::F64, &[x])), 1.0));
    let result = mean_since(defaults(Mean, 3), Some(&start), &inputs).unwrap();
    assert_eq!(result.tensors["x"].to_f64(), [2.5]);
}

#[test]
fn the_steps_follow_the_update_and_not_the_model() {
    let rng = &mut StdRng::seed_from_u64(0);
    let start = uniform(DType::F64, 17_000, 1.0, rng);
    let mut input = || (single(plus(&start, &uniform(DType::F64, 17_000, 1e-6, rng))), 1.0);
    let (inputs, since) = ([input(), input()], single(start.clone()));
    let numbers = Numbers { field: Some(Field::M31), ..defaults(Mean, 2) };
    let error = |since| mean_since(numbers, since, &inputs).unwrap().max_error;
    assert!(error(Some(&since)) * 1e4 < error(None));
}

#[test]
fn a_frozen_tensor_comes_back_bit_for_bit_in_every_number_format() {
    for (dtype, length) in FLOATS.into_iter().flat_map(|dtype| [(dtype, 9), (dtype, 17_000)]) {
        let rng = &mut StdRng::seed_from_u64(0);
        let mut values = uniform(dtype, length, 3.0, rng).to_f64();
        values[..3].copy_from_slice(&[-0.0, 0.0, 1.0]);
        let (frozen, trained) = (Tensor::rounded(dtype, &values), uniform(dtype, length, 1.0, rng));
        let model = |trained| [("frozen".to_owned(), frozen.clone()), ("x".to_owned(), trained)];
        let since = Tensors::from(model(trained.clone()));
        let inputs = [0.3, 70.0].map(|w| (model(uniform(dtype, length, 1.0, rng)).into(), w));
        for (operation, bound) in [(Mean, None), (WeightedMean, None), (WeightedMean, Some(9.0))] {
            // With `clips`, every client here scales its update, and so moves its floats.
            for clips in [false, true] {
                let most = Some(if clips { 0.1 } else { 1e3 });
                let numbers = Numbers { bound, ..limited(operation, 2, most, clips) };
                let result = mean_since(numbers, Some(&since), &inputs).unwrap();
                assert!(result.tensors["frozen"] == frozen && result.tensors["x"] != trained);
            }
        }
    }
}

#[test]
fn a_value_moves_within_its_own_last_place_and_not_within_that_of_its_update() {
    // The last place of 1.5 in bfloat16 is 2^-7, which is the whole update.
    let [start, input] =
        [1.5, 1.5 + step(-7)].map(|x| single(Tensor::rounded(DType::BF16, &[x; 1024])));
    for field in [Field::M31, Field::M61] {
        let numbers = Numbers { field: Some(field), ..limited(WeightedMean, 2, None, false) };
        let checked =
            Checked::new(input.clone(), encoding_since(numbers, &input, Some(&start)), 1.0);
        let (checked, rng) = (checked.unwrap(), &mut generator(0));
        let (steps, header) = (checked.steps_alone(rng), checked.encoding.header_length());
        let (unit, mut symbols) = (steps.of(0..1)[0].step() / step(-7), [0; 1024]);
        quantise(checked.into(), steps, rng).fill(header, &mut symbols);
        let [least, most] =
            [symbols.iter().min(), symbols.iter().max()].map(|s| *s.unwrap() as f64 * unit);
        assert!((0.5..0.51).contains(&least) && (1.49..1.5).contains(&most), "{least} {most}");
    }
}

#[test]
fn a_small_start_is_compared_in_the_masked_vector_and_a_large_one_in_the_spec() {
    let model = |length, value| single(Tensor::rounded(DType::F32, &vec![value; length]));
    let hash =
        |length, name| Start::new(&lazy(model(length, 1.0)), &layout_of(&model(length, 0.0)), name);
    assert!(hash(255, Uuid::nil()).unwrap().public_hash().is_none());
    let [one, other] =
        [Uuid::nil(), Uuid::max()].map(|n| hash(256, n).unwrap().public_hash().unwrap());
    assert_ne!(one, other);

    let (input, numbers) = (model(255, 2.0), limited(WeightedMean, 3, None, false));
    let encoding = |start| encoding_since(numbers, &input, Some(&model(255, start)));
    // A weight of zero does not hide a client's start.
    let checked = |start, weight| Checked::new(input.clone(), encoding(start), weight).unwrap();
    for (odd, reader, agrees) in
        [(1.0, 1.0, true), (1.5, 1.0, false), (1.5, 1.5, false), (1.0, 1.5, false)]
    {
        let clients = vec![checked(1.0, 1.0), checked(1.0, 2.0), checked(odd, 0.0)];
        match reduce_checked(3, encoding(reader), clients, &layout_of(&input)) {
            Ok(result) => assert!(agrees && result.tensors == input),
            Err(cause) => assert!(!agrees && matches!(cause, NoResult::OtherStart)),
        }
    }
}

#[test]
fn differential_privacy_clips_the_update_and_adds_noise_to_a_frozen_tensor_too() {
    let calibration = Privacy { clip: 1.0, noise: 1e-3 }.calibrate(None, 4, (3, 3), None).ok();
    let model = |x: [f32; 2]| -> Tensors {
        [("frozen", [5.0; 2]), ("x", x)].map(|(n, x)| (n.into(), tensor(DType::F32, &x))).into()
    };
    let (numbers, inputs) =
        (Numbers { calibration, ..defaults(Mean, 3) }, vec![(model([130.0, 240.0]), 1.0); 3]);
    let result = mean_since(numbers, Some(&model([100.0, 200.0])), &inputs).unwrap();
    let [frozen, x] = ["frozen", "x"].map(|name| result.tensors[name].to_f64());
    assert!((x[0] - 100.6).abs() < 0.01 && (x[1] - 200.8).abs() < 0.01, "{x:?}");
    assert!(frozen != [5.0; 2] && (frozen[0] - 5.0).abs() < 0.01);
}

#[test]
fn the_norm_leaves_out_integers_hashes_and_the_start() {
    let signs = tensor(DType::F64, &[1.0_f64; 128]);
    let model = |x: [f32; 2]| -> Tensors {
        let steps = ("steps".to_owned(), tensor(DType::I64, &[900_i64]));
        [("x".to_owned(), tensor(DType::F32, &x)), steps, (HASH.to_owned(), signs.clone())].into()
    };
    let (input, since) = (model([13.0, 24.0]), single(tensor(DType::F32, &[10.0_f32, 20.0])));
    let check = |most, clips| {
        let encoding = encoding_since(limited(Mean, 2, Some(most), clips), &input, Some(&since));
        Checked::new(input.clone(), encoding, 1.0)
    };
    assert_eq!(check(5.0, false).map(|c| (c.norm, c.clipped)).unwrap(), (Some(5.0), 0));
    assert!(matches!(check(4.9, false), Err(InputError::OverNorm { norm: 5.0, .. })));
    assert_eq!(check(1.0, true).map(|c| (c.norm, c.clipped)).unwrap(), (Some(5.0), 2));

    let inputs = [(input.clone(), 1.0), (input.clone(), 1.0)];
    let result = mean_since(limited(Mean, 2, Some(1.0), true), Some(&since), &inputs).unwrap();
    assert!((result.norm.unwrap() - 1.0).abs() < 1e-5);
    assert!(result.tensors[HASH] == signs && result.tensors["steps"] == input["steps"]);
    let x = result.tensors["x"].to_f64();
    assert!((x[0] - 10.6).abs() < 1e-5 && (x[1] - 20.8).abs() < 1e-5, "{x:?}");
}

#[test]
fn what_no_number_format_takes_is_named_and_not_scaled_down() {
    for (bad, clips) in [f64::NAN, f64::INFINITY, 1e300].into_iter().zip([true, false, true]) {
        let input = single(tensor(DType::F64, &[1.0, bad]));
        let refusal = check(input, limited(Sum, 2, Some(0.5), clips), 1.0).err().unwrap();
        assert!(refusal.to_string().contains("at index [1]"), "{refusal}");
    }
    // This value has no update, but its move would not fit the window.
    let [start, input] = [0.0, 1.0].map(|x| single(tensor(DType::F64, &[1e300, x])));
    let encoding = encoding_since(limited(WeightedMean, 2, None, false), &input, Some(&start));
    assert!(matches!(Checked::new(input, encoding, 1.0), Err(InputError::BeyondWindow { .. })));
}

/// Every client is at the limit and in one direction, which is the most that honest ones can do.
#[test]
fn scaled_updates_have_the_norm_of_the_limit_and_pass_the_readers_check() {
    for seed in 0..240 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (dtype, operation) =
            (FLOATS[seed as usize % 4], [Sum, Mean, WeightedMean][seed as usize % 3]);
        let length = if seed < 24 { 17_000 } else { *[1, 40, 1100].choose(rng).unwrap() };
        let (most, start) = (*[0.01, 0.5].choose(rng).unwrap(), uniform(dtype, length, 0.5, rng));
        let update = Tensor::rounded(dtype, &vec![rng.random_range(1.0..60.0); length]);
        let since = (operation != Sum && rng.random()).then(|| single(start.clone()));
        let input = single(if since.is_some() { plus(&start, &update) } else { update });
        let inputs = [1.0, 3.0, 0.2].map(|weight| (input.clone(), weight));
        let (bound, field) = (
            rng.random_bool(0.3).then_some(most),
            [None, Some(Field::M61)][seed as usize / 12 % 2],
        );
        let max_weight = (operation == WeightedMean).then_some(3.0);
        let numbers =
            Numbers { bound, field, max_weight, ..limited(operation, 3, Some(most), true) };
        let result = mean_since(numbers, since.as_ref(), &inputs).unwrap();
        let expected = if operation == Sum { 3.0 * most } else { most };
        let last_places =
            encoding_since(numbers, &input, since.as_ref()).start.map(|s| s.last_places);
        let allowed = 0.01 * expected + last_places.unwrap_or(0.0);
        assert!((result.norm.unwrap() - expected).abs() < allowed, "seed {seed}");
        if since.is_none() {
            let found = norm(&result.tensors["x"].to_f64());
            assert!((found / expected - 1.0).abs() < 0.02, "seed {seed}");
        }
    }
}

/// Without the move, the low digits of scale × value would give the value away.
#[test]
fn a_client_that_scales_moves_its_floats_in_a_sum_too() {
    let input = single(Tensor::rounded(DType::BF16, &vec![3.0; 17_000]));
    let distinct_values = |most| {
        let checked = check(input.clone(), limited(Sum, 2, Some(most), true), 1.0).unwrap();
        let (rng, mut symbols) = (&mut generator(0), [0; 9]);
        let steps = checked.steps_alone(rng);
        quantise(checked.into(), steps, rng).fill(0, &mut symbols);
        std::collections::BTreeSet::from(symbols).len()
    };
    assert_eq!((distinct_values(1e3), distinct_values(1.0)), (1, 9));
}

/// A limb that only one client fills would have that client's sign.
#[test]
fn the_limbs_of_a_client_that_scales_are_those_of_an_ordinary_input() {
    let rng = &mut StdRng::seed_from_u64(0);
    for (dtype, has_start) in FLOATS[..3].iter().flat_map(|&dtype| [(dtype, false), (dtype, true)])
    {
        let [input, start] = [(); 2].map(|()| single(uniform(dtype, 200, 1.0, rng)));
        let encoding = |most| {
            encoding_since(limited(Mean, 2, most, true), &input, has_start.then_some(&start))
        };
        let checked =
            |input: &Tensors, most| Checked::new(input.clone(), encoding(most), 1.0).unwrap();
        let alone =
            reduce_checked(1, encoding(None), vec![checked(&input, Some(3.0))], &layout_of(&input));
        let limbs = |checked: Checked| {
            let mut symbols = vec![0; checked.encoding.symbols];
            quantise(checked.into(), Steps::default(), &mut generator(1)).fill(0, &mut symbols);
            symbols
        };
        let scaled = alone.unwrap().tensors;
        assert!(scaled != input);
        assert!(limbs(checked(&input, Some(3.0))) == limbs(checked(&scaled, None)));
    }
}

/// The cheat skips its own check. Its block maxima are true, so the check of ranges passes.
#[test]
fn only_the_readers_check_stops_a_member_that_breaks_max_norm() {
    for (operation, length) in [(Sum, 17_000), (Mean, 5), (WeightedMean, 5), (WeightedMean, 17_000)]
    {
        let input = |norm: f64| {
            single(Tensor::rounded(DType::F32, &vec![norm / (length as f64).sqrt(); length]))
        };
        let since = (operation != Sum).then(|| input(0.0));
        let encoding =
            |most| encoding_since(limited(operation, 3, most, false), &input(0.0), since.as_ref());
        let result = |cheats_norm: f64, weight: f64| {
            let honest = || Checked::new(input(0.999), encoding(Some(1.0)), 1.0).unwrap();
            let cheat = Checked::new(input(cheats_norm), encoding(None), weight).unwrap();
            reduce_checked(
                3,
                encoding(Some(1.0)),
                vec![honest(), honest(), cheat],
                &layout_of(&input(0.0)),
            )
        };
        assert!(result(1.7, 1.0).is_ok());
        for (cheats_norm, weight) in [(1.8, 1.0), (1e3, 1.0), (1.8, 1e9)] {
            assert!(matches!(result(cheats_norm, weight), Err(NoResult::BeyondNorm { .. })));
            assert!(without(Defence::NormCheck, || result(cheats_norm, weight)).is_ok());
        }
    }
}

/// The moves are then far larger than the updates, and only the start's last places cover them.
#[test]
fn honest_updates_of_one_last_place_pass_the_readers_check() {
    let mut values = vec![1.5; 4096];
    let start = single(Tensor::rounded(DType::BF16, &values));
    values[0] += step(-7);
    let inputs = vec![(single(Tensor::rounded(DType::BF16, &values)), 1.0); 2];
    let result =
        mean_since(limited(WeightedMean, 2, Some(step(-7)), false), Some(&start), &inputs).unwrap();
    assert!(result.norm.unwrap() > 10.0 * step(-7) && result.tensors == inputs[0].0);
}

#[test]
fn a_weight_is_worth_a_warning_if_it_dominates_or_is_lost() {
    let warning = |dtype, share, contributors| {
        of_weight(share, contributors, &layout_of(&single(Tensor::rounded(dtype, &[1.0]))))
    };
    assert!(warning(DType::F32, 0.96, 5).unwrap().contains("shows its input"));
    assert!(warning(DType::F32, 1200.0 / 1e9, 5).unwrap().contains("lost in rounding"));
    assert!(warning(DType::BF16, 1e-4, 5).unwrap().contains("lost in rounding"));
    for (dtype, share, contributors) in [
        (DType::F32, 0.95, 5),
        (DType::F32, 1e-4, 5),
        (DType::F32, 0.0, 5),
        (DType::BF16, 1e-3, 1000),
    ] {
        assert_eq!(warning(dtype, share, contributors), None);
    }
}
