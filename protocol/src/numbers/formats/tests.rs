//! The properties that every number format must have, checked through the real quantiser and
//! assembler.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::select;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::numbers::assemble::{Assembled, Assembler};
use crate::numbers::check::Checked;
use crate::numbers::dequantise::Dequantiser;
use crate::numbers::dtype::DType;
use crate::numbers::encoding::{Encoding, Numbers};
use crate::numbers::error::InputError;
use crate::numbers::privacy::calibration::Privacy;
use crate::numbers::quantise::Quantiser;
use crate::numbers::ranges::Steps;
use crate::numbers::scale::Operation::{Mean, Sum, WeightedMean};
use crate::numbers::source::Source;
use crate::numbers::tensor::{Form, Layout, Tensor, Tensors};
use crate::numbers::tests::{add_up, defaults, generator};
use crate::params::field::Field;
use crate::params::version::Protocol;

const COHORT: usize = 3;
/// The largest magnitude of any input here.
const LIMIT: f64 = 100.0;

/// Settings under which tensors of one dtype take one number format.
#[derive(Clone, Copy, Debug)]
struct Row {
    format: &'static str,
    numbers: Numbers,
    dtype: DType,
    /// The least length at which that format is chosen.
    least: usize,
}

fn rows() -> Vec<Row> {
    let free = |operation| defaults(operation, COHORT);
    let bounded = |operation| {
        let max_weight = (operation == WeightedMean).then_some(4.0);
        Numbers { bound: Some(LIMIT), max_weight, ..free(operation) }
    };
    let first = |operation| Numbers { protocol: Protocol::One, ..bounded(operation) };
    let moved = |numbers| Numbers { dequantise: true, ..numbers };
    let in_m31 = |numbers| Numbers { field: Some(Field::M31), ..numbers };
    let paired = |numbers| Numbers { is_paired: true, ..in_m31(numbers) };
    // The norm of no input here reaches this clip.
    let privacy = Privacy { clip: 1e4, noise: 1.0 };
    let calibration = privacy.calibrate(None, 10_000, (COHORT, COHORT), None).ok();
    let rows = [
        ("WholeInteger", first(Sum), DType::I32, 0),
        ("WholeInteger", in_m31(first(Mean)), DType::I8, 0),
        ("FixedPoint", first(WeightedMean), DType::I64, 0),
        ("FixedPoint", in_m31(bounded(Sum)), DType::F32, 0),
        ("FixedPoint", moved(bounded(WeightedMean)), DType::BF16, 0),
        ("NormClipped", Numbers { calibration, ..free(Mean) }, DType::F32, 0),
        ("LimbFloat", free(Sum), DType::F16, 0),
        ("LimbFloat", free(WeightedMean), DType::F64, 0),
        ("LimbInteger", free(Sum), DType::I8, 0),
        ("LimbInteger", bounded(WeightedMean), DType::I64, 0),
        ("Ranged", free(Sum), DType::F32, 8193),
        ("Ranged", moved(free(WeightedMean)), DType::F16, 0),
        ("Ranged", moved(free(WeightedMean)), DType::F64, 0),
        ("Paired", paired(free(Sum)), DType::F32, 8193),
        ("Paired", paired(moved(free(WeightedMean))), DType::BF16, 0),
        ("Paired", paired(moved(free(WeightedMean))), DType::F64, 1024),
    ];
    rows.map(|(format, numbers, dtype, least)| Row { format, numbers, dtype, least }).into()
}

/// Two tensors of one row, so that the second starts wherever the first ends.
struct Case {
    row: Row,
    layout: Layout,
    encoding: Encoding,
    inputs: Vec<(Tensors, f64)>,
}

impl Case {
    fn new(row: Row, lengths: [usize; 2], seed: u64) -> Self {
        let form = |length| Form { dtype: row.dtype, shape: vec![row.least + length] };
        let layout: Layout =
            ["a", "b"].map(String::from).into_iter().zip(lengths.map(form)).collect();
        let encoding = Encoding::new(row.numbers, &layout).unwrap();
        let rng = &mut StdRng::seed_from_u64(seed);
        let input = |_| {
            let mut fill = |(name, form): (&String, &Form)| {
                let value = |_| {
                    [LIMIT, -LIMIT, 0.0, rng.random_range(-LIMIT..LIMIT)][rng.random_range(0..4)]
                };
                (name.clone(), of_values(row.dtype, &Vec::from_iter((0..form.shape[0]).map(value))))
            };
            let tensors = layout.iter().map(&mut fill).collect();
            let is_weighted = row.numbers.operation == WeightedMean;
            (tensors, if is_weighted { f64::from(rng.random_range(1..=8)) / 2.0 } else { 1.0 })
        };
        let inputs = (0..COHORT).map(input).collect();
        Self { row, layout, encoding, inputs }
    }

