//! Writing a table: as CSV or TSV, or as tensors with its columns' names.

use std::io::{self, Write};
use std::path::Path;

use serde_json::Value;

use super::dialect::{SEPARATORS, is_like_a_formula};
use super::wire::floats;
use super::{Column, EXACT_BELOW, Role, Table, cells};
use crate::tensor::files::contents::Foreign;
use crate::tensor::files::{Checkpoint, FileError, Problem, draft, extension, is_table};
use crate::text::printable;
use crate::{DType, Tensor};

/// NumPy pads all text to the longest, so one long cell could make an array of any size.
const MAX_PADDED_CHARACTERS: usize = 1 << 26;

impl Table {
    /// Finds out before a round starts whether its result can be written to `path`.
    pub fn check_destination(&self, path: &Path) -> Result<(), FileError> {
        match is_table(path) {
            true => draft::file(path.to_owned()).map(drop).map_err(|cause| cause.at("write", path)),
            false => self.checkpoint_for(path).check_destination(Some(path), &Default::default()),
        }
    }

    /// Writes the whole file or none of it.
    pub fn write(&self, path: &Path) -> Result<(), FileError> {
        if !is_table(path) {
            return self.checkpoint_for(path).write(path);
        }
        let separator = if extension(path) == "tsv" { b'\t' } else { b',' };
        let write = || {
            let drafts = vec![draft::file(path.to_owned())?];
            draft::fill(&drafts[0].1, |file| self.write_text(file, separator, str::to_owned))?;
            draft::sync(&drafts)?;
            Ok(draft::persist(drafts)?)
        };
        write().map_err(|problem: Problem| problem.at("write", path))
    }

    /// Writes it as CSV with no control characters, which a terminal might obey.
    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        self.write_text(out, b',', |text| printable(text, usize::MAX).trim().to_owned())
    }

    /// Its columns by name, with the text as JSON.
    pub fn checkpoint(&self) -> Checkpoint {
        let mut whole = Checkpoint::default();
        for column in &self.columns {
            let name = column.name.clone();
            if matches!(column.role, Role::Checked | Role::Compared) {
                whole.compared.insert(name.clone());
            }
            whole.positions.insert(name.clone(), whole.positions.len());
            match column.to_tensor() {
                Some(tensor) => _ = whole.tensors.insert(name, tensor.into()),
                None => _ = whole.foreign.insert(name, Foreign::Json(column.cells.clone().into())),
            }
        }
        whole
    }

    pub(crate) fn write_text(
        &self,
        out: &mut impl Write,
        separator: u8,
        shown: fn(&str) -> String,
    ) -> io::Result<()> {
        let text = |text: &str| match shown(text) {
            formula if is_like_a_formula(&formula) => format!("'{formula}"),
            plain => plain,
        };
        let field = |cell: &Value| match cell {
            Value::String(label) => text(label),
            Value::Number(number) => spell(number, separator),
            _ => String::new(),
        };
        // Text with another separator in it is quoted, or a reader could take that for the file's.
        let has_other =
            |text: &str| text.bytes().any(|b| b != separator && SEPARATORS.contains(&b));
        let is_doubtful = |column: &Column| {
            has_other(&column.name) || column.cells.iter().flat_map(Value::as_str).any(has_other)
        };
        let style = match self.columns.iter().any(is_doubtful) {
            true => csv::QuoteStyle::NonNumeric,
            false => csv::QuoteStyle::Necessary,
        };
        let mut format = csv::WriterBuilder::new();
        // The crate's errors hide the kind of one of ours, such as a closed pipe.
        let mut writer = format.delimiter(separator).quote_style(style).from_writer(Vec::new());
        writer.write_record(self.columns.iter().map(|column| text(&column.name)))?;
        for row in 0..self.height() {
            writer.write_record(self.columns.iter().map(|column| field(&column.cells[row])))?;
        }
        writer.flush()?;
        out.write_all(writer.get_ref())
    }

    /// As `checkpoint`, but with the text as NumPy's arrays if `path` is an `.npz` file.
    fn checkpoint_for(&self, path: &Path) -> Checkpoint {
        let mut whole = self.checkpoint();
        for column in self.columns.iter().filter(|c| c.is_text() && extension(path) == "npz") {
            let array =
                column.to_npy().map(|file| (column.name.clone(), Foreign::Npy(file.into())));
            whole.foreign.extend(array);
        }
        whole
    }
}

impl Column {
    /// Whole labels are int64, since float64 would round a long id.
    fn to_tensor(&self) -> Option<Tensor> {
        if self.role != Role::Added && self.is_whole() {
            let bytes = self.cells.iter().flat_map(Value::as_i64).flat_map(i64::to_le_bytes);
            return Tensor::new(DType::I64, vec![self.cells.len()], Vec::from_iter(bytes)).ok();
        }
        let are_numbers = self.cells.iter().all(Value::is_number);
        are_numbers.then(|| floats(self.cells.iter().flat_map(Value::as_f64)))
    }

    /// A `.npy` file of its text, in which a blank is the empty string.
    fn to_npy(&self) -> Option<Vec<u8>> {
        let texts = || self.cells.iter().map(|cell| cell.as_str().unwrap_or_default());
        let (width, rows) = (texts().map(|text| text.chars().count()).max()?, self.cells.len());
        width.checked_mul(rows).filter(|&padded| padded <= MAX_PADDED_CHARACTERS)?;
        let header =
            format!("{{'descr': '<U{width}', 'fortran_order': False, 'shape': ({rows},)}}");
        // With the ten bytes before it, the header ends at a multiple of 64.
        let mut file =
            [b"\x93NUMPY\x01\x00\x76\x00", format!("{header:117}\n").as_bytes()].concat();
        for text in texts() {
            let padded = text.chars().map(u32::from).chain(std::iter::repeat(0)).take(width);
            file.extend(padded.flat_map(u32::to_le_bytes));
        }
        Some(file)
    }
}

/// The shortest text that reads back as `number`.
fn spell(number: &serde_json::Number, separator: u8) -> String {
    let whole = |float: &f64| number.is_f64() && float.fract() == 0.0 && float.abs() < EXACT_BELOW;
    match number.as_f64().filter(whole).map_or(number.to_string(), |w| (w as i64).to_string()) {
        // Between tabs, three decimals could be read as thousands.
        text if separator != b',' && cells::may_group(&text) => text + "0",
        text => text,
    }
}
