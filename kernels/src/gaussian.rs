//! The discrete Gaussian of width σ = 16m, in integers alone, so every machine draws the same.
//!
//! A try takes x from a table of the half Gaussian of width 16, and y uniformly below m. It keeps
//! mx + y with probability exp(−y(y + 2mx)/(2σ²)), gives it a sign, and rejects half of the zeros.

use crate::keystream::{Keystream, Scratch};
use crate::read;

/// The width of the table's Gaussian, and so the ratio of σ to m.
pub const TABLE_WIDTH: u64 = 16;
/// The largest m. It keeps 2σ² within 62 bits.
pub const MAX_STRETCH: u64 = 1 << 26;

/// A try's first word holds, from the top: the start of x's draw, the sign, the start of the draw
/// that keeps or rejects, and 32 bits for y.
const GUIDE_BITS: u32 = 13;
const KEEP_BITS: u32 = 18;
/// In the guide: these first bits do not settle x.
const UNSETTLED: u8 = u8::MAX;

/// The half Gaussian of width [`TABLE_WIDTH`].
pub struct Table {
    tails: Vec<u128>,
    guide: [u8; 1 << GUIDE_BITS],
}

impl Table {
    /// `tails[x]` is 2^128 times the probability of more than x. There must be fewer than 255.
    pub fn new(tails: Vec<u128>) -> Self {
        assert!(tails.len() < UNSETTLED.into(), "x must keep the exponent below 1");
        let mut table = Self { tails, guide: [UNSETTLED; 1 << GUIDE_BITS] };
        for start in 0..table.guide.len() {
            let least = (start as u128) << (128 - GUIDE_BITS);
            if table.look_up(least) == table.look_up(least | u128::MAX >> GUIDE_BITS) {
                table.guide[start] = table.look_up(least) as u8;
            }
        }
        table
    }

    /// Adds noise of width 16 × `stretch` from the keystream of `block` to each value.
    pub fn add_noise(&self, stretch: u64, keystream: &Keystream, block: u64, values: &mut [i64]) {
        // A quarter more words than values is nearly always enough.
        let (mut counters, mut scratch) = (values.len() * 5 / 8 + 4, Scratch::default());
        let mut words = read::<u64>(keystream.run(block, counters, &mut scratch));
        let mut next = || {
            words.next().unwrap_or_else(|| {
                counters += 1;
                u128::from_le_bytes(keystream.at(block, counters - 1)) as u64
            })
        };
        for value in values {
            *value += loop {
                if let Some(noise) = self.attempt(stretch, next(), &mut next) {
                    break noise;
                }
            };
        }
    }

    /// One try, from a uniform word and as many `more` as it needs. One in twenty needs any.
    #[inline(always)]
    pub fn attempt(&self, m: u64, word: u64, more: &mut impl FnMut() -> u64) -> Option<i64> {
        let start = word >> (64 - GUIDE_BITS);
        let x = match self.guide[start as usize] {
            UNSETTLED => {
                let rest = u128::from(more()) << 64 | u128::from(more());
                self.look_up(u128::from(start) << (128 - GUIDE_BITS) | rest >> GUIDE_BITS)
            }
            x => x.into(),
        };
        // Lemire's way to a uniform number below m.
        let product = (word & u64::from(u32::MAX)) * m;
        if (product as u32) < m as u32 && (product as u32) < (m as u32).wrapping_neg() % m as u32 {
            return None;
        }
        let (y, draw) = (product >> 32, word >> 32 & ((1 << KEEP_BITS) - 1));
        let twice_square = 2 * TABLE_WIDTH * TABLE_WIDTH;
        // The exponent is below (1 + 2x)/512 whatever y is, and most draws are above that.
        let is_kept = draw * twice_square >= (1 + 2 * x) << KEEP_BITS
            || passes_exp(y * (y + 2 * m * x), twice_square * m * m, draw, more);
        let (size, is_negative) = ((m * x + y) as i64, word >> (32 + KEEP_BITS) & 1 == 1);
        (is_kept && (size != 0 || !is_negative)).then_some(if is_negative { -size } else { size })
    }

    fn look_up(&self, draw: u128) -> u64 {
        self.tails.partition_point(|&tail| draw < tail) as u64
    }
}

/// True with probability exactly exp(−γ), for γ = `above`/`below` < 1: the first k to fail a trial
/// of probability γ/k is odd that often (Canonne, Kamath and Steinke, 2020).
#[cold]
fn passes_exp(above: u64, below: u64, mut draw: u64, more: &mut impl FnMut() -> u64) -> bool {
    let mut k = 1;
    while is_under(above.into(), u128::from(below) * k, draw, more) {
        (k, draw) = (k + 1, more() >> (64 - KEEP_BITS));
    }
    k % 2 == 1
}

/// Whether the uniform number whose first bits are `draw` is under `above`/`below`.
fn is_under(mut above: u128, below: u128, mut draw: u64, more: &mut impl FnMut() -> u64) -> bool {
    loop {
        match (above << KEEP_BITS).checked_sub(u128::from(draw) * below) {
            None | Some(0) => return false,
            Some(left) if left >= below => return true,
            Some(left) => (above, draw) = (left, more() >> (64 - KEEP_BITS)),
        }
    }
}
