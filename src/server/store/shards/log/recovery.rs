//! Reading a shard log's index back, and repairing the tail that a crash has left.

use std::fs::File;

use uuid::Uuid;

use super::disk::{read_at, write_at};
use super::format::{Header, MARK_BYTES, MAX_HEADER_BYTES, mark};
use super::index::Index;
use crate::server::store::Result;
use crate::server::store::shards::checksum::checksum;

/// What a log's marks and headers say, up to the first that is not valid.
pub struct Scan {
    /// The records before the last mark.
    index: Index,
    /// The records after the last mark, which may or may not have reached the disk.
    unmarked: Vec<Header>,
    length: u64,
    /// Whether the file goes on past its last whole mark or record.
    pub is_torn: bool,
}

impl Scan {
    /// Reads no part's data, and changes nothing.
    pub fn of(file: &File, round: Uuid) -> Result<Self> {
        let length = file.metadata()?.len();
        let (mut index, mut unmarked) = (Index::default(), Vec::new());
        let (mut buffer, mut offset) = ([0; MAX_HEADER_BYTES], 0);
        while offset < length {
            let bytes = read_at(file, &mut buffer, offset)?;
            if bytes.starts_with(&mark(round, offset)) {
                index.extend(unmarked.drain(..), offset);
                offset += MARK_BYTES as u64;
            } else if let Some(header) = Header::decode(round, offset, bytes)
                && header.data.end() <= length
            {
                offset = header.data.end();
                unmarked.push(header);
            } else {
                break;
            }
        }
        Ok(Self { index, unmarked, length, is_torn: offset < length })
    }

    /// Keeps the unmarked records up to the first that is not sound, and cuts off the rest. Returns
    /// the index, all of which is on the disk, and the number of bytes that were cut off.
    pub fn recover(self, file: &File, round: Uuid) -> Result<(Index, u64)> {
        let Self { mut index, unmarked, length, is_torn } = self;
        if unmarked.is_empty() && !is_torn {
            return Ok((index, 0));
        }
        // After a failed sync the system may keep pages that it never wrote, and report success for
        // the next sync. So all that follows the synced records is written again.
        write_at(file, &mark(round, index.end), index.end)?;
        let (mut offset, mut sound) = (index.end + MARK_BYTES as u64, Vec::new());
        let mut buffer = Vec::new();
        for header in unmarked {
            buffer.resize(header.data.length as usize, 0);
            let data = read_at(file, &mut buffer, header.data.offset)?;
            if checksum(&header.client, header.part, data) != header.data.checksum {
                break;
            }
            write_at(file, &header.encode(round, offset), offset)?;
            write_at(file, data, header.data.offset)?;
            offset = header.data.end();
            sound.push(header);
        }
        file.set_len(offset)?;
        file.sync_data()?;
        if !sound.is_empty() {
            index.extend(sound, offset);
            // Without this mark, the next recovery only repeats the work.
            let _ = write_at(file, &mark(round, offset), offset);
        }
        Ok((index, length.saturating_sub(offset)))
    }
}
