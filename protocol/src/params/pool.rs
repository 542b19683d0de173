//! Buffers for parts, which are used again. A fresh one would cost a page fault for every 4 KiB.

use std::collections::VecDeque;
use std::sync::Mutex;

use bytes::Bytes;

/// Sizes are rounded up to a multiple of this. A smaller buffer is left to the allocator.
const GRAIN_BYTES: usize = 64 << 10;
/// The most that idle buffers may hold.
const IDLE_BYTES: usize = 16 << 20;

/// The idle buffers, the oldest first. Nobody waits for this lock, since a forked process can
/// inherit it while it is held.
static IDLE: Mutex<VecDeque<Vec<u64>>> = Mutex::new(VecDeque::new());

/// A growing string of bytes that is aligned for symbols. It shows nothing of an earlier use.
pub struct Buffer {
    words: Vec<u64>,
    length: usize,
}

impl Buffer {
    /// An empty buffer with room for `bytes`.
    pub fn with_capacity(bytes: usize) -> Self {
        if bytes < GRAIN_BYTES {
            return Self { words: Vec::with_capacity(bytes.div_ceil(size_of::<u64>())), length: 0 };
        }
        let words = bytes.next_multiple_of(GRAIN_BYTES) / size_of::<u64>();
        let idle = IDLE.try_lock().ok().and_then(|mut idle| {
            let at = idle.iter().rposition(|buffer| buffer.capacity() == words)?;
            idle.remove(at)
        });
        Self { words: idle.unwrap_or_else(|| Vec::with_capacity(words)), length: 0 }
    }

    /// A buffer of `bytes` zeros.
    pub fn zeroed(bytes: usize) -> Self {
        let mut buffer = Self::with_capacity(bytes);
        buffer.words.clear();
        buffer.grow(bytes);
        buffer
    }

    /// Appends `bytes`.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        let start = self.length;
        self.grow(bytes.len());
        self.as_mut()[start..].copy_from_slice(bytes);
    }

    /// Hands the bytes over without a copy. The buffer is idle once the last clone is dropped.
    pub fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }

    fn grow(&mut self, bytes: usize) {
        self.length += bytes;
        self.words.resize(self.words.len().max(self.length.div_ceil(size_of::<u64>())), 0);
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.words)[..self.length]
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut bytemuck::cast_slice_mut(&mut self.words)[..self.length]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let size = |words: &Vec<u64>| words.capacity() * size_of::<u64>();
        if size(&self.words) >= GRAIN_BYTES
            && let Ok(mut idle) = IDLE.try_lock()
        {
            idle.push_back(std::mem::take(&mut self.words));
            while idle.iter().map(size).sum::<usize>() > IDLE_BYTES {
                idle.pop_front();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_that_is_used_again_shows_only_what_was_put_in() {
        for length in [0, 5, GRAIN_BYTES + 3, 3 * GRAIN_BYTES] {
            let mut used = Buffer::zeroed(length);
            used.as_mut().fill(7);
            drop(used.into_bytes());
            let mut next = Buffer::with_capacity(length);
            assert!(next.as_ref().is_empty());
            [&[1, 2, 3][..], &[4]].into_iter().for_each(|bytes| next.extend_from_slice(bytes));
            assert_eq!(next.into_bytes(), [1, 2, 3, 4][..]);
            assert_eq!(Buffer::zeroed(length).as_ref(), vec![0; length]);
        }
    }
}
