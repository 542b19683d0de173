//! The log's file: its lock, its last entry, and appending to it. Only its end is ever read here.

use std::fs::{File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use super::entry::{Entry, Event, FORMAT};
use super::line::{self, Line, MAX_LINE_BYTES, OPENING, Unreadable};
use crate::client::journal::disk;
use crate::client::links::Links;
use crate::federation::token::now_ms;

/// The name of the log in a member's folder.
pub const LOG_FILE: &str = "log.jsonl";

/// The end of the log that counts as recent. It has room for a torn line and a whole one.
const RECENT_BYTES: u64 = 4 * MAX_LINE_BYTES as u64;
/// The end of the log that nearly always holds its last entry.
const USUAL_BYTES: u64 = 16 << 10;
/// A writer needs the lock for milliseconds, so one that keeps it this long has been suspended.
const LOCK_PATIENCE: Duration = Duration::from_secs(30);
const LOCK_PAUSE: Duration = Duration::from_millis(1);

/// A log that no other thread or process writes to until this is dropped.
pub struct Log {
    file: File,
    /// False on a file system that has no locks.
    pub is_locked: bool,
    /// The number and the hash of the last entry.
    last: Option<(u64, blake3::Hash)>,
    /// The key that had signed the last entry when the log was opened.
    pub last_key: Option<String>,
    /// What the next entry will carry as its `rho_spent`.
    pub rho_spent: Option<f64>,
}

impl Log {
    /// Opens or starts the log in `folder`, and removes a last line that was cut short.
    pub fn open(folder: &Path) -> io::Result<Self> {
        disk::make_folder(folder)?;
        let path = folder.join(LOG_FILE);
        let file = disk::private_file().read(true).create(true).truncate(false).open(path)?;
        let mut log = Self {
            is_locked: lock(&file)?,
            file,
            last: None,
            last_key: None,
            rho_spent: Some(0.0),
        };
        if !(log.resume(USUAL_BYTES)? || log.resume(RECENT_BYTES)?) {
            return Err(io::Error::other(format!(
                "its {LOG_FILE} does not end in an entry, and must be restored or moved away"
            )));
        }
        if log.last.is_none() {
            disk::sync_folder(folder)?;
        }
        Ok(log)
    }

    /// Signs an entry and waits until it is on the disk. Returns its number.
    pub fn append(&mut self, links: &Links, event: Event) -> io::Result<u64> {
        let entry = Entry {
            format: FORMAT,
            number: self.last.map_or(1, |(number, _)| number.saturating_add(1)),
            previous: self.last.map(|(_, hash)| hash.to_string()),
            time_ms: now_ms(),
            federation: links.federation.id().to_owned(),
            member: links.name.clone(),
            roster: links.federation.fingerprint(),
            key: links.identity.public_key(),
            rho_spent: self.rho_spent,
            event,
        };
        let (line, hash) = line::sign(&entry, &links.identity.keys);
        if line.len() > MAX_LINE_BYTES {
            return Err(io::Error::other("the entry is over 1 MiB"));
        }
        self.write(line.as_bytes())?;
        self.file.sync_data()?;
        self.last = Some((entry.number, hash));
        Ok(entry.number)
    }

    /// Finds the last entry within the last `length` bytes. False if there is none to go on from.
    fn resume(&mut self, length: u64) -> io::Result<bool> {
        let (start, end) = read_end(&self.file, length)?;
        let mut lines = end.rsplit(|&byte| byte == b'\n');
        let unended = lines.next().unwrap_or_default();
        let (mut found, mut is_damaged) = (Line::parse(unended), false);
        let is_torn = !unended.is_empty() && matches!(found, Err(Unreadable::Malformed));
        for line in lines.filter(|line| !line.trim_ascii().is_empty()) {
            if !matches!(found, Err(Unreadable::Malformed)) {
                break;
            }
            found = Line::parse(line);
            is_damaged |= found.is_err();
        }
        match found {
            Ok(line) => {
                self.last = Some((line.entry.number, line.hash));
                self.rho_spent = line.entry.rho_spent.filter(|_| !is_damaged && line.is_signed());
                self.last_key = Some(line.entry.key);
            }
            Err(Unreadable::LaterFormat) => {
                return Err(io::Error::other("a later veilsum wrote it, so upgrade this one"));
            }
            Err(_) if start == 0 && !is_damaged && could_begin_a_line(unended) => {}
            Err(_) => return Ok(false),
        }
        if is_torn {
            self.file.set_len(start + (end.len() - unended.len()) as u64)?;
        } else if !unended.is_empty() {
            self.write(b"\n")?;
        }
        Ok(true)
    }

    /// The file is not opened for appending, since Windows could then not shorten it.
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.seek(SeekFrom::End(0))?;
        self.file.write_all(bytes)
    }
}

impl Drop for Log {
    /// Closing is not enough if a forked child still has the file open.
    fn drop(&mut self) {
        let _ = self.file.unlock();
    }
}

/// The entries in the recent part of the log in `folder`, the latest first. They are unchecked.
pub fn recent(folder: &Path) -> Vec<Entry> {
    let end = File::open(folder.join(LOG_FILE)).and_then(|file| read_end(&file, RECENT_BYTES));
    let (_, end) = end.unwrap_or_default();
    let lines = end.rsplit(|&byte| byte == b'\n').filter_map(|line| Line::parse(line).ok());
    lines.map(|line| line.entry).collect()
}

/// The last `length` bytes of `file`, and where they start.
fn read_end(mut file: &File, length: u64) -> io::Result<(u64, Vec<u8>)> {
    let (start, mut end) = (file.metadata()?.len().saturating_sub(length), Vec::new());
    file.seek(SeekFrom::Start(start))?;
    file.take(length).read_to_end(&mut end)?;
    Ok((start, end))
}

/// A loss of power can leave zeros in place of what was being written.
fn could_begin_a_line(bytes: &[u8]) -> bool {
    bytes.iter().zip(OPENING.bytes()).all(|(&found, expected)| found == expected || found == 0)
}

fn lock(file: &File) -> io::Result<bool> {
    let started = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(true),
            Err(TryLockError::Error(_)) => return Ok(false),
            Err(_) if started.elapsed() < LOCK_PATIENCE => std::thread::sleep(LOCK_PAUSE),
            Err(_) => return Err(io::Error::other("another process keeps it locked")),
        }
    }
}
