//! The pipeline for one part: values to shards, and servers' answers back to a checked sum.
//!
//! Any part can be made at any time and always has the same bytes, so a client holds only the
//! parts in flight and makes one again for a server that fell behind.

use std::sync::Arc;

use bytes::Bytes;

use super::schedule::RoundKeys;
use crate::coding::lagrange;
use crate::coding::plan::Plan;
use crate::crypto::mac::LinearMac;
use crate::crypto::prg::{Mask, Prg, Scratch, Sign};
use crate::crypto::seed::Seed;
use crate::numbers::error::InputError;
use crate::numbers::source::{Cursors, Source};
use crate::params::field::{Field, Word, with_word};
use crate::params::geometry::Geometry;
use crate::params::index::PerGroup;
use crate::params::kernels;
use crate::params::pool::Buffer;
use crate::params::scheme::Scheme;

/// Tags, masks and codes one client's input. The only way to get one is an `UploadPermit`.
///
/// It makes no part of an input that has changed since its checks.
pub trait Encoder: Send + Sync {
    /// This part of each group's shard.
    fn shards(&self, part: usize) -> Result<PerGroup<Bytes>, InputError>;
    /// This part of the masked vector, which the paper's downlink adds locally.
    fn masked(&self, part: usize) -> Result<Bytes, InputError>;
}

/// Decodes, unmasks and checks the sum.
pub trait Decoder: Send + Sync {
    /// The sum's values in `part`, zero fill included, or `None` if they fail the MAC.
    /// `answers` follow the plan's queries; `own` is the masked part if the plan leaves it out.
    fn decode(
        &self,
        part: usize,
        plan: &Plan,
        answers: &[Bytes],
        own: Option<&[u8]>,
    ) -> Option<Values>;
}

/// One part of a sum that has passed its MAC. It stays in symbols, which can be half the size.
pub struct Values {
    field: Field,
    symbols: Bytes,
}

impl Values {
    /// Its size, which is a measure of the work of reading it.
    pub fn bytes(&self) -> usize {
        self.symbols.len()
    }

    /// Hands the integers to `take` in order, in pieces that fit the cache.
    pub fn read<E>(&self, mut take: impl FnMut(&[i64]) -> Result<(), E>) -> Result<(), E> {
        let mut integers = [0; 2048];
        with_word!(self.field, W => {
            bytemuck::cast_slice::<u8, W>(&self.symbols).chunks(integers.len()).try_for_each(|run| {
                kernels::to_signed(&mut integers, run);
                take(&integers[..run.len()])
            })
        })
    }

    #[cfg(test)]
    pub(crate) fn to_vec(&self) -> Vec<i64> {
        let mut all = Vec::new();
        let Ok(()) = self.read(|run| {
            all.extend(run);
            Ok::<_, std::convert::Infallible>(())
        });
        all
    }
}

/// What a client hides its input with. Building the encoder consumes it, so it is used once.
pub(crate) struct Masking {
    /// Its pairwise masks, and its self mask if it has one. The encoder adds the pad.
    pub masks: Vec<Mask>,
    /// The seed of its random pieces, which is never shared.
    pub coding_seed: Seed,
}

/// The encoder of one client in one round.
pub(crate) fn encoder(
    scheme: Scheme,
    geometry: Geometry,
    keys: &RoundKeys,
    masking: Masking,
    source: Arc<dyn Source>,
) -> Arc<dyn Encoder> {
    let (random_pieces, mut masks) = (Prg::new(&masking.coding_seed), masking.masks);
    masks.extend(keys.pad().map(|pad| Mask::new(&pad, Sign::Plus)));
    with_word!(geometry.field, W => {
        let blocks = Blocks::<W>::new(geometry, keys, masks);
        Arc::new(WordEncoder { scheme, blocks, random_pieces, source })
    })
}

/// A decoder for a sum of `contributors` inputs. `unmasks` cancel the masks left in that sum, all
/// but the pad.
pub(crate) fn decoder(
    geometry: Geometry,
    keys: &RoundKeys,
    mut unmasks: Vec<Mask>,
    contributors: usize,
) -> Arc<dyn Decoder> {
    unmasks.extend(keys.pad().map(|pad| Mask::new(&pad, Sign::Minus).times(contributors)));
    with_word!(geometry.field, W => {
        Arc::new(WordDecoder { blocks: Blocks::<W>::new(geometry, keys, unmasks), contributors })
    })
}

struct Blocks<W> {
    geometry: Geometry,
    mac: LinearMac<W>,
    masks: Vec<Mask>,
}

impl<W: Word> Blocks<W> {
    fn new(geometry: Geometry, keys: &RoundKeys, masks: Vec<Mask>) -> Self {
        let mac = LinearMac::new(&keys.check_key(), geometry.field, geometry.block_length);
        Self { geometry, mac, masks }
    }

