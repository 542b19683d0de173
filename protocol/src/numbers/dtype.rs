//! Element types.

use std::fmt;

use serde::{Deserialize, Serialize};
use veilsum_kernels::dequantise::Spacing;
use veilsum_kernels::elements::Element;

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
    #[doc(hidden)]
    pub const ALL: [Self; 13] = [Bool, U8, U16, U32, U64, I8, I16, I32, I64, F16, BF16, F32, F64];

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

    #[doc(hidden)]
    pub fn element(self) -> Element {
        match self {
            Bool => Element::Bool,
            U8 => Element::U8,
            U16 => Element::U16,
            U32 => Element::U32,
            U64 => Element::U64,
            I8 => Element::I8,
            I16 => Element::I16,
            I32 => Element::I32,
            I64 => Element::I64,
            F16 => Element::F16,
            BF16 => Element::BF16,
            F32 => Element::F32,
            F64 => Element::F64,
        }
    }

    #[doc(hidden)]
    pub fn is_float(self) -> bool {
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

    /// The largest finite value of a float type.
    pub(super) fn largest_float(self) -> f64 {
        match self {
            F16 => half::f16::MAX.into(),
            BF16 => half::bf16::MAX.into(),
            F32 => f32::MAX.into(),
            _ => f64::MAX,
        }
    }

    /// How far apart the values of a float type are.
    pub(super) fn spacing(self) -> Spacing {
        let (epsilon, least_normal) = match self {
            F16 => (half::f16::EPSILON.into(), half::f16::MIN_POSITIVE.into()),
            BF16 => (half::bf16::EPSILON.into(), half::bf16::MIN_POSITIVE.into()),
            F32 => (f32::EPSILON.into(), f32::MIN_POSITIVE.into()),
            _ => (f64::EPSILON, f64::MIN_POSITIVE),
        };
        Spacing { epsilon, least_normal }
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
