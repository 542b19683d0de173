//! The loops that touch every value. They have a crate of their own so that only they pay for
//! the full optimiser, which is also why each is compiled here and not with a generic caller.
//!
//! Most are compiled for AVX-512, AVX2 and the baseline, and picked at run time. The dispatcher
//! keeps AVX-512 for processors from Ice Lake on, which do not slow down under it.

#[cfg(target_endian = "big")]
compile_error!("symbols and tensors are read in place, so veilsum needs a little-endian target");

/// Compiles each function once for each instruction set. The baseline is NEON on ARM.
macro_rules! vectorised {
    ($($function:item)*) => {$(
        #[multiversion::multiversion(targets(
            "x86_64+avx512f+avx512bw+avx512dq+avx512vl+avx2+fma",
            "x86_64+avx2+fma",
        ))]
        $function
    )*};
}

pub mod dequantise;
pub mod elements;
pub mod fixed_point;
pub mod gaussian;
pub mod keystream;
pub mod limbs;
pub mod pairs;
pub mod symbols;
pub mod update;
mod word;

pub use word::Word;

/// The values stored in `bytes`, which need no alignment.
#[inline(always)]
pub fn read<T: bytemuck::Pod>(bytes: &[u8]) -> impl Iterator<Item = T> {
    bytes.chunks_exact(size_of::<T>()).map(bytemuck::pod_read_unaligned)
}
