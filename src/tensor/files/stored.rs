//! Files that several threads read and write at offsets of their own.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;

use veilsum_protocol::numbers::lazy::{LazyBytes, Storage, Unreadable};

/// How much is copied at a time.
pub const COPIED_BYTES: usize = 256 << 10;

/// An open file. It keeps its content even if another file takes its name.
pub struct OpenFile {
    pub file: File,
    /// Held from a seek until its read or write has ended.
    #[cfg(not(unix))]
    turn: parking_lot::Mutex<()>,
}

impl OpenFile {
    pub fn new(file: File) -> Arc<Self> {
        Arc::new(Self {
            file,
            #[cfg(not(unix))]
            turn: Default::default(),
        })
    }

    /// The `length` bytes from `offset` on. None is read yet.
    pub fn lazy(self: &Arc<Self>, offset: u64, length: usize) -> LazyBytes {
        LazyBytes::Stored { storage: self.clone(), offset, length }
    }
}

#[cfg(unix)]
impl OpenFile {
    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::read_exact_at(&self.file, bytes, offset)
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::write_all_at(&self.file, bytes, offset)
    }
}

#[cfg(not(unix))]
impl OpenFile {
    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let _turn = self.turn.lock();
        io::Seek::seek(&mut &self.file, io::SeekFrom::Start(offset))?;
        io::Read::read_exact(&mut &self.file, bytes)
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let _turn = self.turn.lock();
        io::Seek::seek(&mut &self.file, io::SeekFrom::Start(offset))?;
        (&self.file).write_all(bytes)
    }
}

impl Storage for OpenFile {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), Unreadable> {
        self.read_at(offset, bytes).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Unreadable::Changed,
            _ => Unreadable::Failed(error.to_string()),
        })
    }
}

/// Hands the bytes of the tensor `name` to `take` piece by piece, each with its offset. An error
/// in reading them has an [`InputError`](crate::InputError) inside.
pub fn for_each_piece(
    name: &str,
    data: &LazyBytes,
    mut take: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    if let LazyBytes::Held(bytes) = data {
        return take(0, bytes);
    }
    let mut buffer = vec![0; COPIED_BYTES.min(data.size())];
    for start in (0..data.size()).step_by(COPIED_BYTES) {
        let piece = &mut buffer[..COPIED_BYTES.min(data.size() - start)];
        data.read(start, piece).map_err(|cause| io::Error::other(cause.of(name, false)))?;
        take(start as u64, piece)?;
    }
    Ok(())
}

/// Writes the bytes of the tensor `name`.
pub fn copy(name: &str, data: &LazyBytes, writer: &mut impl Write) -> io::Result<()> {
    for_each_piece(name, data, |_, piece| writer.write_all(piece))
}
