//! Loops over field symbols. Sources are bytes because network buffers have no alignment.

use crate::{Word, read};

/// Declares functions that are generic over `W`, and that reach their code through a table, since
/// a generic function would otherwise be compiled in its caller's crate.
macro_rules! loops {
    ($($(#[$doc:meta])* pub fn $name:ident<W: Word>($($argument:ident: $type:ty),*) $(-> $result:ty)? $body:block)*) => {
        /// Every loop, compiled for one word.
        pub struct Loops<W> {
            $($name: fn($($type),*) $(-> $result)?,)*
        }

        impl<W: Word> Loops<W> {
            pub(crate) const ALL: Self = Self { $($name: generic::$name::<W>,)* };
        }

        mod generic {
            use super::{Word, read};

            vectorised! { $(pub fn $name<W: Word>($($argument: $type),*) $(-> $result)? $body)* }
        }

        $(
            $(#[$doc])*
            pub fn $name<W: Word>($($argument: $type),*) $(-> $result)? {
                (W::loops().$name)($($argument),*)
            }
        )*
    };
}

loops! {
    /// `sum += other`
    pub fn add<W: Word>(sum: &mut [W], other: &[u8]) {
        for (sum, other) in sum.iter_mut().zip(read(other)) {
            *sum = sum.plus(other);
        }
    }

    /// `target = from − target`
    pub fn subtract_from<W: Word>(target: &mut [W], from: &[W]) {
        for (target, from) in target.iter_mut().zip(from) {
            *target = from.minus(*target);
        }
    }

    /// `sum += weight × other`
    pub fn add_scaled<W: Word>(sum: &mut [W], other: &[u8], weight: W) {
        for (sum, other) in sum.iter_mut().zip(read::<W>(other)) {
            *sum = other.mul_add(weight, *sum);
        }
    }

    /// `sum += Σ weights[i] × others[i]`, with one reduction for the four where the word allows it.
    pub fn add_four_scaled<W: Word>(sum: &mut [W], others: [&[u8]; 4], weights: [W; 4]) {
        let [a, b, c, d] = others.map(|other| &other[..size_of_val(sum)]);
        let columns = read::<W>(a).zip(read(b)).zip(read(c)).zip(read(d));
        for (sum, (((a, b), c), d)) in sum.iter_mut().zip(columns) {
            *sum = W::dot_add([a, b, c, d], weights, *sum);
        }
    }

    /// Adds or subtracts the low bits of each keystream word. True if some word was the modulus,
    /// which counts as zero here and which the caller must draw again.
    pub fn apply_keystream<W: Word>(sum: &mut [W], keystream: &[u8], subtract: bool) -> bool {
        let mut worst = W::default();
        for (sum, word) in sum.iter_mut().zip(read::<W>(keystream)) {
            let word = word.low_bits();
            // AVX2 has an unsigned maximum for 32-bit lanes only.
            worst = if size_of::<W>() == 4 { worst.max(word) } else { worst | word.excess() };
            *sum = if subtract { sum.minus(word) } else { sum.plus(word) };
        }
        worst >= W::P
    }

    /// The inner product of two vectors of one length, which is below 2^32.
    pub fn dot<W: Word>(a: &[W], b: &[W]) -> W {
        let (mut wrapped, mut high) = (0_u64, 0_u64);
        for (a, b) in read(bytemuck::cast_slice(a)).zip(read(bytemuck::cast_slice(b))) {
            let product = W::packed_product(a, b);
            wrapped = wrapped.wrapping_add(product);
            high = high.wrapping_add(product >> 32);
        }
        let total = (u128::from(high) << 32) + u128::from(wrapped.wrapping_sub(high << 32));
        let total = W::truncate((total % u128::from(W::P.into())) as u64);
        let packed = a.len() - a.len() % (size_of::<u64>() / size_of::<W>());
        a.iter().zip(b).skip(packed).fold(total, |total, (a, b)| a.mul_add(*b, total))
    }

    /// Whether every word is below the modulus.
    pub fn all_in_field<W: Word>(bytes: &[u8]) -> bool {
        read::<W>(bytes).fold(W::default(), |excess, word| excess | word.excess()) == W::default()
    }

    /// Maps integers into the field.
    pub fn from_signed<W: Word>(symbols: &mut [W], values: &[i64]) {
        for (symbol, value) in symbols.iter_mut().zip(values) {
            *symbol = W::from_signed(*value);
        }
    }

    /// Maps symbols to the integers of least magnitude.
    pub fn to_signed<W: Word>(values: &mut [i64], symbols: &[W]) {
        for (value, symbol) in values.iter_mut().zip(symbols) {
            *value = symbol.to_signed();
        }
    }
}
