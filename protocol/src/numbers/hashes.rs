//! Keyed hashes of an input and of a sum, for a client's own records. Nothing in a round depends on
//! them, and without the key nobody can test a guess against one.

use veilsum_kernels::elements::{Element, push_integers};

use super::error::InputError;
use super::guard::Guarded;
use super::lazy::LazyTensors;
use super::tensor::Form;
use crate::crypto::seed::Seed;
use crate::params::field::Field;

/// Enough symbols for BLAKE3 to fill its vectors, and few enough to stay in the cache.
const SYMBOLS_AT_ONCE: usize = 16 << 10;

/// Hashes a sum's symbols as they arrive, each as a little-endian integer of the field's width.
pub struct SumHasher {
    hasher: blake3::Hasher,
    element: Element,
    /// The symbols that have yet to be hashed. Whole batches keep BLAKE3 on its fastest path.
    held: Vec<u8>,
}

impl SumHasher {
    pub(crate) fn new(key: &Seed, field: Field) -> Self {
        let element = if field == Field::M31 { Element::I32 } else { Element::I64 };
        Self { hasher: blake3::Hasher::new_keyed(key.expose()), element, held: Vec::new() }
    }

    /// Takes the next piece of the sum.
    pub fn push(&mut self, sums: &[i64]) {
        for sums in sums.chunks(SYMBOLS_AT_ONCE) {
            push_integers(self.element, sums, &mut self.held);
            let whole = self.held.len() - self.held.len() % (4 * SYMBOLS_AT_ONCE);
            self.hasher.update(&self.held[..whole]);
            self.held.drain(..whole);
        }
    }

    /// The hash of the whole sum.
    pub fn finish(mut self) -> blake3::Hash {
        self.hasher.update(&self.held).finalize()
    }
}

/// The hash that an input with these `tensors` has under `key`.
pub fn of_tensors(key: &Seed, tensors: &LazyTensors) -> Result<blake3::Hash, InputError> {
    let mut hasher = blake3::Hasher::new_keyed(key.expose());
    for (name, tensor) in tensors {
        let data = Guarded::new(tensor.data().clone(), |cause| cause.of(name, false), |_| Ok(()))?;
        add_tensor(&mut hasher, name, tensor.form(), &data);
    }
    Ok(hasher.finalize())
}

/// The form fixes the number of pieces, so no two inputs give the same bytes.
pub(super) fn add_tensor(hasher: &mut blake3::Hasher, name: &str, form: &Form, data: &Guarded) {
    let heading = format!("{} {name} {} {:?}\n", name.len(), form.dtype, form.shape);
    data.hash_into(hasher.update(heading.as_bytes()));
}
