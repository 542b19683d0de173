//! From a journal's seed to the symbols that a client masks. A restart must repeat them exactly.

use serde_json::{Value, json};

use super::vectors::{assert_published, hex};
use super::*;
use crate::crypto::generator::ENCODER_REVISION;
use crate::numbers::check::Checked;
use crate::numbers::dtype::DType;
use crate::numbers::encoding::{Encoding, Numbers};
use crate::numbers::lazy::lazy;
use crate::numbers::norm::NormLimit;
use crate::numbers::privacy::calibration::Privacy;
use crate::numbers::quantise::quantise;
use crate::numbers::scale::Operation;
use crate::numbers::start::Start;
use crate::numbers::tensor::{Tensor, Tensors, layout_of};
use crate::secagg::ledger::{Job, Ledger, Purpose};

const SEED: [u8; 32] = [0x5e; 32];
const WEIGHT: f64 = 0.3;
const COHORT: usize = 3;

fn context() -> Context {
    Context::new(Protocol::Two, Uuid::nil(), b"example")
}

fn ledger() -> Ledger {
    Ledger::new(Seed::from(SEED), Purpose { round: Uuid::nil(), context: *context().as_bytes() })
}

fn weighted(dequantise: bool, field: Option<Field>, bound: Option<f64>) -> Numbers {
    Numbers {
        protocol: Protocol::Two,
        operation: Operation::WeightedMean,
        field,
        bound,
        max_weight: bound.map(|_| 1.0),
        clip: false,
        dequantise,
        is_paired: false,
        max_norm: None,
        cohort: COHORT,
        calibration: None,
    }
}

fn private(values: usize) -> Numbers {
    let calibration =
        Privacy { clip: 0.75, noise: 1.1 }.calibrate(None, values, (COHORT, COHORT), None);
    let calibration = Some(calibration.unwrap());
    Numbers { operation: Operation::Sum, calibration, ..weighted(false, None, None) }
}

fn floats(dtype: DType, values: &[f64]) -> (String, Tensor) {
    (dtype.to_string(), Tensor::rounded(dtype, values))
}

/// The range round's vector, the steps that it gives by itself, and the main round's vector.
fn encode(input: &Tensors, numbers: Numbers) -> (Vec<i64>, Vec<u8>, Vec<i64>) {
    encode_with(input, Encoding::new(numbers, &layout_of(input)).unwrap())
}

fn encode_with(input: &Tensors, encoding: Encoding) -> (Vec<i64>, Vec<u8>, Vec<i64>) {
    let input = Checked::new(input.clone(), encoding.clone(), WEIGHT).unwrap();
    let mut maxima = vec![0; encoding.range_symbols().unwrap_or(0)];
    input.block_maxima(&mut ledger().secrets(&context(), Job::Blur)).fill(0, &mut maxima);
    let steps = match maxima.is_empty() {
        true => encoding.declared_steps(),
        false => Steps::measured(&encoding, &maxima, None).unwrap(),
    };
    let source =
        quantise(input.into(), steps.clone(), &mut ledger().secrets(&context(), Job::Perturb));
    let mut symbols = vec![0; encoding.symbols];
    symbols.chunks_mut(2046).enumerate().for_each(|(n, block)| source.fill(2046 * n, block));
    (maxima, steps.to_bytes(), symbols)
}

fn vector(input: &Tensors, numbers: Numbers) -> Value {
    let (maxima, steps, symbols) = encode(input, numbers);
    let exponents = steps.as_chunks().0.iter().map(|&bytes| i32::from_be_bytes(bytes));
    let tensor = |(name, tensor): (&String, &Tensor)| {
        (name.clone(), json!({"dtype": tensor.dtype(), "values": tensor.to_f64()}))
    };
    // JSON readers differ over integers of more than 53 bits.
    let text = |symbols: &[i64]| symbols.iter().map(i64::to_string).collect::<Vec<_>>().join(" ");
    json!({
        "journal_seed": hex(&SEED), "context": hex(context().as_bytes()), "clients": COHORT,
        "field": Encoding::new(numbers, &layout_of(input)).unwrap().field,
        "bound": numbers.bound, "max_weight": numbers.max_weight, "weight": WEIGHT,
        "tensors": input.iter().map(tensor).collect::<serde_json::Map<_, _>>(),
        "range_vector": text(&maxima), "step_exponents": exponents.collect::<Vec<_>>(),
        "vector": text(&symbols),
    })
}

