//! A vector of integers that is made piece by piece, so that it never has to be held whole.

use std::ops::Range;

use super::error::InputError;
pub use super::update::Cursors;

/// A client's input as integers.
pub trait Source: Send + Sync {
    /// Writes the integers from `start` on, and zeros past the end. It gives the same integers
    /// every time, or else fails. `cursors` spare a caller that goes in order from reading twice.
    fn read(
        &self,
        start: usize,
        symbols: &mut [i64],
        cursors: &mut Cursors,
    ) -> Result<(), InputError>;

    /// The same for an input that cannot change.
    #[cfg(test)]
    fn fill(&self, start: usize, symbols: &mut [i64]) {
        self.read(start, symbols, &mut Cursors::default()).unwrap();
    }
}

/// Writes the symbols from `offset` on, which may begin and end inside a group of `width` symbols.
/// `encode` is given the groups that are needed, and room for all their symbols.
pub(super) fn fill_groups(
    width: usize,
    offset: usize,
    symbols: &mut [i64],
    encode: impl FnOnce(Range<usize>, &mut [i64]),
) {
    if symbols.is_empty() {
        return;
    }
    let groups = offset / width..(offset + symbols.len()).div_ceil(width);
    if groups.len() * width == symbols.len() {
        return encode(groups, symbols);
    }
    let mut whole = vec![0; groups.len() * width];
    encode(groups, &mut whole);
    symbols.copy_from_slice(&whole[offset % width..][..symbols.len()]);
}

/// Moves symbols from `sums` to `begun`, and takes them out once they are a group of `width`.
pub(super) fn complete_group(
    begun: &mut Vec<i64>,
    sums: &mut &[i64],
    width: usize,
) -> Option<Vec<i64>> {
    let (taken, rest) = sums.split_at(sums.len().min(width - begun.len()));
    begun.extend(taken);
    *sums = rest;
    (begun.len() == width).then(|| std::mem::take(begun))
}
