mod clipping;
mod dequantised;
mod measured;
mod numbers;
mod paired;
mod rational;
mod streaming;
mod updates;

use std::ops::Deref;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::assemble::{Assembled, Assembler};
use super::check::Checked;
use super::dtype::DType;
use super::encoding::{Encoding, Numbers};
use super::error::{InputError, NoResult};
use super::quantise::quantise;
use super::ranges::{BlockMaxima, FalseTotal, Steps};
use super::scale::{Operation, step};
use super::source::Source;
use super::tensor::{Form, Layout, Tensor, Tensors, layout_of};
use crate::crypto::generator::Generator;
use crate::crypto::seed::Seed;
use crate::params::field::Field;
use crate::params::version::Protocol;

impl Steps {
    /// The steps from the whole of a range round's sum, which holds `own` if that is given.
    pub(crate) fn measured(
        encoding: &Encoding,
        sum: &[i64],
        own: Option<&BlockMaxima>,
    ) -> Result<Self, FalseTotal> {
        let mut totals = encoding.range_totals(own);
        totals.push(sum).map(|()| totals.finish())
    }
}

/// Protocol 2 with no setting.
pub fn defaults(operation: Operation, cohort: usize) -> Numbers {
    let (field, bound, max_weight) = (None, None, None);
    Numbers {
        protocol: Protocol::Two,
        operation,
        field,
        bound,
        max_weight,
        clip: false,
        dequantise: false,
        is_paired: false,
        max_norm: None,
        cohort,
        calibration: None,
    }
}

fn dequantised(cohort: usize) -> Numbers {
    Numbers { dequantise: true, ..defaults(Operation::WeightedMean, cohort) }
}

pub fn generator(seed: u8) -> Generator {
    Generator::new(&Seed::from([seed; 32]))
}

fn check(tensors: Tensors, numbers: Numbers, weight: f64) -> Result<Checked, InputError> {
    let encoding = Encoding::new(numbers, &layout_of(&tensors))?;
    Checked::new(tensors, encoding, weight)
}

/// The sum modulo the field's prime, with zero fill, read in pieces of an awkward length.
pub fn add_up(field: Field, length: usize, sources: &[impl Deref<Target: Source>]) -> Vec<i64> {
    let (p, piece) = (field.modulus() as i64, if length < 1000 { 5 } else { 701 });
    let (mut sums, mut values) = (vec![0; length + 3], vec![9; length + 3]);
    for source in sources {
        values.chunks_mut(piece).enumerate().for_each(|(n, values)| source.fill(n * piece, values));
        for (sum, value) in sums.iter_mut().zip(&values) {
            *sum = (*sum + value + p / 2).rem_euclid(p) - p / 2;
        }
    }
    sums
}

fn reduce(numbers: Numbers, inputs: &[(Tensors, f64)]) -> Result<Assembled, NoResult> {
    reduce_first(inputs.len(), numbers, inputs)
}

/// All of `inputs` set the steps, and the first `summed` are in the result, as the first one gets
/// it.
fn reduce_first(
    summed: usize,
    numbers: Numbers,
    inputs: &[(Tensors, f64)],
) -> Result<Assembled, NoResult> {
    let encoding = Encoding::new(numbers, &layout_of(&inputs[0].0)).unwrap();
    let checked =
        |(input, weight): &(Tensors, f64)| check(input.clone(), numbers, *weight).unwrap();
    reduce_checked(summed, encoding, inputs.iter().map(checked).collect(), &layout_of(&inputs[0].0))
}

/// The same for a reader with this `encoding`, which the clients need not have kept to.
fn reduce_checked(
    summed: usize,
    encoding: Encoding,
    checked: Vec<Checked>,
    layout: &Layout,
) -> Result<Assembled, NoResult> {
    let rng = &mut generator(summed as u8);
    let steps = encoding.range_symbols().map_or(encoding.declared_steps(), |length| {
        let ranges: Vec<_> = checked.iter().map(|input| input.block_maxima(rng)).collect();
        let totals = add_up(encoding.field, length, &Vec::from_iter(&ranges));
        Steps::measured(&encoding, &totals, ranges.first()).unwrap()
    });
    let source = |input: Checked| quantise(input.into(), steps.clone(), rng);
    let sources: Vec<_> = checked.into_iter().take(summed).map(source).collect();
    let sums = add_up(encoding.field, encoding.symbols, &sources);
    let mut assembler = Assembler::new(layout, encoding, steps, summed);
    sums.chunks(if sums.len() < 1000 { 3 } else { 2503 })
        .try_for_each(|run| assembler.push(run))?;
    Ok(assembler.finish())
}

fn tensor<T: bytemuck::Pod>(dtype: DType, values: &[T]) -> Tensor {
    Tensor::new(dtype, vec![values.len()], bytemuck::cast_slice(values).to_vec()).unwrap()
}

impl Tensor {
    /// The nearest values of a float type.
    pub(crate) fn rounded(dtype: DType, values: &[f64]) -> Self {
        let mut bytes = vec![0; values.len() * dtype.size()];
        veilsum_kernels::elements::from_floats(dtype.element(), values, &mut bytes);
        Self::new(dtype, vec![values.len()], bytes).unwrap()
    }
}

fn encoding(numbers: Numbers, tensors: &[(DType, usize)]) -> Encoding {
    let form = |(name, &(dtype, length)): (usize, &(DType, usize))| {
        (name.to_string(), Form { dtype, shape: vec![length] })
    };
    Encoding::new(numbers, &tensors.iter().enumerate().map(form).collect()).unwrap()
}

fn single(tensor: Tensor) -> Tensors {
    [("x".to_owned(), tensor)].into()
}
