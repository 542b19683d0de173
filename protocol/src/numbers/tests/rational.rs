//! Protocol 2's results beside exact rational arithmetic.

use half::{bf16, f16};
use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::Signed;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::Operation::{Mean, Sum, WeightedMean};
use super::*;
use crate::numbers::scale::step;

/// Every float64 is a whole number of 2^-UNIT.
const UNIT: usize = 1074;

/// Clients with inputs, of which the first `summed` stay to the end. The cohort may be larger.
struct Case {
    numbers: Numbers,
    inputs: Vec<(Tensors, f64)>,
    summed: usize,
}

pub(super) fn exact(value: f64) -> BigRational {
    BigRational::from_float(value).unwrap()
}

fn units(value: f64) -> BigInt {
    let (mantissa, exponent, sign) = num_traits::Float::integer_decode(value);
    // A denormal comes with its mantissa doubled, and an exponent one below the unit's.
    ((BigInt::from(mantissa) * sign) << (i32::from(exponent) + UNIT as i32 + 1)) >> 1_u8
}

/// An element in units, read with none of the code under test.
fn element(tensor: &Tensor, index: usize) -> BigInt {
    let bytes = &tensor.data()[index * tensor.dtype().size()..][..tensor.dtype().size()];
    units(match tensor.dtype() {
        DType::F16 => f16::from_le_bytes(bytes.try_into().unwrap()).into(),
        DType::BF16 => bf16::from_le_bytes(bytes.try_into().unwrap()).into(),
        DType::F32 => f32::from_le_bytes(bytes.try_into().unwrap()).into(),
        DType::F64 => f64::from_le_bytes(bytes.try_into().unwrap()),
        DType::I8 | DType::I16 | DType::I32 | DType::I64 => {
            return BigInt::from_signed_bytes_le(bytes) << UNIT;
        }
        _ => return BigInt::from_bytes_le(num_bigint::Sign::Plus, bytes) << UNIT,
    })
}

/// Bits of precision, and the exponents of the least and the largest value.
pub(super) fn limits(dtype: DType) -> (i32, i32, i32) {
    match dtype {
        DType::F16 => (11, -24, 15),
        DType::BF16 => (8, -133, 127),
        DType::F32 => (24, -149, 127),
        _ => (53, -149, 127),
    }
}

/// Each stretch of values has a size of its own, at which all clients are or which they are far
/// below.
pub(super) fn floats(dtype: DType, length: usize, sizes: &[i32], rng: &mut StdRng) -> Tensor {
    let (below, is_extreme) = (*[0, 0, 0, 3, 40].choose(rng).unwrap(), rng.random_bool(0.3));
    let largest = dtype.largest_float().min(f32::MAX.into());
    let mut value = |index: usize| {
        let size = sizes[index * sizes.len() / length];
        let fraction = if is_extreme { 2.0 } else { rng.random_range(-2.0..2.0) };
        (fraction * step(size - below)).clamp(-largest, largest)
    };
    let values: Vec<f64> = (0..length).map(&mut value).collect();
    Tensor::rounded(dtype, &values)
}

/// Any bit pattern, and the type's extremes. `shift` keeps a sum of 64 bits from overflowing.
fn integers(dtype: DType, shift: u32, rng: &mut StdRng) -> Tensor {
    let top = 1_u64 << (8 * dtype.size() - 1);
    let patterns = [rng.random(), rng.random(), rng.random_range(0..4), top, top - 1, u64::MAX];
    let stored = |pattern: u64| {
        let pattern = match dtype {
            DType::Bool => pattern & 1,
            DType::I64 => (pattern as i64 >> shift) as u64,
            DType::U64 => pattern >> shift,
            _ => pattern,
        };
        pattern.to_le_bytes().into_iter().take(dtype.size())
    };
    Tensor::new(dtype, vec![6], patterns.into_iter().flat_map(stored).collect::<Vec<_>>()).unwrap()
}

