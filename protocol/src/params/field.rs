//! The two Mersenne prime fields.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
pub use veilsum_kernels::Word;

/// The prime field a round computes in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Field {
    /// 2^31 − 1, four bytes a symbol. In format 1 it needs a declared bound.
    M31,
    /// 2^61 − 1, eight bytes a symbol.
    #[default]
    M61,
}

/// A field name other than `m31` or `m61`.
#[derive(Debug, thiserror::Error)]
#[error("there is no such field; use m61 or m31")]
pub struct UnknownField;

// The `veilsum` crate exports `Field`, and these methods are no part of its interface.
#[doc(hidden)]
impl Field {
    pub const fn modulus(self) -> u64 {
        match self {
            Self::M31 => u32::P as u64,
            Self::M61 => u64::P,
        }
    }

    /// The largest magnitude a signed sum can have without wrapping.
    pub(crate) const fn half(self) -> u64 {
        self.modulus() / 2
    }

    pub const fn symbol_bytes(self) -> usize {
        match self {
            Self::M31 => 4,
            Self::M61 => 8,
        }
    }

    /// The number of MAC tags in a block, enough that a forgery passes with odds of 2^-61 at most.
    pub(crate) const fn tags(self) -> usize {
        match self {
            Self::M31 => 2,
            Self::M61 => 1,
        }
    }

    pub(crate) fn sub(self, a: u64, b: u64) -> u64 {
        (a + self.modulus() - b) % self.modulus()
    }

    pub(crate) fn mul(self, a: u64, b: u64) -> u64 {
        match self {
            Self::M31 => (a as u32).mul_add(b as u32, 0).into(),
            Self::M61 => a.mul_add(b, 0),
        }
    }

    /// The inverse of a non-zero element, by Fermat's little theorem.
    pub(crate) fn invert(self, a: u64) -> u64 {
        let exponent = self.modulus() - 2;
        (0..=exponent.ilog2()).rev().fold(1, |power, bit| {
            let square = self.mul(power, power);
            if exponent >> bit & 1 == 1 { self.mul(square, a) } else { square }
        })
    }

    /// The weights that turn a polynomial's values at distinct `points` into its value at `x`.
    pub(crate) fn lagrange_weights(self, points: &[u64], x: u64) -> Vec<u64> {
        let weight = |own: u64| {
            let product = |from: u64| {
                let others = points.iter().filter(|&&point| point != own);
                others.fold(1, |product, &point| self.mul(product, self.sub(from, point)))
            };
            self.mul(product(x), self.invert(product(own)))
        };
        points.iter().copied().map(weight).collect()
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::M31 => "m31",
            Self::M61 => "m61",
        })
    }
}

impl FromStr for Field {
    type Err = UnknownField;

    fn from_str(name: &str) -> Result<Self, UnknownField> {
        match name.to_ascii_lowercase().as_str() {
            "m31" => Ok(Self::M31),
            "m61" => Ok(Self::M61),
            _ => Err(UnknownField),
        }
    }
}

/// Runs `$body` with `$word` naming the machine word of `$field`.
#[macro_export]
macro_rules! with_word {
    ($field:expr, $word:ident => $body:expr) => {
        match $field {
            $crate::params::field::Field::M31 => {
                type $word = u32;
                $body
            }
            $crate::params::field::Field::M61 => {
                type $word = u64;
                $body
            }
        }
    };
}
pub use with_word;
