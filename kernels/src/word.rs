//! Arithmetic modulo the Mersenne primes 2^31 − 1 and 2^61 − 1.

use std::ops::BitOr;

use crate::symbols::Loops;

/// A field element in a machine word: `u32` for m31, `u64` for m61.
///
/// Nothing here branches or needs a 128-bit product, so loops over these methods vectorise.
pub trait Word:
    bytemuck::Pod + Default + Ord + BitOr<Output = Self> + Into<u64> + Send + Sync
{
    /// The modulus, which is also the mask of an element's bits.
    const P: Self;

    /// The loops over this word.
    fn loops() -> &'static Loops<Self>;
    /// The low bits of `value`.
    fn truncate(value: u64) -> Self;
    /// The word with its bits above the modulus cleared: an element, or `P` itself.
    fn low_bits(self) -> Self;
    /// Zero exactly when the word is below the modulus.
    fn excess(self) -> Self;
    /// `self + other`; `other` may be `P`.
    fn plus(self, other: Self) -> Self;
    /// `self − other`; `other` may be `P`.
    fn minus(self, other: Self) -> Self;
    /// A number congruent to the product, small enough to add an element to.
    fn loose_product(self, other: Self) -> u64;
    /// A number congruent to the inner product of the elements that `a` and `b` are packed with.
    fn packed_product(a: u64, b: u64) -> u64;
    /// `self × other + addend`.
    fn mul_add(self, other: Self, addend: Self) -> Self;

    /// The inner product of `a` and `b`, plus `addend`.
    #[inline(always)]
    fn dot_add(a: [Self; 4], b: [Self; 4], addend: Self) -> Self {
        a[0].mul_add(b[0], a[1].mul_add(b[1], a[2].mul_add(b[2], a[3].mul_add(b[3], addend))))
    }

    /// The element for an integer whose magnitude is below the modulus.
    #[inline(always)]
    fn from_signed(value: i64) -> Self {
        Self::truncate((value as u64).wrapping_add(Self::P.into() & (value >> 63) as u64))
    }

    /// The integer of least magnitude that this element stands for.
    #[inline(always)]
    fn to_signed(self) -> i64 {
        let (value, p) = (self.into() as i64, Self::P.into() as i64);
        if value > p / 2 { value.wrapping_sub(p) } else { value }
    }
}

const P31: u32 = (1 << 31) - 1;
const P61: u64 = (1 << 61) - 1;

macro_rules! shared_methods {
    ($word:ty, $signed:ty) => {
        fn loops() -> &'static Loops<Self> {
            static LOOPS: Loops<$word> = Loops::ALL;
            &LOOPS
        }

        #[inline(always)]
        fn truncate(value: u64) -> Self {
            value as Self
        }

        #[inline(always)]
        fn low_bits(self) -> Self {
            self & Self::P
        }

        #[inline(always)]
        fn excess(self) -> Self {
            (self | self.wrapping_add(1)) & !Self::P
        }

        #[inline(always)]
        fn plus(self, other: Self) -> Self {
            self.minus(other ^ Self::P)
        }

        #[inline(always)]
        fn minus(self, other: Self) -> Self {
            let difference = self.wrapping_sub(other);
            let corrected = difference.wrapping_add(Self::P);
            // AVX2 has an unsigned minimum for 32-bit lanes, and only a sign test for 64.
            match size_of::<Self>() {
                4 => difference.min(corrected),
                _ if (difference as $signed) < 0 => corrected,
                _ => difference,
            }
        }
    };
}

impl Word for u32 {
    const P: Self = P31;

    shared_methods!(u32, i32);

    #[inline(always)]
    fn loose_product(self, other: Self) -> u64 {
        u64::from(self).wrapping_mul(other.into())
    }

    #[inline(always)]
    fn packed_product(a: u64, b: u64) -> u64 {
        let product = |shift: u32| ((a >> shift) as u32).loose_product((b >> shift) as u32);
        product(0).wrapping_add(product(32))
    }

    #[inline(always)]
    fn mul_add(self, other: Self, addend: Self) -> Self {
        let wide = self.loose_product(other).wrapping_add(addend.into());
        ((wide >> 31) as u32).plus((wide as u32).low_bits())
    }

    #[inline(always)]
    fn dot_add(a: [Self; 4], b: [Self; 4], addend: Self) -> Self {
        // Four products of elements leave room in 64 bits for one more element.
        let product = |i: usize| a[i].loose_product(b[i]);
        let pair = |i: usize| product(i).wrapping_add(product(i + 1));
        let wide = pair(0).wrapping_add(pair(2)).wrapping_add(addend.into());
        let folded = (wide >> 31).wrapping_add(wide & u64::from(P31));
        ((folded >> 31) as u32).plus((folded as u32).low_bits())
    }
}

impl Word for u64 {
    const P: Self = P61;

    shared_methods!(u64, i64);

    #[inline(always)]
    fn loose_product(self, other: Self) -> u64 {
        const LOW: u64 = u32::MAX as u64;
        let (a0, a1, b0, b1) = (self & LOW, self >> 32, other & LOW, other >> 32);
        let low = a0.wrapping_mul(b0);
        let middle = a0.wrapping_mul(b1).wrapping_add(a1.wrapping_mul(b0));
        // 2^61 is 1, so bits that overflow the modulus re-enter at the bottom.
        (a1.wrapping_mul(b1) << 3)
            .wrapping_add(middle >> 29)
            .wrapping_add((middle << 32) & P61)
            .wrapping_add(low >> 61)
            .wrapping_add(low & P61)
    }

    #[inline(always)]
    fn packed_product(a: u64, b: u64) -> u64 {
        a.loose_product(b)
    }

    #[inline(always)]
    fn mul_add(self, other: Self, addend: Self) -> Self {
        let wide = self.loose_product(other).wrapping_add(addend);
        (wide >> 61).plus(wide.low_bits())
    }
}
