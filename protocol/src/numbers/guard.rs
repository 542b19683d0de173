//! Reading an input more than once, though it may change in between.
//!
//! Two contents under one mask would give away their difference. So the first pass hashes its copy
//! of each piece, and every later copy must have that hash before anything is made from it.

use std::ops::Range;
use std::sync::Arc;

use super::lazy::{LazyBytes, Storage, Unreadable};

/// The bytes in a piece. BLAKE3 needs 16 KiB to fill its vectors, and a whole piece has to be read
/// for any byte of it. It is a multiple of 2,048 elements of every dtype.
pub const PIECE_BYTES: usize = 32 << 10;

/// Bytes that read as they did in the first pass, or not at all. Its clones share the hashes.
#[derive(Clone)]
pub struct Guarded(Arc<Pieces>);

struct Pieces {
    bytes: LazyBytes,
    /// They never leave the process.
    hashes: Vec<blake3::Hash>,
}

/// The checked copy of the latest pieces that one reader has needed. Reading in order copies each
/// piece once.
#[derive(Default)]
pub struct Cursor {
    of: Option<Guarded>,
    /// Which bytes the start of `copy` holds. It ends where a piece does.
    span: Range<usize>,
    copy: Vec<u8>,
}

impl Guarded {
    /// The first pass. `look` gets each piece in order, as the very copy that is hashed.
    pub fn new<E>(
        bytes: LazyBytes,
        failed: impl Fn(Unreadable) -> E,
        mut look: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let (size, mut copy) = (bytes.size(), Vec::new());
        let mut hashes = Vec::with_capacity(size.div_ceil(PIECE_BYTES));
        for start in (0..size).step_by(PIECE_BYTES) {
            let length = PIECE_BYTES.min(size - start);
            let piece = if let LazyBytes::Held(held) = &bytes {
                &held[start..start + length]
            } else {
                copy.resize(length, 0);
                bytes.read(start, &mut copy).map_err(&failed)?;
                &copy
            };
            hashes.push(blake3::hash(piece));
            look(piece)?;
        }
        Ok(Self(Arc::new(Pieces { bytes, hashes })))
    }

    /// The same bytes, of which every read is checked.
    pub fn into_lazy(self) -> LazyBytes {
        LazyBytes::Stored { offset: 0, length: self.size(), storage: Arc::new(self) }
    }

    pub(super) fn size(&self) -> usize {
        self.0.bytes.size()
    }

    /// Hashes the pieces' hashes, which stand for the bytes.
    pub(super) fn hash_into(&self, hasher: &mut blake3::Hasher) {
        self.0.hashes.iter().for_each(|hash| _ = hasher.update(hash.as_bytes()));
    }
}

impl Storage for Guarded {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), Unreadable> {
        let mut cursor = Cursor::default();
        for (start, piece) in
            (offset as usize..).step_by(PIECE_BYTES).zip(bytes.chunks_mut(PIECE_BYTES))
        {
            piece.copy_from_slice(cursor.read(self, start..start + piece.len())?);
        }
        Ok(())
    }
}

impl Cursor {
    /// The bytes in `span`, as they were in the first pass.
    pub fn read<'a>(
        &'a mut self,
        guarded: &'a Guarded,
        span: Range<usize>,
    ) -> Result<&'a [u8], Unreadable> {
        let Pieces { bytes, hashes } = &*guarded.0;
        if let LazyBytes::Held(held) = bytes {
            return Ok(&held[span]);
        }
        let is_same = self.of.as_ref().is_some_and(|of| Arc::ptr_eq(&of.0, &guarded.0));
        if !is_same || !(self.span.start..=self.span.end).contains(&span.start) {
            let first = span.start - span.start % PIECE_BYTES;
            (self.of, self.span) = (Some(guarded.clone()), first..first);
        } else if span.end > self.span.end {
            self.copy.copy_within(span.start - self.span.start..self.span.len(), 0);
            self.span.start = span.start;
        }
        while self.span.end < span.end {
            let (held, length) = (self.span.len(), PIECE_BYTES.min(bytes.size() - self.span.end));
            self.copy.resize(self.copy.len().max(held + length), 0);
            let piece = &mut self.copy[held..held + length];
            bytes.read(self.span.end, piece)?;
            if blake3::hash(piece) != hashes[self.span.end / PIECE_BYTES] {
                return Err(Unreadable::Changed);
            }
            self.span.end += length;
        }
        Ok(&self.copy[span.start - self.span.start..][..span.len()])
    }
}
