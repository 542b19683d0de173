//! Conversions between a tensor's elements and 64-bit numbers.

use half::{bf16, f16};

use crate::read;

/// How an element is stored.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub enum Element {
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

use Element::*;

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

/// Magnitudes order like their bits, with NaN on top, and an integer maximum vectorises.
macro_rules! largest {
    ($bytes:expr, $signed:ty) => {
        read::<$signed>($bytes).fold(0, |largest, bits| largest.max(bits & <$signed>::MAX))
    };
}

vectorised! {
    /// The largest magnitude among elements of a float type, or NaN if there is one.
    pub fn largest_float(element: Element, bytes: &[u8]) -> f64 {
        match element {
            F16 => f16::from_bits(largest!(bytes, i16) as u16).to_f64(),
            BF16 => bf16::from_bits(largest!(bytes, i16) as u16).to_f64(),
            F32 => f32::from_bits(largest!(bytes, i32) as u32).into(),
            _ => f64::from_bits(largest!(bytes, i64) as u64),
        }
    }

    /// Reads elements of any type as float64.
    pub fn to_floats(element: Element, bytes: &[u8], values: &mut [f64]) {
        match element {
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
    pub fn from_floats(element: Element, values: &[f64], bytes: &mut [u8]) -> f64 {
        match element {
            F16 => store(values, bytes, f16::from_f64_const, f16::to_f64),
            BF16 => store(values, bytes, bf16::from_f64, bf16::to_f64),
            F32 => store(values, bytes, |x| x as f32, f64::from),
            _ => store(values, bytes, |x| x, |x| x),
        }
    }
}

/// Reads elements of an integer type. A `u64` past `i64::MAX`, which no field holds, saturates.
pub fn to_integers(element: Element, bytes: &[u8], values: &mut [i64]) {
    match element {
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

/// Reads elements of an integer type whole, and cuts each magnitude down to `limit`.
pub fn to_i128(element: Element, bytes: &[u8], limit: i128, values: &mut [i128]) {
    let cut = |value: i128| value.clamp(-limit, limit);
    match element {
        Bool => convert(bytes, values, |x: u8| cut(x.min(1).into())),
        U8 => convert(bytes, values, |x: u8| cut(x.into())),
        U16 => convert(bytes, values, |x: u16| cut(x.into())),
        U32 => convert(bytes, values, |x: u32| cut(x.into())),
        U64 => convert(bytes, values, |x: u64| cut(x.into())),
        I8 => convert(bytes, values, |x: i8| cut(x.into())),
        I16 => convert(bytes, values, |x: i16| cut(x.into())),
        I32 => convert(bytes, values, |x: i32| cut(x.into())),
        _ => convert(bytes, values, |x: i64| cut(x.into())),
    }
}

/// Appends values that lie in the range of an integer type.
pub fn push_integers(element: Element, values: &[i64], bytes: &mut Vec<u8>) {
    match element {
        Bool | U8 | I8 => bytes.extend(values.iter().map(|&value| value as u8)),
        U16 | I16 => bytes.extend(values.iter().flat_map(|&value| (value as u16).to_le_bytes())),
        U32 | I32 => bytes.extend(values.iter().flat_map(|&value| (value as u32).to_le_bytes())),
        _ => bytes.extend_from_slice(bytemuck::cast_slice(values)),
    }
}
