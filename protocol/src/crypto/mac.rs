//! A linear MAC under a key of the cohort. The tags of a sum are the sums of the tags, so a server
//! can add blocks up but cannot alter them unseen.

use crate::crypto::prg::Prg;
use crate::crypto::seed::Seed;
use crate::params::field::{Field, Word};
use crate::params::kernels;

/// Makes and checks the tags ⟨r, data⟩ + n·c_block that end every block.
pub struct LinearMac<W> {
    prg: Prg,
    /// One r for each tag.
    vectors: Vec<Vec<W>>,
}

impl<W: Word> LinearMac<W> {
    /// Draws r for blocks of `block_length` symbols, tags included.
    pub fn new(key: &Seed, field: Field, block_length: usize) -> Self {
        let prg = Prg::new(key);
        // Counting down from the top keeps r clear of the block numbers that c is drawn at.
        let vector = |tag: u64| prg.symbols(u64::MAX - tag, block_length - field.tags());
        let vectors = (0..field.tags() as u64).map(vector).collect();
        Self { prg, vectors }
    }

    /// Writes one client's tags at the end of `symbols`.
    pub fn tag(&self, block: u64, symbols: &mut [W]) {
        let (data, tags) = symbols.split_at_mut(symbols.len() - self.vectors.len());
        tags.copy_from_slice(&self.expected(block, data, 1));
    }

    /// Whether `symbols` is a sum of `contributors` tagged blocks.
    pub fn verify(&self, block: u64, symbols: &[W], contributors: usize) -> bool {
        let (data, tags) = symbols.split_at(symbols.len() - self.vectors.len());
        tags == self.expected(block, data, contributors)
    }

    fn expected(&self, block: u64, data: &[W], contributors: usize) -> Vec<W> {
        let mut tags: Vec<W> = self.prg.symbols(block, self.vectors.len());
        for (tag, vector) in tags.iter_mut().zip(&self.vectors) {
            *tag = tag.mul_add(W::truncate(contributors as u64), kernels::dot(vector, data));
        }
        tags
    }
}
