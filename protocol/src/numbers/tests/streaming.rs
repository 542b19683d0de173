//! Inputs that are read piece by piece, from a storage that an attacker changes between reads.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use proptest::prelude::*;
use uuid::Uuid;

use super::*;
use crate::numbers::guard::{Cursor, Guarded, PIECE_BYTES};
use crate::numbers::lazy::{LazyBytes, LazyTensor, LazyTensors, Storage, Unreadable, lazy};
use crate::numbers::privacy::calibration::Privacy;
use crate::numbers::scale::Operation::{Mean, Sum};
use crate::numbers::source::Cursors;
use crate::numbers::start::Start;

const LENGTH: usize = 20_001;

/// Gives other bytes in its read number `false_read`, counted from 1.
#[derive(Default)]
struct Fickle {
    bytes: Vec<u8>,
    false_read: usize,
    reads: AtomicUsize,
    /// What it gave in the first read of each piece.
    first: Mutex<BTreeMap<u64, Vec<u8>>>,
}

impl Storage for Fickle {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), Unreadable> {
        bytes.copy_from_slice(&self.bytes[offset as usize..][..bytes.len()]);
        if self.reads.fetch_add(1, Ordering::Relaxed) + 1 == self.false_read {
            bytes[bytes.len() - 2] ^= 0x10;
        }
        self.first.lock().unwrap().entry(offset).or_insert(bytes.to_vec());
        Ok(())
    }
}

impl Fickle {
    fn of(bytes: &[u8], false_read: usize) -> (Arc<Self>, LazyBytes) {
        let storage = Arc::new(Self { bytes: bytes.to_vec(), false_read, ..Self::default() });
        (storage.clone(), LazyBytes::Stored { storage, offset: 0, length: bytes.len() })
    }

    fn tensor(tensor: &Tensor, false_read: usize) -> (Arc<Self>, LazyTensors) {
        let (storage, data) = Self::of(tensor.data(), false_read);
        let tensor = LazyTensor::new(tensor.dtype(), tensor.shape().to_vec(), data).unwrap();
        (storage, [("x".to_owned(), tensor)].into())
    }

    fn as_first_read(&self, dtype: DType) -> LazyTensors {
        let bytes = Vec::from_iter(self.first.lock().unwrap().values().flatten().copied());
        lazy(single(Tensor::new(dtype, vec![LENGTH], bytes).unwrap()))
    }
}

fn wave(dtype: DType, phase: f64) -> Tensor {
    let values = Vec::from_iter((0..LENGTH).map(|at| (at as f64 + phase).sin() * 3.0));
    match dtype {
        DType::I32 => tensor(dtype, &Vec::from_iter(values.iter().map(|&x| x as i32))),
        _ => Tensor::rounded(dtype, &values),
    }
}

/// What a client would mask if it made its vector twice, and its result if it were alone.
fn outputs(
    numbers: Numbers,
    input: LazyTensors,
    since: Option<LazyTensors>,
) -> Result<([Vec<i64>; 2], Tensors), InputError> {
    let layout = layout_of(&input);
    let start = since.map(|since| Start::new(&since, &layout, Uuid::nil())).transpose()?;
    let encoding = Encoding::since(numbers, &layout, start)?;
    let (input, rng) = (Checked::new(input, encoding.clone(), 1.0)?, &mut generator(0));
    let steps = input.steps_alone(rng);
    let source = quantise(input.into(), steps.clone(), rng);
    let mut vectors = [(); 2].map(|()| vec![0; encoding.symbols]);
    for vector in &mut vectors {
        let cursors = &mut Cursors::default();
        let mut blocks = vector.chunks_mut(2046).enumerate();
        blocks.try_for_each(|(block, symbols)| source.read(block * 2046, symbols, cursors))?;
    }
    let mut assembler = Assembler::new(&layout, encoding, steps, 1);
    match assembler.push(&vectors[0]) {
        Err(NoResult::Start(error)) => Err(error),
        result => result.map(|()| Ok((vectors, assembler.finish().tensors))).unwrap(),
    }
}

