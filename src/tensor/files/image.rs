//! What a `.safetensors` or `.npy` file is made of, and writing one.

use std::io::{self, Write};
use std::path::Path;

use veilsum_protocol::numbers::lazy::LazyBytes;

use super::draft::fill;
use super::spool::Spool;
use super::stored::{self, OpenFile, for_each_piece};

/// A header, and the tensors that follow it with no gaps.
pub struct Image<'a> {
    pub header: Vec<u8>,
    pub tensors: Vec<(&'a str, &'a LazyBytes)>,
}

impl Image<'_> {
    /// Each tensor with its offset in the file.
    pub fn placed(&self) -> impl Iterator<Item = (&str, u64, &LazyBytes)> {
        self.tensors.iter().scan(self.header.len() as u64, |end, &(name, data)| {
            Some((name, std::mem::replace(end, *end + data.size() as u64), data))
        })
    }

    /// The bytes of its tensors.
    pub fn size(&self) -> usize {
        self.tensors.iter().map(|(_, data)| data.size()).sum()
    }

    /// Writes it to the empty file `draft`. If `spool` has a file with the result in the right
    /// places, that one is completed and takes the draft's name, so the result is written once.
    pub fn write(&self, draft: &Path, spool: Option<&Spool>) -> io::Result<()> {
        if let Some((spool, file)) = spool.and_then(|spool| Some((spool, spool.file_for(self)?))) {
            file.write_at(0, &self.header)?;
            for (name, offset, data) in self.placed().filter(|(name, ..)| !spool.has(name)) {
                for_each_piece(name, data, |at, piece| file.write_at(offset + at, piece))?;
            }
            if link(&file, draft)? {
                return Ok(());
            }
        }
        fill(draft, |writer| self.write_to(writer))
    }

    pub fn write_to(&self, writer: &mut impl Write) -> io::Result<()> {
        writer.write_all(&self.header)?;
        self.tensors.iter().try_for_each(|(name, data)| stored::copy(name, data, writer))
    }
}

/// Gives a file that has never had a name that of `draft`. Returns false, and leaves the draft
/// empty, where the system cannot do that.
#[cfg(target_os = "linux")]
fn link(file: &OpenFile, draft: &Path) -> io::Result<bool> {
    use std::os::fd::AsRawFd;

    use rustix::fs::{AtFlags, CWD, linkat};

    let permissions = std::fs::metadata(draft)?.permissions();
    let source = format!("/proc/self/fd/{}", file.file.as_raw_fd());
    std::fs::remove_file(draft)?;
    match linkat(CWD, source, CWD, draft, AtFlags::SYMLINK_FOLLOW) {
        Ok(()) => file.file.set_permissions(permissions).map(|()| true),
        Err(_) => std::fs::File::create_new(draft).map(|_| false),
    }
}

#[cfg(not(target_os = "linux"))]
fn link(_: &OpenFile, _: &Path) -> io::Result<bool> {
    Ok(false)
}
