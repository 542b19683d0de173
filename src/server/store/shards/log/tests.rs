//! Logs on a real disk, with every tail that a crash can leave and every bit that can flip.

use proptest::prelude::*;
use tempfile::NamedTempFile;

use super::*;
use crate::Field;

const ROUND: Uuid = Uuid::from_u128(7);
const SYMBOLS: usize = 3;
/// Each client sends part 0, whose symbols all have the client's value. A sum's bits thus tell
/// which parts are in it.
const CLIENTS: [(&str, u32); 4] = [("a", 1), ("bb", 2), ("c", 4), ("d", 8)];

fn part((client, value): (&str, u32), symbols: usize) -> Part {
    Part { client: client.into(), number: 0, data: value.to_le_bytes().repeat(symbols).into() }
}

fn open(path: &Path, round: Uuid) -> Result<Log> {
    let file = File::options().read(true).write(true).open(path)?;
    Ok(Log::open(file, path, round, TornTail::Cut)?.0)
}

fn file_of(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

/// A log of two batches of two parts, and the offset at which each part ends.
fn two_batches() -> (Vec<u8>, [usize; 4]) {
    let file = file_of(&[]);
    let log = open(file.path(), ROUND).unwrap();
    for batch in CLIENTS.map(|client| part(client, SYMBOLS)).chunks(2) {
        log.append(batch).unwrap();
    }
    let ends = CLIENTS.map(|(client, _)| log.index.read().find(client, 0).unwrap().end() as usize);
    drop(log);
    (std::fs::read(&file).unwrap(), ends)
}

fn empty_sum(symbols: usize) -> PartSum {
    PartSum::new(Field::M31, symbols, &CLIENTS.map(|(client, _)| client.to_owned()))
}

/// The sum over all clients that have a part. It must agree with the clients that are listed.
fn sum(log: &Log) -> Result<u32> {
    let mut sum = empty_sum(SYMBOLS);
    log.add_up(0, &mut sum)?;
    let whole = log.whole(1)?;
    let listed = CLIENTS.iter().filter(|(client, _)| whole.iter().any(|name| name == client));
    let total: u32 = listed.map(|(_, value)| value).sum();
    assert_eq!(whole.len() + sum.missing().len(), CLIENTS.len());
    assert_eq!(sum.into_bytes(), total.to_le_bytes().repeat(SYMBOLS));
    Ok(total)
}

/// Checks that the file has the parts that add up to `kept`, takes the others again, and then has
/// them all.
fn assert_keeps(bytes: &[u8], kept: u32) {
    let file = file_of(bytes);
    let log = open(file.path(), ROUND).unwrap();
    assert_eq!(sum(&log).unwrap(), kept, "{} bytes", bytes.len());
    let outcome = |(_, value)| (if kept & value == 0 { Written::New } else { Written::Same }, 1);
    assert_eq!(log.append(&CLIENTS.map(|c| part(c, SYMBOLS))).unwrap(), CLIENTS.map(outcome));
    drop(log);
    assert_eq!(sum(&open(file.path(), ROUND).unwrap()).unwrap(), 15);
}

/// The sum of the parts that end by `offset`.
fn before(ends: [usize; 4], offset: usize) -> u32 {
    (1 << ends.iter().filter(|end| **end <= offset).count()) - 1
}

#[test]
fn the_bytes_are_those_that_the_manual_describes() {
    let file = file_of(&[]);
    open(file.path(), ROUND).unwrap().append(&[Part { number: 5, ..part(("a", 9), 1) }]).unwrap();
    let expected: [&[u8]; 3] = [
        b"veilsum log3\x46\x75\x33\x30",
        b"\x2c\x9e\x33\x0c\x05\x00\x00\x00\x04\x00\x00\x00\xa7\xc0\xf9\x98\x01\x61\x09\x00\x00\x00",
        b"veilsum log3\x98\xb8\xec\xae",
    ];
    assert_eq!(std::fs::read(&file).unwrap(), expected.concat());
}

#[test]
fn a_file_cut_at_any_length_keeps_its_whole_records() {
    let (bytes, ends) = two_batches();
    (0..=bytes.len()).for_each(|length| assert_keeps(&bytes[..length], before(ends, length)));
}

#[test]
fn a_batch_that_was_never_synced_may_lack_any_byte() {
    let (bytes, ends) = two_batches();
    for lost in ends[1]..ends[3] {
        let mut bytes = bytes[..ends[3]].to_vec();
        bytes[lost] ^= 0xff;
        assert_keeps(&bytes, before(ends, lost));
    }
}

#[test]
fn no_flipped_bit_gives_a_wrong_sum_or_goes_unnoticed() {
    let (bytes, ends) = two_batches();
    for bit in 0..8 * bytes.len() {
        let (mut bytes, at) = (bytes.clone(), bit / 8);
        bytes[at] ^= 1 << (bit % 8);
        let file = file_of(&bytes);
        let is_data = ends.iter().any(|end| (end - 4 * SYMBOLS..*end).contains(&at));
        match open(file.path(), ROUND).and_then(|log| sum(&log)) {
            Err(StoreError::DamagedShards(_)) => assert!(is_data || at < MARK_BYTES, "{bit}"),
            found => assert_eq!((found.unwrap(), is_data), (before(ends, at), false), "{bit}"),
        }
    }
}

#[test]
fn a_part_of_many_chunks_is_checked_whole_and_a_failed_sum_is_empty() {
    let (file, symbols) = (file_of(&[]), CHUNK_BYTES / 2 + 1);
    let log = open(file.path(), ROUND).unwrap();
    let (first, mut other) = (part(CLIENTS[0], symbols), part(CLIENTS[0], symbols));
    other.data = [&first.data[4..], &[0; 4]].concat().into();
    let batch = [first.clone(), first, other, part(CLIENTS[0], 1), part(CLIENTS[1], symbols)];
    let outcomes = || Vec::from_iter(log.append(&batch).unwrap().into_iter().map(|r| r.0));
    use Written::{Conflict, New, Same};
    assert_eq!(outcomes(), [New, Same, Conflict, Conflict, New]);
    assert_eq!(outcomes(), [Same, Same, Conflict, Conflict, Same]);
    let mut sum = empty_sum(symbols);
    log.add_up(0, &mut sum).unwrap();
    assert_eq!(sum.into_bytes(), 3u32.to_le_bytes().repeat(symbols));

    write_at(&log.file, &[0xff], log.index.read().end - 1).unwrap();
    let mut sum = empty_sum(symbols);
    assert!(matches!(log.add_up(0, &mut sum), Err(StoreError::DamagedShards(_))));
    assert_eq!(sum.missing().len(), CLIENTS.len());
    assert_eq!(sum.into_bytes(), vec![0; 4 * symbols]);
    assert!(matches!(log.append(&batch), Err(StoreError::DamagedShards(_))));
}

#[test]
fn another_rounds_file_is_damage() {
    let file = file_of(&two_batches().0);
    assert!(matches!(open(file.path(), Uuid::nil()), Err(StoreError::DamagedShards(_))));
}

#[test]
fn a_log_is_open_in_one_place_at_a_time() {
    let file = file_of(&two_batches().0);
    let first = open(file.path(), ROUND).unwrap();
    assert!(matches!(open(file.path(), ROUND), Err(StoreError::Database(_))));
    drop(first);
    assert_eq!(sum(&open(file.path(), ROUND).unwrap()).unwrap(), 15);
}

#[test]
fn a_valid_header_cannot_claim_more_than_a_part() {
    let (mut bytes, _) = two_batches();
    let offset = bytes.len() as u64;
    let mut header = Header::new(offset, "e", 0, &[]).unwrap();
    header.data.length = u32::MAX;
    let header = header.encode(ROUND, offset);
    assert!(Header::decode(ROUND, offset, &header).is_none());
    bytes.extend(header);
    assert_keeps(&bytes, 15);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn any_bytes_after_the_last_mark_are_cut_off(tail: Vec<u8>, copied in 0..100usize) {
        let (bytes, _) = two_batches();
        assert_keeps(&[&bytes, &bytes[copied..], &tail[..]].concat(), 15);
        assert_keeps(&[bytes, tail].concat(), 15);
    }
}
