//! Why a table is refused. Messages name rows and columns, and never what is in a cell.

use std::slice::from_ref;

use crate::text::{flags, printable};

#[derive(Debug, thiserror::Error)]
pub enum TableProblem {
    #[error(
        "a table may have 32 MiB, and this one has more; send it over several rounds, or pass it \
         from Python"
    )]
    TooLarge,
    #[error("it is not text, or has NUL characters in it; save it as CSV in UTF-8")]
    NotText,
    #[error("it is empty; a table needs a header and at least one row")]
    Empty,
    #[error("it has a header and no rows; give it the rows of the other clients, with zeros")]
    NoRows,
    #[error("row {0} opens a quotation that never ends; close it, or remove the quotation mark")]
    OpenQuote(usize),
    #[error(
        "row {row} should be the header, but has a number in column {column}. Columns are matched \
         by name, so add a header that names them all, put a word before a name that is a number, \
         or put an empty row below a title"
    )]
    NoHeader { row: usize, column: usize },
    #[error("columns {0} and {1} have the same name; rename or remove one")]
    RepeatedName(usize, usize),
    #[error(
        "row {row} ends after column {cells}, and the header in row {header} has {columns} columns; \
         complete the row, or remove it if it is a note"
    )]
    ShortRow { row: usize, cells: usize, header: usize, columns: usize },
    #[error(
        "row {row} has a cell in column {column}, which has no name in row {header}; name the \
         column, or see whether a separator within a number or a label has split a cell in two"
    )]
    Unnamed { row: usize, column: usize, header: usize },
    #[error(
        "the first column has numbers and no name. Add --exclude '' if it only counts the rows, or \
         --same '' if it labels them; or give it a name, and it is added up"
    )]
    RowNumbers,
    #[error(
        "column {:?} is empty; fill it, or leave it out with {}",
        printable(.0, 200), flags("--exclude", from_ref(.0))
    )]
    EmptyColumn(String),
    #[error(
        "row {row}, column {:?} {fault}. If the column holds labels, have every client add {}",
        printable(column, 200),
        flags("--same", from_ref(column))
    )]
    Cell { row: usize, column: String, fault: Fault },
    #[error(
        "row {0} has text where the rows below have numbers, as a row of units or a second header \
         does; keep one row of names, and remove the other"
    )]
    SecondHeader(usize),
    #[error(
        "it has no column of numbers to add up. Check the patterns of --same and --exclude, and \
         that commas, semicolons or tabs separate the cells"
    )]
    NoNumbers,
    #[error(
        "rows {first} and {second} have the same labels, so they cannot be matched with another \
         client's rows. Add such rows up into one, or have every client name the column that tells \
         them apart{}",
        match suspects.is_empty() {
            true => " in --same".to_owned(),
            false => format!(", as with {}", flags("--same", suspects)),
        }
    )]
    RepeatedLabels { first: usize, second: usize, suspects: Vec<String> },
}

/// Why a cell cannot be added.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("is blank among numbers; write the number there, or 0 if there is nothing to add")]
    Blank,
    #[error(
        "marks a missing or withheld number; write the true number there, or 0 to count it as none"
    )]
    Withheld,
    #[error(
        "is text among numbers; write a plain number there, or remove the row if it is a heading"
    )]
    Text,
    #[error(
        "is a number with a unit, a percent sign, brackets, grouped thousands or the like; write \
         it with plain digits, and any minus sign first"
    )]
    Formatted,
    #[error(
        "has a {0} that may mark thousands or decimals; remove it if it marks thousands, or else \
         add a 0 after the last digit"
    )]
    Ambiguous(&'static str),
    #[error(
        "has a {0} in a file of decimal {1}s; remove it if it marks thousands, or else make it a {1}"
    )]
    OtherMark(&'static str, &'static str),
    #[error("begins with a zero, as a code does; remove the zero if it is a number to add")]
    LeadingZero,
    #[error(
        "is a whole number of 2^53 or more, which float64 cannot add exactly; put a decimal 0 \
         after it to have it rounded, or use a .npy file of int64"
    )]
    Inexact,
    #[error("is too large for float64; scale the column down at every client")]
    Infinite,
}
