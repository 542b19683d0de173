//! Sixteen bits a value.

use rand::RngExt;
use veilsum_kernels::pairs::{LIMIT, pack, unpack};

use super::*;
use crate::numbers::scale::Operation::{Sum, WeightedMean};

fn paired(numbers: Numbers) -> Numbers {
    Numbers { is_paired: true, field: Some(Field::M31), ..numbers }
}

#[test]
fn every_pair_comes_back_and_every_symbol_is_some_pair() {
    let edges = [-LIMIT, 1 - LIMIT, -1, 0, 1, LIMIT - 1, LIMIT];
    let pairs = (-LIMIT..=LIMIT).flat_map(|a| edges.into_iter().flat_map(move |b| [a, b, b, a]));
    let halves = Vec::from_iter(pairs);
    let (mut symbols, mut found) = (vec![0; halves.len() / 2], vec![0; halves.len()]);
    pack(&halves, &mut symbols);
    unpack(&symbols, &mut found);
    let half = Field::M31.half() as i64;
    assert!(found == halves && symbols.iter().all(|symbol| symbol.abs() <= half));
    unpack(&[half, -half, 5 + 46339 * 7], &mut found);
    assert_eq!(found[..6], [20_854, 23_171, -20_854, -23_171, 5, 7]);
}

#[test]
fn a_step_is_the_least_that_leaves_room_for_the_total_and_the_rounding() {
    let encoding = encoding(paired(defaults(Sum, 10)), &[(DType::F32, 17 * 1024 + 1)]);
    assert_eq!((encoding.symbols, encoding.runs), (17 * 512 + 1, 17));
    for (total, expected) in [(23_164.0, 1.0), (23_164.001, 2.0), (11_582.0, 0.5)] {
        let mut sum = vec![0; encoding.range_symbols().unwrap()];
        veilsum_kernels::limbs::split_floats(&[total; 17], 1.0, encoding.range_window(), &mut sum);
        let steps = Steps::measured(&encoding, &sum, None).unwrap();
        assert_eq!(steps.of(0..17)[16].step(), expected);
    }
}

#[test]
fn a_thousand_clients_at_their_largest_do_not_carry() {
    let values = Vec::from_iter((0..1025).map(|at| [3.0, -3.0, -3.0, 3.0, 3.0][at % 5]));
    let input = (single(Tensor::rounded(DType::F32, &values)), 7.0);
    let result = reduce(paired(dequantised(1000)), &vec![input; 1000]).unwrap();
    let errors = result.tensors["x"].to_f64().into_iter().zip(values).map(|(a, b)| (a - b).abs());
    assert!(errors.fold(0.0, f64::max) <= result.max_error && result.max_error < 0.4);
}

#[test]
fn a_tensor_is_named_if_its_rounding_is_over_a_hundredth_of_it() {
    let rng = &mut StdRng::seed_from_u64(0);
    let mut input = |sign: f64| {
        let mut draw = |offset: f64| {
            let values = (0..4096).map(|_| sign * offset + rng.random_range(-1.0..1.0));
            Tensor::rounded(DType::F32, &Vec::from_iter(values))
        };
        let tensors = [("plain", draw(0.0)), ("cancelled", draw(1000.0)), ("nearly", draw(10.0))];
        let zeros = ("zeros", Tensor::rounded(DType::F32, &[0.0; 9]));
        (tensors.into_iter().chain([zeros]).map(|(name, t)| (name.to_owned(), t)).collect(), 1.0)
    };
    let numbers = Numbers { dequantise: true, ..paired(defaults(WeightedMean, 2)) };
    let warnings = reduce(numbers, &[input(1.0), input(-1.0)]).unwrap().warnings;
    assert!(warnings.len() == 1 && warnings[0].contains("rounding of \"cancelled\" is over 1%"));
}

/// Equal moves of two values would cancel in their difference, which would be on the grid again.
#[test]
fn no_two_values_share_their_move() {
    let ones = Tensor::rounded(DType::BF16, &[1.5; 64]);
    let model =
        |tensor: &Tensor| Tensors::from(["a", "b"].map(|name| (name.into(), tensor.clone())));
    let input = check(model(&ones), paired(dequantised(2)), 1.0).unwrap();
    let (header, rng) = (input.encoding.header_length(), &mut generator(1));
    let (steps, mut symbols, mut halves) = (input.steps_alone(rng), [0; 64], [0; 128]);
    let scales = [0, 1].map(|run| steps.of(0..2)[run].step());
    quantise(input.into(), steps, rng).fill(header, &mut symbols);
    unpack(&symbols, &mut halves);
    let moved =
        Vec::from_iter(halves.iter().enumerate().map(|(at, &q)| q as f64 * scales[at / 64]));
    for shift in 1..100 {
        let is_alike =
            |at: &usize| (moved[*at] - moved[at + shift]).abs() <= scales[0].max(scales[1]);
        assert!(!(64_usize.saturating_sub(shift)..).take(16).all(|at| is_alike(&at)), "{shift}");
    }
}