#[test]
fn the_published_vectors_of_dequantising_hold() {
    let input: Tensors = [
        floats(DType::F16, &[6e-8, -3e-7, 0.0]),
        floats(DType::BF16, &[1.0, -2.0, 0.7, 2.0]),
        floats(DType::F32, &[0.1, -0.5]),
        floats(DType::F64, &[1.0 / 3.0]),
    ]
    .into();
    let kinds =
        [(Some(Field::M31), None), (None, None), (Some(Field::M31), Some(2.0)), (None, Some(2.0))];
    let vectors = kinds.map(|(field, bound)| vector(&input, weighted(true, field, bound)));
    assert_published("docs/test-vectors-dequantise.json", &vectors);
}

/// A change that moves one of these hashes would send other bytes under an unfinished journal's
/// masks. Raise `ENCODER_REVISION` with it, and only then write the new hashes here.
#[test]
fn the_encoder_makes_the_bytes_of_its_revision() {
    let values: Vec<_> =
        (0..9000).map(|n: i32| f64::from(n * 7919 % 2003 - 1001) / 1001.0).collect();
    let input: Tensors = [
        floats(DType::F16, &values),
        floats(DType::BF16, &values[..500]),
        floats(DType::F32, &values),
        floats(DType::F64, &values[..9]),
    ]
    .into();
    let short = |hash: blake3::Hash| hash.to_hex()[..12].to_owned();
    let hash = |numbers| {
        let (maxima, _, symbols) = encode(&input, numbers);
        short(blake3::hash(bytemuck::cast_slice(&[maxima, symbols].concat())))
    };
    let kinds = [(None, None), (Some(Field::M61), None), (None, Some(2.0))];
    let means =
        [false, true].map(|moves| kinds.map(|(field, bound)| hash(weighted(moves, field, bound))));
    let keys = (1..=3).map(|n| keys_of(n).public().clone());
    let terms = Terms::new(context(), COHORT, 2, None).unwrap();
    let rng = &mut ledger().secrets(&context(), Job::Join);
    let (_, join) = JoinSecrets::draw(&terms, ClientId::at(0), &keys.collect(), rng);
    let rest = [hash(private(18_509)), short(blake3::hash(&join))];
    assert_eq!(
        (ENCODER_REVISION, [means.as_flattened(), &rest].concat().join(" ").as_str()),
        (
            1,
            "9436c1b8d8bc 44d1ebe3c3ad 92ef8d7c5d47 ce326ffb0ed2 d46db4309496 260bd15f11e5 7813034427f7 9ae7dc479a8c"
        )
    );
}

/// The same for updates, as they are and scaled down to `max_norm`.
#[test]
fn so_it_does_with_since_and_max_norm() {
    let model = |prime: i32| -> Tensors {
        let values = Vec::from_iter((0..17_000).map(|n| f64::from(n * prime % 2003) / 2003.0));
        let short = [DType::BF16, DType::F64].map(|dtype| floats(dtype, &values[..9]));
        short.into_iter().chain([floats(DType::F32, &values)]).collect()
    };
    let (input, since, mut hasher) = (model(7919), model(104_729), blake3::Hasher::new());
    for (field, bound) in [(None, None), (Some(Field::M61), None), (None, Some(2.0))] {
        let moved = weighted(true, field, bound);
        let unweighted =
            Numbers { operation: Operation::Mean, max_weight: None, dequantise: false, ..moved };
        for (numbers, most) in [moved, unweighted].into_iter().flat_map(|n| [(n, 1e3), (n, 1.0)]) {
            let numbers = Numbers { max_norm: Some(NormLimit { most, clips: true }), ..numbers };
            let start = Start::new(&lazy(since.clone()), &layout_of(&input), Uuid::nil()).ok();
            let encoding = Encoding::since(numbers, &layout_of(&input), start).unwrap();
            let (maxima, _, symbols) = encode_with(&input, encoding);
            hasher.update(bytemuck::cast_slice(&[maxima, symbols].concat()));
        }
    }
    assert_eq!((ENCODER_REVISION, &hasher.finalize().to_hex()[..12]), (1, "3c6224d52c3f"));
}
