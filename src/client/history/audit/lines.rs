//! The lines of a log, however an editor or a shell has saved it.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};

use crate::client::history::entry::Entry;
use crate::client::history::line::{Line, MAX_LINE_BYTES, Unreadable};

/// A copy in UTF-16 is decoded in memory. One in UTF-8 may have any size.
const MAX_UTF_16_BYTES: u64 = 1 << 30;

/// The lines that are not blank. They end with the first that is longer than any entry.
pub struct Lines(Box<dyn BufRead>);

pub struct RawLine(pub(super) Vec<u8>);

impl Lines {
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::new(BufReader::with_capacity(1 << 16, File::open(path)?))
    }

    pub fn new(mut reader: impl BufRead + 'static) -> io::Result<Self> {
        let encoding = match reader.fill_buf()? {
            [0xff, 0xfe, ..] | [b'{', 0, b'"', 0, ..] => UTF_16LE,
            [0xfe, 0xff, ..] | [0, b'{', ..] => UTF_16BE,
            _ => return Ok(Self(Box::new(reader))),
        };
        let mut bytes = Vec::new();
        if reader.take(MAX_UTF_16_BYTES).read_to_end(&mut bytes)? as u64 == MAX_UTF_16_BYTES {
            return Err(io::Error::other("it is UTF-16 of over 1 GiB, so save it as UTF-8"));
        }
        let text = encoding.decode_with_bom_removal(&bytes).0.into_owned();
        Ok(Self(Box::new(Cursor::new(text))))
    }
}

impl Iterator for Lines {
    type Item = io::Result<RawLine>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (mut line, limit) = (Vec::new(), MAX_LINE_BYTES + 1);
            match self.0.by_ref().take(limit as u64).read_until(b'\n', &mut line) {
                Ok(0) => return None,
                Ok(length) if length == limit => {
                    self.0 = Box::new(io::empty());
                    return Some(Ok(RawLine(line)));
                }
                Ok(_) if line.trim_ascii().is_empty() => {}
                Ok(_) => return Some(Ok(RawLine(line))),
                Err(cause) => return Some(Err(cause)),
            }
        }
    }
}

impl RawLine {
    /// Its entry, with nothing checked.
    pub fn entry(&self) -> Result<Entry, Unreadable> {
        Line::parse(&self.0).map(|line| line.entry)
    }

    /// Whether it may be a write that was cut short, which only the last line can be.
    pub fn is_unended(&self) -> bool {
        !self.0.ends_with(b"\n") && self.0.len() <= MAX_LINE_BYTES
    }
}
