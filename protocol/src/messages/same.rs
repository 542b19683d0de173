//! Labels: values that are not added, and that must be equal at all clients.
//!
//! The spec has one hash for each pattern or file. A hash goes by value, so that neither a
//! container's class nor a number's dtype makes two clients differ.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::Value;
use uuid::Uuid;
use veilsum_kernels::elements;

use crate::numbers::dtype::DType;
use crate::numbers::tensor::Tensor;

/// Something that clients compare. It has no `Debug`, since it is part of an input.
#[derive(Clone)]
pub enum Label {
    /// Numbers or bools, which equal the nested JSON arrays of the same values.
    Tensor(Tensor),
    /// Text, or any nesting of text and numbers.
    Json(Value),
    /// The content of a file that is not text.
    Bytes(Bytes),
    /// The leaves that one pattern matches, by name.
    Leaves(BTreeMap<String, Label>),
}

impl Label {
    /// Its hash under the round name that has the id `name`, in hex.
    pub fn hash(&self, name: Uuid) -> String {
        let mut hasher = Hasher { state: blake3::Hasher::new(), pending: Vec::new() };
        hasher.state.update(b"veilsum/2 same").update(name.as_bytes());
        hasher.label(self);
        hasher.state.update(&hasher.pending).finalize().to_hex().to_string()
    }
}

struct Hasher {
    state: blake3::Hasher,
    /// BLAKE3 is many times faster on long pieces.
    pending: Vec<u8>,
}

impl Hasher {
    fn label(&mut self, label: &Label) {
        match label {
            Label::Tensor(tensor) => self.elements(tensor.dtype(), tensor.shape(), tensor.data()),
            Label::Json(value) => self.json(value),
            Label::Bytes(bytes) => self.string(b'b', bytes),
            Label::Leaves(leaves) => self.object(leaves.iter().collect(), Self::label),
        }
    }

    fn json(&mut self, value: &Value) {
        match value {
            Value::Null => self.put(b'n', &[]),
            Value::Bool(flag) => self.put(if *flag { b't' } else { b'f' }, &[]),
            Value::Number(number) => match number.as_i128() {
                Some(integer) => self.put(b'i', &integer.to_be_bytes()),
                None => self.float(number.as_f64().unwrap_or(f64::NAN)),
            },
            Value::String(text) => self.string(b's', text.as_bytes()),
            Value::Array(items) => {
                self.length(b'a', items.len());
                items.iter().for_each(|item| self.json(item));
            }
            Value::Object(entries) => self.object(entries.iter().collect(), Self::json),
        }
    }

    fn elements(&mut self, dtype: DType, shape: &[usize], data: &[u8]) {
        let (mut float, mut integer) = ([0.0], [0]);
        match shape {
            [length, inner @ ..] => {
                self.length(b'a', *length);
                let size = data.len().checked_div(*length).unwrap_or(0);
                (0..*length).for_each(|at| self.elements(dtype, inner, &data[at * size..][..size]));
            }
            [] if dtype == DType::Bool => self.json(&Value::Bool(data != [0])),
            [] if dtype.is_float() => {
                elements::to_floats(dtype.element(), data, &mut float);
                self.float(float[0]);
            }
            [] => {
                elements::to_i128(dtype.element(), data, i128::MAX, &mut integer);
                self.put(b'i', &integer[0].to_be_bytes());
            }
        }
    }

    fn float(&mut self, value: f64) {
        if value.is_nan() {
            self.json(&Value::Null);
        } else if value.fract() == 0.0 && value.abs() < i128::MAX as f64 {
            self.put(b'i', &(value as i128).to_be_bytes());
        } else {
            self.put(b'd', &value.to_be_bytes());
        }
    }

    fn object<T>(&mut self, entries: BTreeMap<&String, &T>, add: fn(&mut Self, &T)) {
        self.length(b'o', entries.len());
        for (key, value) in entries {
            self.string(b's', key.as_bytes());
            add(self, value);
        }
    }

    fn string(&mut self, tag: u8, bytes: &[u8]) {
        self.length(tag, bytes.len());
        bytes.chunks(1 << 16).for_each(|piece| self.append(piece));
    }

    fn length(&mut self, tag: u8, length: usize) {
        self.put(tag, &(length as u64).to_be_bytes());
    }

    fn put(&mut self, tag: u8, bytes: &[u8]) {
        self.pending.push(tag);
        self.append(bytes);
    }

    fn append(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= 1 << 16 {
            self.state.update(&self.pending);
            self.pending.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::json;

    use super::*;

    fn tensor<T: bytemuck::Pod>(dtype: DType, shape: &[usize], values: &[T]) -> Label {
        let data = bytemuck::cast_slice(values).to_vec();
        Label::Tensor(Tensor::new(dtype, shape.to_vec(), data).unwrap())
    }

    #[test]
    fn a_hash_goes_by_value_and_not_by_dtype_or_container() {
        let alike = [
            tensor(DType::I8, &[2, 1], &[0_i8, 7]),
            tensor(DType::U64, &[2, 1], &[0_u64, 7]),
            tensor(DType::F32, &[2, 1], &[-0.0_f32, 7.0]),
            Label::Json(json!([[0], [7.0]])),
        ];
        let hashes: BTreeSet<_> = alike.iter().map(|label| label.hash(Uuid::nil())).collect();
        assert_eq!(hashes.len(), 1);
    }

    #[test]
    fn order_shape_names_and_the_rounds_name_each_change_a_hash() {
        let leaf = |name: &str| Label::Leaves([(name.into(), Label::Json(json!(1)))].into());
        let mut unlike = vec![leaf("a"), leaf("b"), Label::Bytes("ab".into())];
        let values = json!([[0, 7], [7, 0], [[0, 7]], [0, 7.5], ["a", "b"], ["ab"], "ab", 1, true]);
        unlike.extend(values.as_array().unwrap().iter().cloned().map(Label::Json));
        unlike.extend([1 << 60, (1 << 60) + 1].map(|n: i64| tensor(DType::I64, &[], &[n])));
        let names = [Uuid::nil(), Uuid::max()];
        let hashes: BTreeSet<_> = unlike.iter().flat_map(|l| names.map(|n| l.hash(n))).collect();
        assert_eq!(hashes.len(), 2 * unlike.len());
    }
}
