//! The bytes of a shard log: `mark (record+ mark)*`, with integers in little-endian order.
//!
//! A record is a [`Header`] and then a part's data. A mark is written only once everything before
//! it has been synced. The checksums of both cover the round and their own offset, so that neither
//! is valid in any other place.

use crc32fast::Hasher;
use uuid::Uuid;
use veilsum_protocol::params::geometry::MAX_PART_BYTES;

use crate::server::store::shards::checksum::checksum;

/// The text that begins every mark, and so the file. Versions 1 and 2 are SQLite databases.
const MAGIC: &[u8; 12] = b"veilsum log3";
pub const MARK_BYTES: usize = MAGIC.len() + size_of::<u32>();
/// A header's four integers and the length of its client's name.
const FIXED_BYTES: usize = 4 * size_of::<u32>() + 1;
pub const MAX_HEADER_BYTES: usize = FIXED_BYTES + u8::MAX as usize;

/// Where a part's data is, and what it must be.
#[derive(Clone, Copy)]
pub struct Extent {
    pub offset: u64,
    pub length: u32,
    /// The CRC-32 of the client's name, the part's number and the data.
    pub checksum: u32,
}

impl Extent {
    pub fn end(self) -> u64 {
        self.offset + u64::from(self.length)
    }
}

/// On disk: its own checksum, the part's number, the data's length and checksum, and then the
/// client's name after one byte for its length.
pub struct Header {
    pub client: String,
    pub part: u32,
    pub data: Extent,
}

impl Header {
    /// The header of a record that begins at `offset`. `None` if the name or the data is too long.
    pub fn new(offset: u64, client: &str, part: u32, data: &[u8]) -> Option<Self> {
        (client.len() <= u8::MAX.into() && data.len() <= MAX_PART_BYTES).then(|| Self {
            client: client.to_owned(),
            part,
            data: Extent {
                offset: offset + (FIXED_BYTES + client.len()) as u64,
                length: data.len() as u32,
                checksum: checksum(client, part, data),
            },
        })
    }

    pub fn encode(&self, round: Uuid, offset: u64) -> Vec<u8> {
        let integers = [0, self.part, self.data.length, self.data.checksum].map(u32::to_le_bytes);
        let name = self.client.as_bytes();
        let mut bytes = [integers.as_flattened(), &[name.len() as u8], name].concat();
        let (checksum, rest) = bytes.split_at_mut(size_of::<u32>());
        checksum.copy_from_slice(&checksum_at(round, offset, rest));
        bytes
    }

    /// The header with which `bytes` begin, if it is one that was written at this `offset`.
    pub fn decode(round: Uuid, offset: u64, bytes: &[u8]) -> Option<Self> {
        let ([integers @ .., name_bytes], rest) = bytes.split_first_chunk::<FIXED_BYTES>()?;
        let name = rest.get(..usize::from(*name_bytes))?;
        let [own_checksum, part, length, checksum]: [[u8; 4]; 4] = bytemuck::cast(*integers);
        let [part, length, checksum] = [part, length, checksum].map(u32::from_le_bytes);
        let header = &bytes[..FIXED_BYTES + name.len()];
        if own_checksum != checksum_at(round, offset, &header[size_of::<u32>()..])
            || length as usize > MAX_PART_BYTES
        {
            return None;
        }
        let data = Extent { offset: offset + header.len() as u64, length, checksum };
        Some(Self { client: str::from_utf8(name).ok()?.to_owned(), part, data })
    }
}

/// The mark that belongs at `offset`.
pub fn mark(round: Uuid, offset: u64) -> [u8; MARK_BYTES] {
    let mut mark = [0; MARK_BYTES];
    let (magic, checksum) = mark.split_at_mut(MAGIC.len());
    magic.copy_from_slice(MAGIC);
    checksum.copy_from_slice(&checksum_at(round, offset, MAGIC));
    mark
}

fn checksum_at(round: Uuid, offset: u64, bytes: &[u8]) -> [u8; 4] {
    let mut crc = Hasher::new();
    [round.as_bytes(), &offset.to_le_bytes()[..], bytes].into_iter().for_each(|b| crc.update(b));
    crc.finalize().to_le_bytes()
}
