//! Writing an output past the system's page cache, where that is possible.
//!
//! An output is synced and is not read again. Taking fresh pages for it would cost more CPU time
//! than decoding it, and would push the input out of the cache.

use std::io;
use std::sync::Arc;

use super::stored::OpenFile;

/// A direct write's offset, length and address are multiples of this, which covers the usual sizes
/// of pages and blocks.
const ALIGNMENT: usize = 64 << 10;
/// The bytes that are gathered for one write.
const GATHERED_BYTES: usize = 1 << 20;

/// Gathers writes that follow each other in one file.
#[derive(Default)]
pub struct DirectWriter {
    file: Option<Arc<OpenFile>>,
    /// The offset in the file that the first aligned byte of `memory` stands for.
    base: u64,
    /// Which bytes from there on are still to be written.
    pending: std::ops::Range<usize>,
    memory: Vec<u8>,
}

impl DirectWriter {
    /// The bytes may wait here until [`Self::flush`].
    pub fn write(
        &mut self,
        file: &Arc<OpenFile>,
        mut offset: u64,
        mut bytes: &[u8],
    ) -> io::Result<()> {
        while !bytes.is_empty() {
            let follows = self.file.as_ref().is_some_and(|held| Arc::ptr_eq(held, file))
                && offset == self.base + self.pending.end as u64;
            if !follows || self.pending.end == GATHERED_BYTES {
                self.flush()?;
                let start = (offset % ALIGNMENT as u64) as usize;
                (self.file, self.base) = (Some(file.clone()), offset - start as u64);
                self.pending = start..start;
            }
            let (end, piece);
            (piece, bytes) = bytes.split_at(bytes.len().min(GATHERED_BYTES - self.pending.end));
            (end, offset) = (self.pending.end, offset + piece.len() as u64);
            self.aligned()[end..][..piece.len()].copy_from_slice(piece);
            self.pending.end += piece.len();
        }
        Ok(())
    }

    /// Writes the aligned middle directly, and its two ends as usual.
    pub fn flush(&mut self) -> io::Result<()> {
        let Some(file) = self.file.take() else { return Ok(()) };
        let (base, std::ops::Range { start, end }) = (self.base, self.pending.clone());
        let first = start.next_multiple_of(ALIGNMENT).min(end);
        let (last, memory) = ((end - end % ALIGNMENT).max(first), self.aligned());
        file.write_at(base + start as u64, &memory[start..first])?;
        if first < last && !write_directly(&file, base + first as u64, &memory[first..last])? {
            file.write_at(base + first as u64, &memory[first..last])?;
        }
        file.write_at(base + last as u64, &memory[last..end])
    }

    fn aligned(&mut self) -> &mut [u8] {
        if self.memory.is_empty() {
            self.memory = vec![0; GATHERED_BYTES + ALIGNMENT];
        }
        let address = self.memory.as_ptr().addr();
        &mut self.memory[address.next_multiple_of(ALIGNMENT) - address..][..GATHERED_BYTES]
    }
}

/// Returns false if the file system takes no such write.
#[cfg(target_os = "linux")]
fn write_directly(file: &OpenFile, offset: u64, bytes: &[u8]) -> io::Result<bool> {
    use rustix::fs::{OFlags, fcntl_setfl};

    if fcntl_setfl(&file.file, OFlags::DIRECT).is_err() {
        return Ok(false);
    }
    let written = file.write_at(offset, bytes);
    fcntl_setfl(&file.file, OFlags::empty())?;
    match written {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(false),
        written => written.map(|()| true),
    }
}

#[cfg(not(target_os = "linux"))]
fn write_directly(_: &OpenFile, _: u64, _: &[u8]) -> io::Result<bool> {
    Ok(false)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(20))]

        #[test]
        fn every_byte_reaches_its_place(
            writes in vec((0..2_usize, prop_oneof![Just(0), 0..70_000_usize], 0..600_000_usize), 1..8),
        ) {
            let files = [(); 2].map(|()| OpenFile::new(tempfile::tempfile().unwrap()));
            let (mut expected, mut writer) = ([Vec::new(), Vec::new()], DirectWriter::default());
            for (file, gap, length) in writes {
                let offset = expected[file].len() + gap;
                let bytes = Vec::from_iter((offset..=offset + length).map(|at| (at % 251) as u8));
                writer.write(&files[file], offset as u64, &bytes)?;
                expected[file].resize(offset, 0);
                expected[file].extend(bytes);
            }
            writer.flush()?;
            for (file, expected) in files.iter().zip(expected) {
                prop_assert_eq!(file.file.metadata()?.len(), expected.len() as u64);
                prop_assert!(file.lazy(0, expected.len()).load()? == expected);
            }
        }
    }
}