/// Whichever read is false, the call stops. With none, it works as it would on tensors in memory.
#[test]
fn no_read_can_get_a_second_content_into_a_vector_or_a_result() {
    let calibration = Privacy { clip: 1.0, noise: 1.0 }.calibrate(None, LENGTH, (3, 3), None).ok();
    let clipped = Numbers { bound: Some(2.0), clip: true, ..defaults(Sum, 3) };
    let paired = Numbers { is_paired: true, field: Some(Field::M31), ..dequantised(3) };
    for (numbers, dtype, has_start) in [
        (defaults(Sum, 3), DType::F32, false),
        (clipped, DType::F32, false),
        (clipped, DType::I32, false),
        (paired, DType::BF16, true),
        (Numbers { calibration, ..defaults(Mean, 3) }, DType::F32, true),
    ] {
        for is_start_false in [false, true].into_iter().filter(|&is| has_start || !is) {
            for false_read in 1.. {
                let reads = if is_start_false { [0, false_read] } else { [false_read, 0] };
                let (of_input, input) = Fickle::tensor(&wave(dtype, 0.0), reads[0]);
                let (of_start, since) = Fickle::tensor(&wave(dtype, 0.1), reads[1]);
                let found = outputs(numbers, input, has_start.then_some(since));
                let (attacked, whose) =
                    if is_start_false { (&of_start, "since") } else { (&of_input, "the input") };
                if attacked.reads.load(Ordering::Relaxed) >= false_read {
                    let is_named =
                        matches!(found, Err(InputError::Changed { of, .. }) if of == whose);
                    assert!(is_named, "read {false_read} of {whose} in {numbers:?}");
                    continue;
                }
                let since = has_start.then(|| of_start.as_first_read(dtype));
                let expected = outputs(numbers, of_input.as_first_read(dtype), since);
                assert!(found.unwrap() == expected.unwrap() && false_read > 6);
                break;
            }
        }
    }
}

#[test]
fn the_journals_digest_covers_every_piece_wherever_the_input_is() {
    let digest = |input: LazyTensors| {
        let encoding = Encoding::new(defaults(Sum, 3), &layout_of(&input)).unwrap();
        let mut hasher = blake3::Hasher::new();
        Checked::new(input, encoding, 1.0).unwrap().hash_into(&mut hasher);
        hasher.finalize()
    };
    let input = wave(DType::F32, 0.0);
    let [stored, others @ ..] = [0, 1, 2, 3].map(|read| digest(Fickle::tensor(&input, read).1));
    assert!(stored == digest(lazy(single(input))) && !others.contains(&stored));
}

proptest! {
    #![proptest_config(crate::tests::seeded(40))]

    #[test]
    fn a_cursor_gives_any_span_and_reads_each_piece_once_in_order(
        spans in prop::collection::vec((0..4 * PIECE_BYTES, 0..PIECE_BYTES * 3 / 2), 1..20),
        stride in 100..2 * PIECE_BYTES,
    ) {
        let bytes = Vec::from_iter((0..4 * PIECE_BYTES + 5).map(|at| (at % 251) as u8));
        let (storage, data) = Fickle::of(&bytes, 0);
        let guarded = Guarded::new(data, |cause| cause, |_| Ok(())).unwrap();
        let mut cursor = Cursor::default();
        let mut is_right = |(start, length): (usize, usize)| {
            let span = start..bytes.len().min(start + length);
            cursor.read(&guarded, span.clone()).unwrap() == &bytes[span]
        };
        prop_assert!((0..bytes.len()).step_by(stride).map(|start| (start, stride + 1)).all(&mut is_right));
        prop_assert_eq!(storage.reads.load(Ordering::Relaxed), 2 * 5);
        prop_assert!(spans.into_iter().all(is_right));
    }
}
