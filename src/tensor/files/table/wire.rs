//! A table as tensors, and the result as a table.
//!
//! The tensors are those that the Python package sends for a polars DataFrame of Float64 and String
//! columns, so that the two meet in one round. `python/veilsum/_tables.py` is the other half.

use std::collections::BTreeSet;
use std::fmt::Write;

use serde_json::Value;
use sha2::{Digest, Sha256};
use veilsum_protocol::messages::same::Label;
use veilsum_protocol::numbers::lazy::Unreadable;

use super::{Column, EXACT_BELOW, Role, Table};
use crate::tensor::files::Checkpoint;
use crate::text::printable;
use crate::{DType, Tensor, Tensors};

/// Ends the name of the hash of a table's text. The protocol knows it by this.
const CHECK: &str = " (check of labels)";
const CHECK_BITS: usize = 128;
/// Begins the hash of the rows' positions, which ends the name of each column.
const ROW_LABELS: &str = " (row labels ";

/// Why a round's result cannot be given.
#[derive(Debug, thiserror::Error)]
pub enum ResultProblem {
    #[error(
        "the clients' tables differ in {0:?}, so rows with other labels may have been added. Give \
         every client the same rows, with zeros where it has no data, or name in --exclude the \
         columns that do not label the rows, and use a new round name"
    )]
    OtherLabels(Vec<String>),
    #[error(
        "--like and the round differ in their columns or in the number of rows; give the round's \
         own table and its --exclude and --same patterns, or fetch without --like to see its columns"
    )]
    Unlike,
    #[error(
        "this table has other labels than those that were added up; get the result with `veilsum \
         fetch --like` and a table that has the other clients' rows"
    )]
    NotTheRounds,
    #[error(
        "the bound is so large that the check of the rows' labels was rounded to zero; have every \
         client declare a smaller one or none, and use a new round name"
    )]
    RoundedAway,
    #[error("the result cannot be read back ({0}); see to the disk, and fetch it again")]
    Unreadable(Unreadable),
    #[error(
        "the result in row {row}, column {column:?} is 2^53 or more, where float64 rounds whole \
         numbers. `veilsum fetch` without --like gives it rounded; for an exact sum, use .npy \
         files of int64"
    )]
    Inexact { row: usize, column: String },
}

impl Table {
    /// What is sent: its numbers, and the check of its text, which must fit within `bound`.
    pub fn tensors(&self, bound: Option<f64>) -> Tensors {
        let size = bound.filter(|bound| *bound > 0.0).map_or(1.0, |bound| bound.min(1.0));
        let scaled = |(name, signs): (_, Vec<f64>)| (name, floats(signs.iter().map(|s| s * size)));
        self.numbers().into_iter().chain(self.check().map(scaled)).collect()
    }

    /// The columns that are added, without the check.
    pub fn numbers(&self) -> Tensors {
        let suffix = self.suffix();
        let tensor = |column: &Column| {
            let values = floats(self.in_order(column).flat_map(Value::as_f64));
            (format!("{}{suffix}", column.name), values)
        };
        self.with_role(Role::Added).map(tensor).collect()
    }

    /// What clients compare of a column that `--same` names.
    pub fn label(&self, column: &Column) -> Label {
        Label::Json(self.in_order(column).cloned().collect())
    }

    /// What follows a column's name in that of its tensor.
    pub fn suffix(&self) -> String {
        let positions = tuple((0..self.height()).map(|position| position.to_string()));
        let hash = u128::from_be_bytes(digest(&tuple([positions])));
        format!("{ROW_LABELS}{hash:032x})")
    }

    /// This table with a round's result in place of its numbers, if all clients had its labels.
    pub fn with_result(&self, result: &Tensors) -> Result<Self, ResultProblem> {
        let (suffix, check) = (self.suffix(), self.check());
        let values = |name: &str, length: usize| {
            let fitting = result.get(name).filter(|tensor| tensor.shape() == [length]);
            fitting.map(Tensor::to_f64).ok_or(ResultProblem::Unlike)
        };
        let names = self.with_role(Role::Added).map(|column| format!("{}{suffix}", column.name));
        let names = BTreeSet::from_iter(names.chain(check.iter().map(|(name, _)| name.clone())));
        if !result.keys().eq(&names) {
            return Err(ResultProblem::Unlike);
        }
        if let Some((name, signs)) = check {
            let sums = values(&name, CHECK_BITS)?;
            verify(&sums, self.with_role(Role::Checked).map(|column| column.name.as_str()))?;
            if !sums.iter().map(|sum| sum.signum()).eq(signs) {
                return Err(ResultProblem::NotTheRounds);
            }
        }
        let mut table = self.clone();
        for column in table.columns.iter_mut().filter(|column| column.role == Role::Added) {
            let (sums, is_whole) =
                (values(&format!("{}{suffix}", column.name), self.height())?, column.is_whole());
            for (&row, sum) in self.order.iter().zip(sums) {
                if is_whole && sum.abs() >= EXACT_BELOW {
                    let (row, column) = (self.row_numbers[row], printable(&column.name, 200));
                    return Err(ResultProblem::Inexact { row, column });
                }
                column.cells[row] = sum.into();
            }
        }
        Ok(table)
    }

