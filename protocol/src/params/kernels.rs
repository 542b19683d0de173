//! Field arithmetic on slices of symbols. The loops themselves are in `veilsum-kernels`.

pub use veilsum_kernels::read;
pub use veilsum_kernels::symbols::*;

use crate::params::field::Word;

/// `sum += weight × other`, skipping the multiplication for the weights 0 and 1.
pub fn accumulate<W: Word>(sum: &mut [W], other: &[u8], weight: u64) {
    match weight {
        0 => {}
        1 => add(sum, other),
        _ => add_scaled(sum, other, W::truncate(weight)),
    }
}

/// `sum += Σ weight × other`, for terms at least as long as `sum`.
pub fn accumulate_all<W: Word>(sum: &mut [W], terms: &[(&[u8], u64)]) {
    let (fours, rest) = terms.as_chunks::<4>();
    for four in fours {
        add_four_scaled(sum, four.map(|term| term.0), four.map(|term| W::truncate(term.1)));
    }
    rest.iter().for_each(|&(other, weight)| accumulate(sum, other, weight));
}

/// Hands symbols to the network without copying them.
pub fn into_bytes<W: Word>(symbols: Vec<W>) -> bytes::Bytes {
    struct Symbols<W>(Vec<W>);

    impl<W: Word> AsRef<[u8]> for Symbols<W> {
        fn as_ref(&self) -> &[u8] {
            bytemuck::cast_slice(&self.0)
        }
    }

    bytes::Bytes::from_owner(Symbols(symbols))
}
