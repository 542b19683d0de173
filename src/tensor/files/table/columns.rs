//! Which columns are numbers to add, and which label the rows.

use std::collections::BTreeSet;

use serde_json::Value;

use super::cells::{self, Decimals};
use super::problem::Fault;
use super::{Column, EXACT_BELOW, Role, Sheet, Table, TableProblem};

/// The names of columns whose whole numbers are labels. The Python package has the first seven.
const LABELS: [&str; 18] = [
    "year", "month", "label", "class", "category", "index", "id", "quarter", "week", "day", "date",
    "zip", "postcode", "stage", "grade", "age", "sex", "group",
];
/// The last words of such names.
const NUMBERINGS: [&str; 5] = ["id", "code", "classes", "labels", "categories"];
/// What `value_counts` and `group_by` call their counts. The columns ahead of them are their keys.
const COUNTS: [&str; 5] = ["count", "counts", "len", "proportion", "count_all"];

impl Sheet {
    /// Gives each column its role. A name in both sets is excluded.
    pub fn into_table(
        self,
        excluded: &BTreeSet<String>,
        compared: &BTreeSet<String>,
    ) -> Result<Table, TableProblem> {
        let role = |(name, cells): (&String, &Vec<String>)| match name {
            _ if excluded.contains(name) => Ok(Role::Excluded),
            _ if compared.contains(name) => Ok(Role::Compared),
            _ if cells.iter().all(String::is_empty) => Err(TableProblem::EmptyColumn(name.clone())),
            _ if !are_numbers(cells) => Ok(Role::Checked),
            _ if name.is_empty() => Err(TableProblem::RowNumbers),
            _ => Ok(Role::Added),
        };
        let roles: Vec<_> =
            self.names.iter().zip(&self.columns).map(role).collect::<Result<_, _>>()?;
        let added = self.columns.iter().zip(&roles).filter(|(_, role)| **role == Role::Added);
        let added = Vec::from_iter(added.map(|(cells, _)| cells));
        if added.is_empty() {
            return Err(TableProblem::NoNumbers);
        }
        if self.begins_with_names(&roles) {
            return Err(TableProblem::SecondHeader(self.row_numbers[0]));
        }
        let decimals = Decimals::of(added.into_iter().flatten(), self.separator);
        let column = |((name, texts), role): ((String, Vec<String>), Role)| {
            let cells = match role {
                Role::Added => to_numbers(&texts, decimals).map_err(|(row, fault)| {
                    TableProblem::Cell { row: self.row_numbers[row], column: name.clone(), fault }
                })?,
                Role::Checked => to_text(texts),
                Role::Compared | Role::Excluded => to_either(texts, decimals, self.separator),
            };
            Ok(Column { name, role, cells })
        };
        let columns = self.names.into_iter().zip(self.columns).zip(roles).map(column);
        let columns = columns.collect::<Result<_, TableProblem>>()?;
        let (row_numbers, is_windows_1252) = (self.row_numbers, self.is_windows_1252);
        Table { columns, row_numbers, order: Vec::new(), is_windows_1252 }.sorted()
    }

    /// Whether the first row has units or more names, and not labels with odd numbers.
    fn begins_with_names(&self, roles: &[Role]) -> bool {
        let firsts = |role: Role| {
            let columns = self.columns.iter().zip(roles).filter(|(_, own)| **own == role);
            Vec::from_iter(columns.map(|(cells, _)| cells[0].as_str()))
        };
        let (values, labels) = (firsts(Role::Added), firsts(Role::Checked));
        let lacks_labels = !labels.is_empty() && labels.iter().all(|cell| cell.is_empty());
        let has_words = values.len() > 1 && !values.iter().all(|cell| cells::is_withheld(cell));
        values.iter().all(|cell| !cell.is_empty() && !cells::is_like_a_number(cell))
            && (lacks_labels || has_words)
    }
}

impl Table {
    /// The names of the columns that are added, but look like labels.
    pub fn suspects(&self) -> Vec<String> {
        let plain = |column: &Column| column.name.to_lowercase().replace([' ', '-', '.'], "_");
        let counts = self.columns.iter().position(|column| COUNTS.contains(&&*plain(column)));
        let is_suspect = |(at, column): &(usize, &Column)| {
            let name = plain(column);
            let is_named_so = LABELS.contains(&&*name)
                || name.rsplit('_').next().is_some_and(|last| NUMBERINGS.contains(&last));
            let is_whole = |cell: &Value| cell.as_f64().is_some_and(|value| value.fract() == 0.0);
            column.role == Role::Added
                && (is_named_so || counts.is_some_and(|counts| *at < counts))
                && column.cells.iter().all(is_whole)
        };
        let suspects = self.columns.iter().enumerate().filter(is_suspect);
        suspects.map(|(_, column)| column.name.clone()).collect()
    }

    /// The names of the columns that are taken for labels, although they may be numbers.
    pub fn mixed(&self) -> Vec<String> {
        let may_be_numbers = |column: &&Column| {
            let texts = || column.cells.iter().flat_map(Value::as_str);
            // A letter alone is more likely a label than the mark of a withheld count.
            let is_mark = |text| cells::is_withheld(text) && !text.chars().all(char::is_alphabetic);
            texts().any(cells::is_number) || texts().all(is_mark)
        };
        let mixed = self.with_role(Role::Checked).filter(may_be_numbers);
        mixed.map(|column| column.name.clone()).collect()
    }
}

/// Whether a column is meant as numbers, even if some cells are not. It is if they are at least as
/// many as its words, or if it has no words but only marks such as `<5` and `NA` beside them.
fn are_numbers(texts: &[String]) -> bool {
    let count = |is: &dyn Fn(&str) -> bool| texts.iter().filter(|cell| is(cell)).count();
    let words = count(&|c| !(c.is_empty() || cells::is_like_a_number(c) || cells::is_withheld(c)));
    match words {
        0 => texts.iter().any(|cell| cells::is_like_a_number(cell)),
        _ => count(&|cell| cells::is_number(cell) || cells::is_formatted(cell)) >= words,
    }
}

/// On failure, it gives the position of the first cell at fault.
fn to_numbers(texts: &[String], decimals: Decimals) -> Result<Vec<Value>, (usize, Fault)> {
    let exact = |number: Value| match number.as_i64() {
        Some(whole) if (whole as f64).abs() >= EXACT_BELOW => Err(Fault::Inexact),
        _ => Ok(number),
    };
    let number = |(row, cell): (usize, &String)| {
        cells::number(cell, decimals).and_then(exact).map_err(|fault| (row, fault))
    };
    texts.iter().enumerate().map(number).collect()
}

fn to_text(texts: Vec<String>) -> Vec<Value> {
    texts.into_iter().map(|cell| if cell.is_empty() { Value::Null } else { cell.into() }).collect()
}

/// Numbers if all cells are plain ones or blank, as polars would read them, or else text.
fn to_either(texts: Vec<String>, of_file: Decimals, separator: u8) -> Vec<Value> {
    let decimals = match Decimals::of(texts.iter(), separator) {
        Decimals::Unknown => of_file,
        // Between commas, a label such as "1,2" is more likely a list than a number.
        Decimals::Comma if separator == b',' => of_file,
        own => own,
    };
    let number = |cell: &String| match cells::number(cell, decimals) {
        Err(Fault::Blank) => Some(Value::Null),
        other => other.ok(),
    };
    texts.iter().map(number).collect::<Option<_>>().unwrap_or_else(|| to_text(texts))
}