    /// The name of the check, and a hash of the text as signs. Equal ones add up to one size.
    fn check(&self) -> Option<(String, Vec<f64>)> {
        let mut texts = self.labels();
        texts.retain(|column| column.role == Role::Checked);
        let name = format!("{}{CHECK}", texts.first()?.name);
        let cell = |cell: &Value| cell.as_str().map_or("missing".to_owned(), python_string);
        let column = |column: &Column| {
            tuple([python_string(&column.name), tuple(self.in_order(column).map(cell))])
        };
        let hash = u128::from_be_bytes(digest(&tuple(texts.into_iter().map(column))));
        let sign = |bit: usize| if (hash >> bit) & 1 == 1 { 1.0 } else { -1.0 };
        Some((name, (0..CHECK_BITS).rev().map(sign).collect()))
    }

    fn in_order<'a>(&'a self, column: &'a Column) -> impl Iterator<Item = &'a Value> {
        self.order.iter().map(|&row| &column.cells[row])
    }
}

impl Column {
    /// Whether all its cells are written as whole numbers.
    pub fn is_whole(&self) -> bool {
        self.cells.iter().all(Value::is_i64)
    }
}

impl Checkpoint {
    /// For a result that was fetched with no table to put it in.
    pub fn verify_labels(&self) -> Result<(), ResultProblem> {
        for (name, tensor) in &self.tensors {
            let form = tensor.form();
            if name.ends_with(CHECK) && form.dtype == DType::F64 && form.shape == [CHECK_BITS] {
                let sums = tensor.load().map_err(ResultProblem::Unreadable)?.to_f64();
                verify(&sums, name.strip_suffix(CHECK).into_iter())?;
            }
        }
        Ok(())
    }
}

/// `text` as Python's `ascii` spells it.
pub fn python_string(text: &str) -> String {
    let quote = if text.contains('\'') && !text.contains('"') { '"' } else { '\'' };
    let mut spelled = String::from(quote);
    for c in text.chars() {
        let _ = match (c, u32::from(c)) {
            _ if c == quote || c == '\\' => write!(spelled, "\\{c}"),
            ('\t' | '\n' | '\r', _) => write!(spelled, "{}", c.escape_default()),
            (' '..='~', _) => spelled.write_char(c),
            (_, code @ ..=0xff) => write!(spelled, "\\x{code:02x}"),
            (_, code @ ..=0xffff) => write!(spelled, "\\u{code:04x}"),
            (_, code) => write!(spelled, "\\U{code:08x}"),
        };
    }
    spelled.push(quote);
    spelled
}

pub(super) fn floats(values: impl Iterator<Item = f64>) -> Tensor {
    let data = Vec::from_iter(values.flat_map(f64::to_le_bytes));
    Tensor::new(DType::F64, vec![data.len() / 8], data).expect("the shape is the length")
}

/// Fails unless all clients sent the same signs as the check of `columns`. Where one did not, the
/// sum is smaller than elsewhere.
fn verify<'a>(sums: &[f64], columns: impl Iterator<Item = &'a str>) -> Result<(), ResultProblem> {
    if sums.iter().all(|&sum| sum == 0.0) {
        return Err(ResultProblem::RoundedAway);
    }
    match sums.windows(2).all(|pair| pair[0].abs() == pair[1].abs()) {
        true => Ok(()),
        false => {
            Err(ResultProblem::OtherLabels(columns.map(|name| printable(name, 200)).collect()))
        }
    }
}

/// Unlike Python's own, a tuple of one has no comma.
fn tuple(items: impl IntoIterator<Item = String>) -> String {
    format!("({})", Vec::from_iter(items).join(", "))
}

fn digest(spelled: &str) -> [u8; 16] {
    let hash = Sha256::digest(spelled);
    std::array::from_fn(|at| hash[at])
}
