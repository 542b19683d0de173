//! The model that all clients began from, which `since` names.

use std::collections::BTreeMap;

use uuid::Uuid;
use veilsum_kernels::elements;
use veilsum_kernels::fixed_point::{largest_magnitude, sum_of_squares};
use veilsum_kernels::update::half_last_places;

use super::dtype::DType;
use super::error::InputError;
use super::guard::Guarded;
use super::lazy::{LazyTensor, LazyTensors};
use super::tensor::{Form, Layout, is_float_input};
use crate::text::printable;

const CHUNK: usize = 2048;
/// A start of fewer values could be found by a search, so no server may see its hash.
const SEARCHABLE: usize = 256;
/// The number of symbols that a masked hash takes. Each holds 16 bits, which no cohort can wrap.
pub(super) const HASH_SYMBOLS: usize = 8;

/// The float tensors of a starting model. It has no `Debug`, since it is an earlier round's result.
pub struct Start {
    pub(super) tensors: BTreeMap<String, (DType, Guarded)>,
    hash: blake3::Hash,
    /// The L2 norm of half the last place of each value, which is how far dequantising can move it.
    pub(super) last_places: f64,
}

impl Start {
    /// Takes from `since` the float tensors of `layout`, for the round name with the id `name`.
    pub fn new(since: &LazyTensors, layout: &Layout, name: Uuid) -> Result<Self, InputError> {
        let (mut tensors, mut squares) = (BTreeMap::new(), 0.0);
        let mut hasher = blake3::Hasher::new();
        hasher.update(b"veilsum/2 since").update(name.as_bytes());
        for (name, form) in layout.iter().filter(|(name, form)| is_float_input(name, form)) {
            let tensor = matching(since, name, form)?;
            hasher.update(&(name.len() as u64).to_be_bytes()).update(name.as_bytes());
            for number in [form.shape.len()].iter().chain(&form.shape) {
                hasher.update(&(*number as u64).to_be_bytes());
            }
            let measure = |piece: &[u8]| {
                hasher.update(piece);
                squares += squares_of_last_places(form.dtype, piece)
                    .ok_or_else(|| InputError::StartNotFinite { tensor: printable(name, 200) })?;
                Ok(())
            };
            let data = Guarded::new(tensor.data().clone(), |cause| cause.of(name, true), measure)?;
            tensors.insert(name.clone(), (form.dtype, data));
        }
        Ok(Self { tensors, hash: hasher.finalize(), last_places: squares.sqrt() })
    }

    /// The hash in hex, unless it has to stay secret from the servers.
    pub fn public_hash(&self) -> Option<String> {
        let values: usize =
            self.tensors.values().map(|(dtype, data)| data.size() / dtype.size()).sum();
        (values >= SEARCHABLE).then(|| self.hash.to_hex().to_string())
    }

    /// The start of the hash, as it goes into the masked vector.
    pub(super) fn hash_symbols(&self) -> [i64; HASH_SYMBOLS] {
        let (pairs, _) = self.hash.as_bytes().as_chunks();
        std::array::from_fn(|at| u16::from_le_bytes(pairs[at]).into())
    }

    pub(super) fn hash(&self) -> &[u8; 32] {
        self.hash.as_bytes()
    }
}

fn matching<'a>(
    since: &'a LazyTensors,
    name: &str,
    form: &Form,
) -> Result<&'a LazyTensor, InputError> {
    let tensor = printable(name, 200);
    let describe = |form: &Form| format!("{} of shape {:?}", form.dtype, form.shape);
    match since.get(name) {
        Some(found) if found.form() == form => Ok(found),
        Some(found) => Err(InputError::StartUnlike {
            tensor,
            start: describe(found.form()),
            input: describe(form),
        }),
        None => Err(InputError::StartLacks { tensor }),
    }
}

/// `None` if a value is not finite.
fn squares_of_last_places(dtype: DType, data: &[u8]) -> Option<f64> {
    let (mut buffer, mut squares) = ([0.0; CHUNK], 0.0);
    for bytes in data.chunks(CHUNK * dtype.size()) {
        let values = &mut buffer[..bytes.len() / dtype.size()];
        elements::to_floats(dtype.element(), bytes, values);
        if !largest_magnitude(values).is_finite() {
            return None;
        }
        half_last_places(values, dtype.spacing());
        squares += sum_of_squares(values, 1.0);
    }
    Some(squares)
}