    fn mask(&self, block: usize, symbols: &mut [W], scratch: &mut Scratch) {
        for mask in &self.masks {
            mask.apply(block as u64, symbols, scratch);
        }
    }
}

struct WordEncoder<W> {
    scheme: Scheme,
    blocks: Blocks<W>,
    random_pieces: Prg,
    source: Arc<dyn Source>,
}

impl<W: Word> WordEncoder<W> {
    /// Fills `rows` with the masked blocks of the stripes from `stripe` on.
    fn mask_rows(
        &self,
        stripe: usize,
        rows: &mut [W],
        (values, cursors): &mut (Vec<i64>, Cursors),
        scratch: &mut Scratch,
    ) -> Result<(), InputError> {
        let geometry = &self.blocks.geometry;
        let numbers = stripe * geometry.pieces..;
        for (block, row) in numbers.zip(rows.chunks_exact_mut(geometry.block_length)) {
            self.source.read(block * geometry.block_values(), values, cursors)?;
            kernels::from_signed(row, values);
            self.blocks.mac.tag(block as u64, row);
            self.blocks.mask(block, row, scratch);
        }
        Ok(())
    }
}

impl<W: Word> Encoder for WordEncoder<W> {
    fn shards(&self, part: usize) -> Result<PerGroup<Bytes>, InputError> {
        let geometry = &self.blocks.geometry;
        let stripes = geometry.stripes_of(part);
        let shard = |_| Buffer::with_capacity(geometry.part_bytes(part));
        let mut shards: PerGroup<Buffer> = PerGroup::from_fn(self.scheme.groups(), shard);
        let mut rows = vec![W::default(); self.scheme.needed_groups() * geometry.block_length];
        let mut values = (vec![0; geometry.block_values()], Cursors::default());
        let mut scratch = Scratch::default();
        for stripe in stripes {
            let (data, random_pieces) = rows.split_at_mut(geometry.pieces * geometry.block_length);
            self.mask_rows(stripe, data, &mut values, &mut scratch)?;
            random_pieces.fill(W::default());
            self.random_pieces.apply(stripe as u64, Sign::Plus, random_pieces, &mut scratch);
            lagrange::encode(&self.scheme, &mut rows, |group, run| {
                shards[group].extend_from_slice(bytemuck::cast_slice(run))
            });
        }
        Ok(shards.into_iter().map(Buffer::into_bytes).collect())
    }

    fn masked(&self, part: usize) -> Result<Bytes, InputError> {
        let geometry = &self.blocks.geometry;
        let stripes = geometry.stripes_of(part);
        let mut rows = vec![W::default(); stripes.len() * geometry.pieces * geometry.block_length];
        let mut values = (vec![0; geometry.block_values()], Cursors::default());
        self.mask_rows(stripes.start, &mut rows, &mut values, &mut Scratch::default())?;
        Ok(kernels::into_bytes(rows))
    }
}

struct WordDecoder<W> {
    blocks: Blocks<W>,
    contributors: usize,
}

impl<W: Word> Decoder for WordDecoder<W> {
    fn decode(
        &self,
        part: usize,
        plan: &Plan,
        answers: &[Bytes],
        own: Option<&[u8]>,
    ) -> Option<Values> {
        let geometry = &self.blocks.geometry;
        let stripes = geometry.stripes_of(part);
        let is_sound = |answer: &Bytes| {
            answer.len() == geometry.part_bytes(part) && kernels::all_in_field::<W>(answer)
        };
        if !answers.iter().all(is_sound) {
            return None;
        }
        let block_bytes = geometry.block_length * size_of::<W>();
        let blocks = stripes.len() * geometry.pieces;
        let mut values = Buffer::with_capacity(blocks * block_bytes);
        let mut row = vec![W::default(); geometry.block_length];
        let (mut scratch, mut terms) = (Scratch::default(), Vec::new());
        for index in 0..blocks {
            let (stripe, piece) = (index / geometry.pieces, index % geometry.pieces);
            terms.clear();
            for (query, answer) in plan.queries.iter().zip(answers) {
                let run = answer.get(stripe * block_bytes..(stripe + 1) * block_bytes)?;
                terms.extend(Some((run, query.piece_weights[piece])).filter(|term| term.1 != 0));
            }
            row.fill(W::default());
            kernels::accumulate_all(&mut row, &terms);
            if let Some(own) = own {
                kernels::add(&mut row, own.get(index * block_bytes..(index + 1) * block_bytes)?);
            }
            let block = stripes.start * geometry.pieces + index;
            self.blocks.mask(block, &mut row, &mut scratch);
            if !self.blocks.mac.verify(block as u64, &row, self.contributors) {
                return None;
            }
            values.extend_from_slice(bytemuck::cast_slice(&row[..geometry.block_values()]));
        }
        Some(Values { field: geometry.field, symbols: values.into_bytes() })
    }
}
