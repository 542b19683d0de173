//! The checksum of a part, which is the same in both formats of shard file.

use crc32fast::Hasher;

use crate::server::store::StoreError;

/// The CRC-32 of a part. It covers the key too, since a damaged index could lead to another part.
pub fn checksum(client: &str, part: u32, data: &[u8]) -> u32 {
    let mut crc = begin_checksum(client, part);
    crc.update(data);
    crc.finalize()
}

/// The state of [`checksum`] just before the part's data.
pub fn begin_checksum(client: &str, part: u32) -> Hasher {
    let mut crc = Hasher::new();
    crc.update(client.as_bytes());
    crc.update(&part.to_le_bytes());
    crc
}

pub fn damaged_part(client: &str, part: u32) -> StoreError {
    StoreError::DamagedShards(format!("part {part} from {client} has changed"))
}
