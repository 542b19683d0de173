//! Linear tags that only the cohort can make, so that a server cannot alter a sum unseen.

use super::field::{Field, Word};
use super::kernels;
use super::stream::{Seed, Stream};

/// Makes and checks the tags ⟨r, data⟩ + n·c_block that end every block.
pub struct Tagger<W> {
    stream: Stream,
    /// One r for each tag.
    vectors: Vec<Vec<W>>,
}

impl<W: Word> Tagger<W> {
    /// Draws r for blocks of `block_length` symbols, tags included.
    pub fn new(key: &Seed, field: Field, block_length: usize) -> Self {
        let stream = Stream::new(key);
        // Counting down from the top keeps r clear of the block numbers that c is drawn at.
        let vector = |tag: u64| stream.symbols(u64::MAX - tag, block_length - field.tags());
        let vectors = (0..field.tags() as u64).map(vector).collect();
        Self { stream, vectors }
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
        let mut tags: Vec<W> = self.stream.symbols(block, self.vectors.len());
        for (tag, vector) in tags.iter_mut().zip(&self.vectors) {
            *tag = tag.mul_add(W::truncate(contributors as u64), kernels::dot(vector, data));
        }
        tags
    }
}
