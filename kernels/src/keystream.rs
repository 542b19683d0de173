//! The AES-256-CTR keystream, with a run of counters for each block number.

use std::ops::Range;

use aes::Aes256Enc;
use aes::cipher::{BlockCipherEncrypt, KeyInit};

/// Bytes of keystream for each counter.
pub const COUNTER_BYTES: usize = 16;

/// An expanded key, wiped on drop.
pub struct Keystream(Aes256Enc);

impl Keystream {
    /// Expands `key`.
    pub fn new(key: &[u8; 32]) -> Self {
        Self(Aes256Enc::new(key.into()))
    }

    /// The keystream of the first `length` counters of `block`.
    pub fn run<'a>(&self, block: u64, length: usize, scratch: &'a mut Scratch) -> &'a [u8] {
        let (counters, keystream) = scratch.lay_out(block, length);
        self.0.encrypt_blocks_b2b(counters, keystream).expect("equal lengths");
        aes::Block::slice_as_flattened(keystream)
    }

    /// Hands these bytes of the keystream of block 0 to `take`.
    pub fn read<T>(&self, span: Range<usize>, take: impl FnOnce(&[u8]) -> T) -> T {
        let blocks = self.counters(span.start / COUNTER_BYTES..span.end.div_ceil(COUNTER_BYTES));
        take(&aes::Block::slice_as_flattened(&blocks)[span.start % COUNTER_BYTES..][..span.len()])
    }

    /// The keystream of one counter.
    pub fn at(&self, block: u64, position: usize) -> [u8; COUNTER_BYTES] {
        let mut bytes = counter(block, position);
        self.0.encrypt_block(&mut bytes);
        bytes.into()
    }

    /// Not generic, so that it is compiled in this crate.
    #[inline(never)]
    fn counters(&self, positions: Range<usize>) -> Vec<aes::Block> {
        let mut blocks: Vec<_> = positions.map(|position| counter(0, position)).collect();
        self.0.encrypt_blocks(&mut blocks);
        blocks
    }
}

/// Scratch space, reused from stream to stream.
#[derive(Default)]
pub struct Scratch {
    counters: Vec<aes::Block>,
    keystream: Vec<aes::Block>,
    /// The block that the counters are for, and how many of them are.
    laid_out: (u64, usize),
}

fn counter(block: u64, position: usize) -> aes::Block {
    (u128::from(block) << 64 | position as u128).to_be_bytes().into()
}

impl Scratch {
    /// The first `length` counters of `block`, and room for their keystream. Every mask of a block
    /// has the same counters, so laying them out once leaves the AES unit as the only limit.
    fn lay_out(&mut self, block: u64, length: usize) -> (&[aes::Block], &mut [aes::Block]) {
        if self.laid_out != (block, length) {
            self.counters.extend((self.counters.len()..length).map(|n| counter(block, n)));
            self.keystream.resize(self.counters.len(), aes::Block::default());
            for counter in &mut self.counters[..length] {
                counter[..8].copy_from_slice(&block.to_be_bytes());
            }
            self.laid_out = (block, length);
        }
        (&self.counters[..length], &mut self.keystream[..length])
    }
}
