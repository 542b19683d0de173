//! Text as editors and shells save it, and users' text made safe to print.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
pub use veilsum_protocol::text::{list, printable};

/// A file that is not in an encoding it could be known to be in.
#[derive(Debug, thiserror::Error)]
#[error("it is not UTF-8 or UTF-16 text; save it as UTF-8")]
pub struct NotText;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Code pages are refused, since
/// nothing in a file says which one it uses.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    // Every kind of text file that we read starts with an ASCII character, so a zero byte gives
    // UTF-16 away.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    text.filter(|text| !text.contains('\0')).ok_or(NotText)
}

/// Decodes a file whose meaning is in ASCII, with other letters at most in comments and paths.
/// A code page can do no harm there, so the commonest is assumed.
pub fn decode_settings(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    decode(bytes).or_else(|refusal| {
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        let text = WINDOWS_1252.decode_without_bom_handling(bytes).0;
        if text.contains('\0') { Err(refusal) } else { Ok(text) }
    })
}

/// Such as `--same year --same 'ward id'`.
#[cfg(feature = "server")]
pub fn flags(flag: &str, values: &[String]) -> String {
    let with_value = |value: &String| {
        // A value that begins with a hyphen would pass for a flag.
        let joint = if value.starts_with('-') { '=' } else { ' ' };
        format!("{flag}{joint}{}", shell_word(&printable(value, 1000)))
    };
    Vec::from_iter(values.iter().map(with_value)).join(" ")
}

/// One word for a POSIX shell.
#[cfg(feature = "server")]
pub fn shell_word(word: &str) -> String {
    match !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "_-./".contains(c)) {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

/// Such as "1 server" or "6 servers".
#[cfg(feature = "server")]
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
