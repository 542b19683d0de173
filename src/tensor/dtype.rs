//! Element types, and conversions between them and 64-bit numbers.

use std::fmt;

use half::{bf16, f16};
use serde::{Deserialize, Serialize};

use crate::protocol::kernels::{read, vectorised};

/// The type of a tensor's elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "&str", try_from = "String")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum DType {
    Bool,
    U8,
    U16,
    U32,
    U64,
    I8,
    I16,
    I32,
    I64,
    F16,
    BF16,
    F32,
    F64,
}

use DType::*;

impl DType {
    pub(super) const ALL: [Self; 13] =
        [Bool, U8, U16, U32, U64, I8, I16, I32, I64, F16, BF16, F32, F64];

    /// The name NumPy and PyTorch use, such as `float32`.
    pub fn name(self) -> &'static str {
        match self {
            Bool => "bool",
            U8 => "uint8",
            U16 => "uint16",
            U32 => "uint32",
            U64 => "uint64",
            I8 => "int8",
            I16 => "int16",
            I32 => "int32",
            I64 => "int64",
            F16 => "float16",
            BF16 => "bfloat16",
            F32 => "float32",
            F64 => "float64",
        }
    }

    /// The inverse of [`Self::name`].
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|dtype| dtype.name() == name)
    }

    /// Bytes in an element.
    pub fn size(self) -> usize {
        match self {
            Bool | U8 | I8 => 1,
            U16 | I16 | F16 | BF16 => 2,
            U32 | I32 | F32 => 4,
            U64 | I64 | F64 => 8,
        }
    }

    pub(crate) fn is_float(self) -> bool {
        matches!(self, F16 | BF16 | F32 | F64)
    }

    /// The type a sum moves to when this one cannot hold it.
    pub(super) fn wider(self) -> Option<Self> {
        match self {
            Bool => Some(U8),
            U8 => Some(U16),
            U16 => Some(U32),
            U32 => Some(U64),
            I8 => Some(I16),
            I16 => Some(I32),
            I32 | U64 => Some(I64),
            F16 | BF16 => Some(F32),
            F32 => Some(F64),
            I64 | F64 => None,
        }
    }

    /// The values of an integer type, as far as an `i64` reaches.
    pub(super) fn integer_range(self) -> std::ops::RangeInclusive<i64> {
        let unused_bits = 64 - 8 * self.size();
        match self {
            Bool => 0..=1,
            U8 | U16 | U32 | U64 => 0..=i64::MAX >> unused_bits.saturating_sub(1),
            _ => i64::MIN >> unused_bits..=i64::MAX >> unused_bits,
        }
    }
}

impl fmt::Display for DType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl From<DType> for &'static str {
    fn from(dtype: DType) -> Self {
        dtype.name()
    }
}

impl TryFrom<String> for DType {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        Self::from_name(&name).ok_or("unknown dtype")
    }
}

#[inline(always)]
fn convert<T: bytemuck::Pod, U>(bytes: &[u8], values: &mut [U], function: impl Fn(T) -> U) {
    for (value, element) in values.iter_mut().zip(read(bytes)) {
        *value = function(element);
    }
}

/// Stores each value and returns the largest change that rounding made.
#[inline(always)]
fn store<T: bytemuck::Pod>(
    values: &[f64],
    bytes: &mut [u8],
    round: impl Fn(f64) -> T,
    widen: impl Fn(T) -> f64,
) -> f64 {
    // Non-negative floats order like their bits, and an integer maximum vectorises.
    let mut worst = 0_i64;
    for (value, target) in values.iter().zip(bytes.chunks_exact_mut(size_of::<T>())) {
        let rounded = round(*value);
        target.copy_from_slice(bytemuck::bytes_of(&rounded));
        worst = worst.max((widen(rounded) - value).abs().to_bits() as i64);
    }
    f64::from_bits(worst as u64)
}

vectorised! {
    /// Reads elements of any type as float64.
    pub(super) fn to_floats(dtype: DType, bytes: &[u8], values: &mut [f64]) {
        match dtype {
            Bool => convert(bytes, values, |x: u8| f64::from(x.min(1))),
            U8 => convert::<u8, _>(bytes, values, f64::from),
            U16 => convert::<u16, _>(bytes, values, f64::from),
            U32 => convert::<u32, _>(bytes, values, f64::from),
            U64 => convert(bytes, values, |x: u64| x as f64),
            I8 => convert::<i8, _>(bytes, values, f64::from),
            I16 => convert::<i16, _>(bytes, values, f64::from),
            I32 => convert::<i32, _>(bytes, values, f64::from),
            I64 => convert(bytes, values, |x: i64| x as f64),
            F16 => convert(bytes, values, f16::to_f64),
            BF16 => convert(bytes, values, |x: bf16| x.to_f32().into()),
            F32 => convert::<f32, _>(bytes, values, f64::from),
            F64 => convert(bytes, values, |x: f64| x),
        }
    }

    /// Stores values as a float type. Returns the largest rounding error, infinite on overflow.
    pub(super) fn from_floats(dtype: DType, values: &[f64], bytes: &mut [u8]) -> f64 {
        match dtype {
            F16 => store(values, bytes, f16::from_f64_const, f16::to_f64),
            BF16 => store(values, bytes, bf16::from_f64, bf16::to_f64),
            F32 => store(values, bytes, |x| x as f32, f64::from),
            _ => store(values, bytes, |x| x, |x| x),
        }
    }
}

/// Reads elements of an integer type. A `u64` past `i64::MAX`, which no field holds, saturates.
pub(super) fn to_integers(dtype: DType, bytes: &[u8], values: &mut [i64]) {
    match dtype {
        Bool => convert(bytes, values, |x: u8| x.min(1).into()),
        U8 => convert::<u8, _>(bytes, values, i64::from),
        U16 => convert::<u16, _>(bytes, values, i64::from),
        U32 => convert::<u32, _>(bytes, values, i64::from),
        U64 => convert(bytes, values, |x: u64| x.try_into().unwrap_or(i64::MAX)),
        I8 => convert::<i8, _>(bytes, values, i64::from),
        I16 => convert::<i16, _>(bytes, values, i64::from),
        I32 => convert::<i32, _>(bytes, values, i64::from),
        _ => convert(bytes, values, |x: i64| x),
    }
}

/// Appends values that lie in the range of an integer type.
pub(super) fn push_integers(dtype: DType, values: &[i64], bytes: &mut Vec<u8>) {
    for value in values {
        bytes.extend_from_slice(&value.to_le_bytes()[..dtype.size()]);
    }
}
