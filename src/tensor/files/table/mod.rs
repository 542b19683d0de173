//! CSV and TSV files, whose columns are matched by name and whose rows by their labels.
//!
//! A file becomes rows (`dialect`), a [`Sheet`] of named columns (`sheet`), and then a [`Table`],
//! in which each column has its part in a round (`columns`). `wire` makes tensors of it, and puts
//! the result back.

mod cells;
mod columns;
mod dialect;
mod problem;
mod rows;
mod sheet;
#[cfg(test)]
mod tests;
mod wire;
mod write;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde_json::Value;

pub use problem::TableProblem;
pub use sheet::Sheet;
pub use wire::{ResultProblem, python_string};

use super::{FileError, Problem};

/// A table is held in memory, where it takes many times its size.
const MAX_BYTES: u64 = 32 << 20;
/// From here on, float64 lacks some whole numbers.
const EXACT_BELOW: f64 = (1_u64 << 53) as f64;

/// A client's table, with its rows and columns in the order of its file.
#[derive(Clone)]
pub struct Table {
    pub columns: Vec<Column>,
    /// Each row's number in the file, as a spreadsheet shows it.
    row_numbers: Vec<usize>,
    /// The rows' positions, in the order in which they are sent.
    order: Vec<usize>,
    /// Whether the file was not Unicode, so that its code page is a guess.
    pub is_windows_1252: bool,
}

/// It has no `Debug`, since it is part of an input.
#[derive(Clone)]
pub struct Column {
    pub name: String,
    pub role: Role,
    /// All are numbers or all are text, but for the blank ones, which are null.
    cells: Vec<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Added,
    /// Text that labels the rows. It may be secret, so its hash is summed with the numbers.
    Checked,
    /// Labels that `--same` names, whose hash is in the spec.
    Compared,
    Excluded,
}

impl Sheet {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let read = || {
            let (file, mut bytes) = (File::open(path)?, Vec::new());
            // A pipe has no size, so what is read is counted too.
            let is_too_large = file.metadata()?.len() > MAX_BYTES
                || file.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES;
            if is_too_large {
                return Err(TableProblem::TooLarge.into());
            }
            Ok(Self::parse(&bytes)?)
        };
        read().map_err(|problem: Problem| problem.at("read", path))
    }
}

impl TableProblem {
    pub fn of_file(self, path: &Path) -> FileError {
        Problem::from(self).at("read", path)
    }
}

impl Table {
    pub fn with_role(&self, role: Role) -> impl Iterator<Item = &Column> {
        self.columns.iter().filter(move |column| column.role == role)
    }

    /// The columns that rows are matched by, in the order of their names.
    pub fn labels(&self) -> Vec<&Column> {
        let mut labels: Vec<_> =
            self.with_role(Role::Checked).chain(self.with_role(Role::Compared)).collect();
        labels.sort_by_key(|column| &column.name);
        labels
    }

    pub fn height(&self) -> usize {
        self.row_numbers.len()
    }
}

impl Column {
    pub fn is_text(&self) -> bool {
        self.cells.iter().any(Value::is_string)
    }
}