impl Case {
    fn draw(seed: u64, dtype: DType, length: usize, most_inputs: usize) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let cohort = *[2, 3, 4, 10, 16, 17, 100, 1000].choose(rng).unwrap();
        let mut some_of =
            |all: usize| if rng.random_bool(0.6) { all } else { rng.random_range(2..=all) };
        let measured = some_of(cohort).min(most_inputs);
        let summed = some_of(measured);
        let operation = *[Sum, Mean, WeightedMean, WeightedMean].choose(rng).unwrap();
        let field = *[None, None, None, Some(Field::M31), Some(Field::M61)].choose(rng).unwrap();
        let (_, least, most) = limits(dtype);
        let sizes =
            [least, most, rng.random_range(least..=most), rng.random_range(least..=most), 0];
        let (usual, spread) =
            (rng.random_range(-9.0..12.0), *[0.0, 1.0, 21.0].choose(rng).unwrap());
        let input = |client: usize| {
            let weight = match rng.random_range(0..8) {
                _ if operation != WeightedMean => 1.0,
                0 if client > 0 => 0.0,
                1 => rng.random_range(1..1_000_000).into(),
                _ => 10_f64.powf(usual + rng.random_range(-spread..=spread)).clamp(1e-9, 1e12),
            };
            let tensor = match dtype.is_float() {
                true => floats(dtype, length, &sizes, rng),
                false => integers(dtype, if operation == Sum { 10 } else { 0 }, rng),
            };
            (single(tensor), weight)
        };
        let numbers = Numbers { field, ..defaults(operation, cohort) };
        Self { numbers, inputs: (0..measured).map(input).collect(), summed }
    }

    fn result(&self) -> Assembled {
        reduce_first(self.summed, self.numbers, &self.inputs).unwrap()
    }

    fn divisor(&self) -> BigRational {
        match self.numbers.operation {
            Sum => exact(1.0),
            _ => self.inputs[..self.summed].iter().map(|(_, weight)| exact(*weight)).sum(),
        }
    }

    /// The true value at each of `indices`, and what the result has there.
    fn compare(
        &self,
        result: &Assembled,
        indices: impl Iterator<Item = usize>,
    ) -> Vec<(usize, BigRational, BigRational)> {
        let divisor = self.divisor();
        // Unreduced, since reducing takes most of the time.
        let pair = |index| {
            let term =
                |(input, weight): &(Tensors, f64)| element(&input["x"], index) * units(*weight);
            let sum: BigInt = self.inputs[..self.summed].iter().map(term).sum();
            let truth = BigRational::new_raw(sum * divisor.denom(), divisor.numer() << (2 * UNIT));
            let found = element(&result.tensors["x"], index);
            (index, truth, BigRational::new_raw(found, BigInt::from(1) << UNIT))
        };
        indices.map(pair).collect()
    }
}

fn is_within(a: &BigRational, b: &BigRational, limit: &BigRational) -> bool {
    let distance = (a.numer() * b.denom() - b.numer() * a.denom()).abs();
    distance * limit.denom() <= limit.numer() * a.denom() * b.denom()
}

/// Half a unit in the last place of `value`, or a little more.
fn rounding(dtype: DType, value: f64) -> f64 {
    let (bits, least, _) = limits(dtype);
    (value.abs() * step(-bits)).max(step(least - 1)) * 1.001
}

#[test]
fn integers_are_exact_in_a_sum_and_correctly_rounded_in_a_mean() {
    for (seed, &dtype) in (0..180).zip(DType::ALL[..9].iter().cycle()) {
        let case = Case::draw(seed, dtype, 6, 1000);
        let (result, mut is_whole) = (case.result(), true);
        for (index, truth, found) in case.compare(&result, 0..6) {
            let (floor, half) = (truth.floor(), exact(0.5));
            let is_up = match (&truth - &floor).cmp(&half) {
                std::cmp::Ordering::Equal => floor.to_integer().bit(0),
                side => side.is_gt(),
            };
            assert!(found == floor + exact(f64::from(is_up)), "seed {seed}, index {index}");
            assert!(is_within(&truth, &found, &exact(result.max_error)), "seed {seed}");
            is_whole &= truth == found;
        }
        assert_eq!((result.rounded.is_empty(), result.max_error == 0.0), (is_whole, is_whole));
        assert!(case.numbers.operation == Sum || result.tensors["x"].dtype() == dtype);
    }
}

#[test]
fn multi_limb_floats_lose_only_the_rounding_to_their_dtype() {
    for (seed, &dtype) in (0..160).zip(DType::ALL[9..].iter().cycle()) {
        // With one value, `max_error` cannot hide behind another that is larger.
        let length = if seed / 4 % 2 == 0 { 1 } else { 10 };
        let case = Case::draw(seed, dtype, length, 1000);
        let result = case.result();
        let values = result.tensors["x"].to_f64();
        for (index, truth, found) in case.compare(&result, 0..length) {
            assert!(is_within(&truth, &found, &exact(result.max_error)), "seed {seed}");
            let allowed = exact(rounding(dtype, values[index]));
            assert!(is_within(&truth, &found, &allowed), "seed {seed}, index {index}");
        }
        assert!(case.numbers.operation == Sum || result.tensors["x"].dtype() == dtype);
        if let Some(total) = result.total_weight {
            assert!(is_within(&exact(total), &case.divisor(), &exact(rounding(DType::F64, total))));
        }
    }
}