    /// Each client's vector before any noise, and the round's steps.
    fn vectors(&self) -> (Vec<Arc<Quantiser>>, Steps) {
        let check = |(input, weight): &(Tensors, f64)| {
            Checked::new(input.clone(), self.encoding.clone(), *weight).unwrap()
        };
        let checked: Vec<_> = self.inputs.iter().map(check).collect();
        let maxima: Vec<_> =
            checked.iter().map(|c| Box::new(c.block_maxima(&mut generator(0)))).collect();
        let totals =
            add_up(self.encoding.field, self.encoding.range_symbols().unwrap_or(0), &maxima);
        let steps = Steps::measured(&self.encoding, &totals, None).unwrap();
        let vector = |input: Checked| {
            let moves = Dequantiser::new(&[1; 32].into(), self.encoding.field);
            let dequantiser = self.row.numbers.dequantise.then_some(moves);
            Arc::new(Quantiser { input: input.into(), steps: steps.clone(), dequantiser })
        };
        (checked.into_iter().map(vector).collect(), steps)
    }

    fn assemble(&self, steps: &Steps, sums: &[i64], piece: usize) -> Option<Assembled> {
        let (encoding, steps) = (self.encoding.clone(), steps.clone());
        let mut assembler = Assembler::new(&self.layout, encoding, steps, COHORT);
        sums.chunks(piece).try_for_each(|sums| assembler.push(sums)).ok()?;
        Some(assembler.finish())
    }

    /// The result, put together from the pieces in which it leaves.
    fn drain(&self, steps: &Steps, sums: &[i64], piece: usize) -> Tensors {
        let mut assembler =
            Assembler::new(&self.layout, self.encoding.clone(), steps.clone(), COHORT);
        let mut found = BTreeMap::<String, (Form, Vec<u8>)>::new();
        for sums in [&[][..]].into_iter().chain(sums.chunks(piece)) {
            assembler.push(sums).unwrap();
            let Ok(()) = assembler.drain(|name, form, data| {
                found.entry(name.to_owned()).or_insert((form.clone(), Vec::new())).1.extend(data);
                Ok::<_, std::convert::Infallible>(())
            });
        }
        let tensor = |(form, data): (Form, _)| Tensor::new(form.dtype, form.shape, data).unwrap();
        found.into_iter().map(|(name, held)| (name, tensor(held))).collect()
    }
}

fn of_values(dtype: DType, values: &[f64]) -> Tensor {
    if dtype.is_float() {
        return Tensor::rounded(dtype, values);
    }
    let bytes =
        values.iter().flat_map(|&x| (x as i64).to_le_bytes().into_iter().take(dtype.size()));
    Tensor::new(dtype, vec![values.len()], Vec::from_iter(bytes)).unwrap()
}

/// Lengths that are empty, odd, or on either side of a run and of a chunk.
fn lengths() -> impl Strategy<Value = [usize; 2]> {
    [select(vec![0, 1, 2, 7, 1023, 1025]), select(vec![1, 3, 64, 2051])]
}

#[test]
fn every_file_has_a_row_and_every_row_takes_its_format() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/src/numbers/formats");
    let sources = std::fs::read_dir(folder).unwrap().map(|file| file.unwrap().path());
    let sources: String = sources.map(|path| std::fs::read_to_string(path).unwrap()).collect();
    let implemented =
        sources.lines().filter_map(|line| line.strip_prefix("impl NumberFormat for "));
    let implemented: BTreeSet<_> = implemented.map(|rest| rest.trim_end_matches(" {")).collect();
    assert_eq!(implemented, rows().iter().map(|row| row.format).collect());
    for row in rows() {
        for place in Case::new(row, [1, 2], 0).encoding.places {
            assert!(format!("{:?}", place.format).starts_with(row.format), "{row:?}");
        }
    }
}

