//! From a file's bytes to rows of cells, in whichever way a spreadsheet or a person saved them.

use unicode_normalization::UnicodeNormalization;

use super::{TableProblem, cells};
use crate::text;

/// A comma may also mark decimals, so it is the last to be tried.
pub const SEPARATORS: [u8; 3] = *b"\t;,";
/// The rows that are looked at to choose the separator.
const SAMPLE: usize = 200;
/// Follows the last row. No text has it, so it is swallowed only by a quotation that never ends.
const END: &str = "\0";

pub struct Text {
    /// Its lines end in `\n`, and the last is `END`.
    lines: String,
    /// The separator that Excel's `sep=` line names.
    pub declared: Option<u8>,
    pub is_windows_1252: bool,
}

/// A row with something in it.
pub struct Row {
    /// Counted from 1, with the empty rows.
    pub number: usize,
    pub cells: Vec<String>,
}

impl Text {
    pub fn decode(bytes: &[u8]) -> Result<Self, TableProblem> {
        let unicode = text::decode(bytes);
        let is_windows_1252 = unicode.is_err();
        let decoded = unicode.or_else(|_| text::decode_settings(bytes));
        let decoded = decoded.map_err(|_| TableProblem::NotText)?;
        let mut lines =
            decoded.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        lines.extend(["\n", END]);
        let first = lines.lines().next().unwrap_or_default();
        let declared = match first.trim_matches('"').as_bytes() {
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator, rest @ ..]
                if separator.is_ascii() && rest.iter().all(|byte| byte == separator) =>
            {
                Some(*separator)
            }
            _ => None,
        };
        if declared.is_some() {
            lines.drain(..first.len());
        }
        Ok(Self { lines, declared, is_windows_1252 })
    }

    /// How well `separator` fits: the number of rows that it splits so as to set a number apart,
    /// and the number that it splits at all.
    pub fn fit(&self, separator: u8) -> (usize, usize) {
        let rows = self.rows(separator).take(SAMPLE).flatten();
        let split: Vec<_> = rows.filter(|row| row.cells.len() > 1).collect();
        let has_number = |row: &&Row| row.cells.iter().any(|cell| cells::is_like_a_number(cell));
        (split.iter().filter(has_number).count(), split.len())
    }

    pub fn rows(&self, separator: u8) -> impl Iterator<Item = Result<Row, TableProblem>> {
        let mut format = csv::ReaderBuilder::new();
        format.has_headers(false).flexible(true).delimiter(separator);
        let mut number = 0;
        format.from_reader(self.lines.as_bytes()).into_records().filter_map(move |record| {
            let Ok(record) = record else { return Some(Err(TableProblem::NotText)) };
            // The parser skips empty lines, which a spreadsheet shows as rows.
            let start = record.position().map_or(0, |position| position.byte() as usize);
            let ahead = self.lines.as_bytes().iter().skip(start);
            number += 1 + ahead.take_while(|&&byte| byte == b'\n').count();
            match record.iter().next_back() {
                Some(END) if record.len() == 1 => return None,
                Some(last) if last.ends_with(END) => {
                    return Some(Err(TableProblem::OpenQuote(number)));
                }
                _ => {}
            }
            let row = Row { number, cells: record.iter().map(clean).collect() };
            (row.filled() > 0).then_some(Ok(row))
        })
    }
}

impl Row {
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// The positions of its first and last cells that are not blank.
    pub fn span(&self) -> (usize, usize) {
        let is_filled = |cell: &String| !cell.is_empty();
        let (first, last) =
            (self.cells.iter().position(is_filled), self.cells.iter().rposition(is_filled));
        (first.unwrap_or(0), last.unwrap_or(0))
    }
}

/// Whether a spreadsheet would take `text` for a formula, but for any apostrophes before it. An
/// output gives such text one more apostrophe, and an input loses one.
pub fn is_like_a_formula(text: &str) -> bool {
    text.trim_start_matches('\'').starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

/// A cell without what cannot be seen in it, and so must not tell two labels apart.
fn clean(field: &str) -> String {
    let trimmed = field.trim();
    // The parser takes a quotation mark after a space for text.
    let quoted = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    let unquoted = quoted.filter(|_| field.starts_with(' ')).map(|text| text.replace("\"\"", "\""));
    let cell = unquoted.as_deref().map_or(trimmed, str::trim);
    let cell = cell.strip_prefix('\'').filter(|rest| is_like_a_formula(rest)).unwrap_or(cell);
    if cell.is_ascii() { cell.to_owned() } else { cell.nfc().collect() }
}