#[test]
fn ranged_floats_are_within_max_error_and_the_stated_share_of_their_run() {
    const LENGTH: usize = 17 * 1024 + 700;
    for (seed, &dtype) in (0..60).zip(DType::ALL[9..].iter().cycle()) {
        let case = Case::draw(seed, dtype, LENGTH, if seed % 20 == 3 { 1000 } else { 17 });
        let (result, divisor) = (case.result(), case.divisor());
        let values = result.tensors["x"].to_f64();
        let mut ranges = [0.0; 17];
        for (input, weight) in &case.inputs {
            let mut largest = [0.0_f64; 17];
            for (index, value) in input["x"].to_f64().into_iter().enumerate() {
                largest[16.min(index / 1024)] = largest[16.min(index / 1024)].max(value.abs());
            }
            ranges.iter_mut().zip(largest).for_each(|(range, most)| *range += weight * most);
        }
        let field =
            case.numbers.field.unwrap_or(if dtype == DType::F64 { Field::M61 } else { Field::M31 });
        let share = case.summed as f64 * 1.001 * step(if field == Field::M31 { -29 } else { -59 });
        let edges = (1..=17).flat_map(|run| [run * 1024 - 1, run * 1024]).chain([0, LENGTH - 1]);
        for (index, truth, found) in case.compare(&result, edges) {
            assert!(is_within(&truth, &found, &exact(result.max_error)), "seed {seed}");
            let range = ranges[16.min(index / 1024)] + case.inputs.len() as f64 * step(-160);
            let last_bits =
                rounding(dtype, values[index]) + 4.0 * rounding(DType::F64, values[index]);
            let allowed = exact(share * range) / &divisor + exact(last_bits);
            assert!(is_within(&truth, &found, &allowed), "seed {seed}, index {index}");
        }
        assert!(case.numbers.operation == Sum || result.tensors["x"].dtype() == dtype);
    }
}

/// Ranged, short and bounded tensors in both fields, from the least value to the largest.
#[test]
fn max_error_bounds_a_dequantised_mean_against_the_inputs_as_given() {
    let mut cases = 0;
    for (seed, &dtype) in (0..1600).zip(DType::ALL[9..].iter().cycle()) {
        let length = [1, 1, 10, 2100][seed as usize / 4 % 4];
        let mut case = Case::draw(seed, dtype, length, if length == 1 { 100 } else { 4 });
        if case.numbers.operation != WeightedMean {
            continue;
        }
        case.numbers.dequantise = true;
        let largest =
            |of: &dyn Fn(&(Tensors, f64)) -> f64| case.inputs.iter().map(of).fold(0.0, f64::max);
        let bound = largest(&|(x, _)| x["x"].to_f64().into_iter().fold(0.0, |a, x| x.abs().max(a)));
        let max_weight = largest(&|(_, weight)| *weight);
        if seed / 16 % 2 == 1 && (1e-30..=1e30).contains(&bound) {
            (case.numbers.bound, case.numbers.max_weight) = (Some(bound), Some(max_weight));
        }
        let result = case.result();
        for (index, truth, found) in case.compare(&result, (0..length).step_by(1 + length / 20)) {
            assert!(is_within(&truth, &found, &exact(result.max_error)), "seed {seed}, {index}");
        }
        assert_eq!(result.tensors["x"].dtype(), dtype, "seed {seed}");
        cases += 1;
    }
    assert!(cases > 700);
}

/// Inputs that cancel leave nothing but the moves, which the steps' rounding alone would not cover.
#[test]
fn max_error_is_not_slack_where_dequantised_inputs_cancel() {
    for &dtype in &DType::ALL[9..] {
        for bound in [None, Some(1.0 + step(-7))] {
            let input =
                |sign: f64| (single(Tensor::rounded(dtype, &[sign * (1.0 + step(-7)); 1000])), 1.0);
            let (field, max_weight) = (Some(Field::M61), Some(1.0));
            let numbers = Numbers { field, bound, max_weight, ..dequantised(2) };
            let result = reduce(numbers, &[input(1.0), input(-1.0)]).unwrap();
            let worst = result.tensors["x"].to_f64().into_iter().fold(0.0, |a, x| x.abs().max(a));
            assert!(result.max_error / 3.0 < worst && worst <= result.max_error, "{dtype}");
        }
    }
}

/// In float64 the step is most of the error, so a bound that is a little short shows.
#[test]
fn max_error_holds_for_every_value_and_is_not_slack() {
    for (seed, cohort) in [(0, 2), (1, 3), (2, 2), (3, 3)] {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut input = |client| {
            let size = if client == 2 { 1e6 } else { 1.0 };
            let values: Vec<f64> = (0..17_000).map(|_| rng.random_range(-size..size)).collect();
            (single(tensor(DType::F64, &values)), rng.random_range(0.1..9.0))
        };
        let numbers = Numbers { field: Some(Field::M31), ..defaults(WeightedMean, cohort) };
        let case = Case { numbers, inputs: (0..cohort).map(&mut input).collect(), summed: 2 };
        let result = case.result();
        let pairs = case.compare(&result, (0..17_000).step_by(7));
        let all_within = |limit: f64| {
            let limit = exact(limit);
            pairs.iter().all(|(_, truth, found)| is_within(truth, found, &limit))
        };
        assert!(all_within(result.max_error) && !all_within(0.8 * result.max_error), "seed {seed}");
    }
}