#[test]
fn a_value_that_cannot_be_encoded_is_refused_by_its_position() {
    for row in rows() {
        let case = Case::new(row, [5, 2051], 0);
        let is_limited = row.numbers.bound.is_some();
        let bad = [row.dtype.is_float().then_some(f64::NAN), is_limited.then_some(-LIMIT - 8.0)];
        for bad in bad.into_iter().flatten() {
            let (mut input, weight) = case.inputs[0].clone();
            let mut values = input["b"].to_f64();
            values[2049] = bad;
            input.insert("b".to_owned(), of_values(row.dtype, &values));
            let Err(
                InputError::NotFinite { tensor, index }
                | InputError::OutOfRange { tensor, index, .. }
                | InputError::BeyondWindow { tensor, index },
            ) = Checked::new(input, case.encoding.clone(), weight)
            else {
                panic!("{bad} passes in {row:?}")
            };
            assert_eq!((&tensor[..], &index[..]), ("b", &[2049][..]));
        }
    }
}

proptest! {
    #![proptest_config(crate::tests::seeded(8))]

    #[test]
    fn a_vector_is_the_same_however_it_is_cut(lengths in lengths(), seed: u64, piece in 1..40_usize) {
        for case in rows().into_iter().map(|row| Case::new(row, lengths, seed)) {
            let (vector, length) = (case.vectors().0.remove(0), case.encoding.symbols);
            let (mut whole, mut pieces) = (vec![9; length + 50], vec![8; length + 50]);
            vector.fill(0, &mut whole);
            pieces.chunks_mut(piece).enumerate().for_each(|(n, out)| vector.fill(n * piece, out));
            prop_assert!(whole == pieces && whole[length..] == [0; 50], "{:?}", case.row);
        }
    }

    #[test]
    fn a_sum_never_wraps_and_decodes_within_its_error_in_any_pieces(
        lengths in lengths(),
        seed: u64,
        piece in 1..40_usize,
    ) {
        for case in rows().into_iter().map(|row| Case::new(row, lengths, seed)) {
            let ((vectors, steps), row) = (case.vectors(), case.row);
            let sums = add_up(case.encoding.field, case.encoding.symbols, &vectors);
            let [result, in_pieces] = [sums.len(), piece].map(|n| case.assemble(&steps, &sums, n).unwrap());
            prop_assert!(result.tensors == in_pieces.tensors, "{:?}", row);
            prop_assert_eq!(result.max_error, in_pieces.max_error);
            prop_assert!(result.tensors == case.drain(&steps, &sums, 97 * piece), "{:?}", row);
            prop_assert!(result.max_error < 0.6 || row.dtype == DType::BF16, "{:?}", row);
            let weights = case.inputs.iter().map(|(_, weight)| weight);
            let divisor = if row.numbers.operation == Sum { 1.0 } else { weights.sum() };
            for (name, found) in &result.tensors {
                let inputs: Vec<_> = case.inputs.iter().map(|(x, w)| (x[name].to_f64(), w)).collect();
                prop_assert_eq!(found.shape(), &case.layout[name].shape[..]);
                for (at, found) in found.to_f64().into_iter().enumerate() {
                    let exact = inputs.iter().map(|(x, w)| x[at] * *w).sum::<f64>() / divisor;
                    // The last term is the rounding of `exact` itself.
                    prop_assert!((found - exact).abs() <= result.max_error + 1e-13, "{:?}", row);
                }
            }
        }
    }

    #[test]
    fn no_sum_makes_a_format_panic(lengths in lengths(), seed: u64) {
        for case in rows().into_iter().map(|row| Case::new(row, lengths, seed)) {
            let (half, rng) = (case.encoding.field.half() as i64, &mut StdRng::seed_from_u64(seed));
            let symbol = |at| match at < case.encoding.header_length() {
                true => 1,
                false => [half, -half, 0, 1][rng.random_range(0..4)],
            };
            let sums: Vec<_> = (0..case.encoding.symbols).map(symbol).collect();
            let result = case.assemble(&case.vectors().1, &sums, 777);
            prop_assert!(result.is_none_or(|result| result.max_error.is_finite()), "{:?}", case.row);
        }
    }
}
