//! How a vector is cut into blocks, stripes and parts.
//!
//! A block is some values followed by their MAC tags. A stripe is k consecutive blocks, coded
//! together into one block's length of each shard. A part is a whole number of stripes.

use std::ops::Range;

use crate::params::field::Field;

/// The largest part a server takes: nginx's default limit on a request body.
pub const MAX_PART_BYTES: usize = 1 << 20;

/// Upper bounds on block and part sizes.
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// Symbols in a block. The default keeps a block and its keystream in the L1 cache.
    pub block_length: usize,
    /// Bytes in a part.
    pub part_bytes: usize,
}

impl Default for Sizes {
    fn default() -> Self {
        Self { block_length: 2048, part_bytes: MAX_PART_BYTES / 2 }
    }
}

/// The lengths of the blocks, stripes and parts of one round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The round's field.
    pub field: Field,
    /// The number of blocks in a stripe, k.
    pub pieces: usize,
    /// Symbols in a block, tags included.
    pub block_length: usize,
    stripes: usize,
    stripes_per_part: usize,
}

impl Geometry {
    /// Equal blocks within `sizes` that leave the least zero fill after `values` values.
    pub fn choose(field: Field, pieces: usize, values: usize, sizes: Sizes) -> Self {
        let values = values.max(1);
        let stripes = values.div_ceil(pieces * (sizes.block_length - field.tags()));
        let block_length = values.div_ceil(pieces * stripes) + field.tags();
        let fitting = sizes.part_bytes / (block_length * field.symbol_bytes());
        Self { field, pieces, block_length, stripes, stripes_per_part: fitting.clamp(1, stripes) }
    }

    /// The geometry that a spec names, if its lengths are usable.
    pub fn from_lengths(
        field: Field,
        pieces: usize,
        values: usize,
        block_length: usize,
        part_length: usize,
    ) -> Option<Self> {
        let usable = (field.tags() + 1..=part_length).contains(&block_length)
            && part_length <= MAX_PART_BYTES / field.symbol_bytes()
            && part_length.is_multiple_of(block_length);
        usable.then(|| Self {
            field,
            pieces,
            block_length,
            stripes: values.max(1).div_ceil(pieces * (block_length - field.tags())),
            stripes_per_part: part_length / block_length,
        })
    }

    /// Values in a block.
    pub fn block_values(&self) -> usize {
        self.block_length - self.field.tags()
    }

    /// Symbols in a shard.
    pub fn shard_length(&self) -> usize {
        self.stripes * self.block_length
    }

    /// Symbols in every part but the last.
    pub fn part_length(&self) -> usize {
        self.stripes_per_part * self.block_length
    }

    /// Parts in a shard.
    pub fn parts(&self) -> usize {
        self.stripes.div_ceil(self.stripes_per_part)
    }

    /// The stripes that make up `part`.
    pub fn stripes_of(&self, part: usize) -> Range<usize> {
        part * self.stripes_per_part..((part + 1) * self.stripes_per_part).min(self.stripes)
    }

    /// Bytes in `part` of a shard.
    pub fn part_bytes(&self, part: usize) -> usize {
        self.stripes_of(part).len() * self.block_length * self.field.symbol_bytes()
    }

    /// Bytes in one whole vector with its tags and zero fill, which is the unit of the loads.
    pub fn vector_bytes(&self) -> u64 {
        (self.pieces * self.field.symbol_bytes()) as u64 * self.shard_length() as u64
    }
}
