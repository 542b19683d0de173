//! An open shard file in the append-only format. Each part is written once, and a batch of parts
//! takes one sync.
//!
//! A part enters the index only after its sync, and readers go by the index alone. So they need not
//! wait for a writer, and never see what a crash could undo.

mod disk;
mod format;
mod index;
mod recovery;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fs::{File, Metadata, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::RwLock;
use uuid::Uuid;

use self::disk::{read_at, write_at};
use self::format::{Extent, Header, MARK_BYTES, mark};
use self::index::Index;
use self::recovery::Scan;
use super::checksum::{begin_checksum, damaged_part};
use super::{Contents, Part, PartSum, Receipt};
use crate::server::store::{Result, StoreError, Written};

/// Parts are read in chunks of this size, which stay in the processor's cache while they are
/// checked and added.
const CHUNK_BYTES: usize = 64 << 10;

/// The buffer for one chunk. It is made of words so that it is aligned for either field.
type Chunk = [u64; CHUNK_BYTES / size_of::<u64>()];

pub struct Log {
    path: PathBuf,
    round: Uuid,
    file: File,
    /// The file's metadata when it was opened, which tells it from a replacement.
    opened: Metadata,
    index: RwLock<Index>,
}

/// What [`Log::open`] does with a file that ends in anything but a whole record or mark.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TornTail {
    Cut,
    /// No crash can have torn a file that this process has had open until now.
    IsDamage,
}

impl Log {
    /// Takes over `file`, which is open at `path` for reading and writing. An empty file is an
    /// empty log. Also returns the number of bytes that were cut off its end.
    pub fn open(file: File, path: &Path, round: Uuid, tail: TornTail) -> Result<(Self, u64)> {
        if !mark(round, 0).starts_with(read_at(&file, &mut [0; MARK_BYTES], 0)?) {
            return Err(StoreError::DamagedShards("its header is not this round's".into()));
        }
        // Two processes would append over each other. A file system without locks is used anyway.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            let path = path.display();
            return Err(io::Error::other(format!("another process is using {path}")).into());
        }
        let (opened, index) = (file.metadata()?, RwLock::default());
        let mut log = Self { path: path.to_owned(), round, file, opened, index };
        let scan = Scan::of(&log.file, round)?;
        if scan.is_torn && tail == TornTail::IsDamage {
            return Err(StoreError::DamagedShards("it has been cut short or overwritten".into()));
        }
        let (index, cut) = scan.recover(&log.file, round)?;
        *log.index.get_mut() = index;
        Ok((log, cut))
    }

    /// False if the file has been deleted, replaced or cut short, or has lost its header.
    pub fn is_intact(&self) -> Result<bool> {
        let end = self.index.read().end;
        let now = match self.path.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            now => now?,
        };
        Ok(disk::is_same_file(&self.opened, &now)
            && now.len() >= end
            && (end == 0 || read_at(&self.file, &mut [0; MARK_BYTES], 0)? == mark(self.round, 0)))
    }

    /// Stores those of `parts` that are new, with one sync. Only one call may run at a time. After
    /// an error, [`Self::roll_back`] must succeed before the next.
    pub fn append(&self, parts: &[Part]) -> Result<Vec<Receipt>> {
        let (mut new, mut outcomes) = (Vec::new(), Vec::new());
        let mut in_batch = HashMap::new();
        for part in parts {
            let (client, number) = (&*part.client, part.number);
            let stored = self.index.read().find(client, number);
            let is_same = match stored {
                Some(extent) => Some(self.holds(extent, part)?),
                None => in_batch.get(&(client, number)).map(|data| part.data == *data),
            };
            outcomes.push(match is_same {
                Some(true) => Written::Same,
                Some(false) => Written::Conflict,
                None => {
                    in_batch.insert((client, number), &part.data);
                    new.push(part);
                    Written::New
                }
            });
        }
        if !new.is_empty() {
            self.write(&new)?;
        }
        let index = self.index.read();
        Ok(outcomes.into_iter().zip(parts.iter().map(|part| index.count(&part.client))).collect())
    }

    /// Cuts off what a failed [`Self::append`] has left.
    pub fn roll_back(&self) -> io::Result<()> {
        let end = self.index.read().end;
        self.file.set_len(end)?;
        self.mark_synced(end);
        Ok(())
    }

    /// Lets the file be opened again, though readers or a forked child may still have this handle.
    pub fn unlock(&self) {
        let _ = self.file.unlock();
    }

    fn write(&self, parts: &[&Part]) -> io::Result<()> {
        let start = self.index.read().end;
        if start == 0 {
            disk::sync_name(&self.path)?;
        }
        // The last mark has not been synced yet, and a failed write may have lost it.
        write_at(&self.file, &mark(self.round, start), start)?;
        let (mut offset, mut headers) = (start + MARK_BYTES as u64, Vec::new());
        for Part { client, number, data } in parts {
            let header = Header::new(offset, client, *number, data)
                .ok_or_else(|| io::Error::other("a part or its client's name is too long"))?;
            write_at(&self.file, &header.encode(self.round, offset), offset)?;
            write_at(&self.file, data, header.data.offset)?;
            offset = header.data.end();
            headers.push(header);
        }
        self.file.sync_data()?;
        self.mark_synced(offset);
        self.index.write().extend(headers, offset);
        Ok(())
    }

    /// A mark needs no sync and may fail, since recovery checks and keeps records that lack one.
    fn mark_synced(&self, end: u64) {
        let _ = write_at(&self.file, &mark(self.round, end), end);
    }

    /// Whether the data at `extent` is that of `part`.
    fn holds(&self, extent: Extent, part: &Part) -> Result<bool> {
        let mut is_same = extent.length as usize == part.data.len();
        self.read(&part.client, part.number, extent, &mut [0; _], |at, chunk| {
            is_same = is_same && part.data[at..].starts_with(chunk);
        })?;
        Ok(is_same)
    }

    /// Gives `take` each chunk of a part with its position. They can be trusted only if this
    /// succeeds.
    fn read(
        &self,
        client: &str,
        part: u32,
        extent: Extent,
        buffer: &mut Chunk,
        mut take: impl FnMut(usize, &[u8]),
    ) -> Result<()> {
        let (buffer, length) = (bytemuck::bytes_of_mut(buffer), extent.length as usize);
        let mut crc = begin_checksum(client, part);
        for at in (0..length).step_by(CHUNK_BYTES) {
            let wanted = CHUNK_BYTES.min(length - at);
            let chunk = read_at(&self.file, &mut buffer[..wanted], extent.offset + at as u64)?;
            if chunk.len() < wanted {
                return Err(damaged_part(client, part));
            }
            crc.update(chunk);
            take(at, chunk);
        }
        (crc.finalize() == extent.checksum).then_some(()).ok_or_else(|| damaged_part(client, part))
    }
}

impl Contents for Log {
    fn whole(&self, parts: u32) -> Result<Vec<String>> {
        Ok(self.index.read().whole(parts))
    }

    fn add_up(&self, part: u32, sum: &mut PartSum) -> Result<()> {
        let mut buffer = [0; _];
        sum.add_in_chunks(|client, total| {
            let Some(extent) = self.index.read().find(client, part) else { return Ok(false) };
            if extent.length as usize != total.bytes() {
                return Err(damaged_part(client, part));
            }
            self.read(client, part, extent, &mut buffer, |at, chunk| total.add(at, chunk))?;
            Ok(true)
        })
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.unlock();
    }
}
