//! Finding the header among a file's rows, and the named columns below it.

use std::collections::BTreeMap;

use super::dialect::{Row, SEPARATORS, Text};
use super::{TableProblem, cells};

/// Named columns of text, which are not yet known to be numbers or labels.
pub struct Sheet {
    pub names: Vec<String>,
    pub(super) columns: Vec<Vec<String>>,
    pub(super) row_numbers: Vec<usize>,
    pub(super) separator: u8,
    pub(super) is_windows_1252: bool,
}

impl Sheet {
    pub fn parse(bytes: &[u8]) -> Result<Self, TableProblem> {
        let text = Text::decode(bytes)?;
        if let Some(separator) = text.declared {
            return Self::split(&text, separator);
        }
        let fits = SEPARATORS.map(|separator| (separator, text.fit(separator)));
        let best = fits.iter().rev().max_by_key(|(_, fit)| fit).filter(|(_, fit)| fit.1 > 0);
        let best = best.map_or(b',', |(separator, _)| *separator);
        // A title with a comma in it and decimal commas can together outvote the true separator.
        let earlier = fits.iter().take_while(|(separator, _)| *separator != best);
        let mut plausible = earlier.filter(|(_, (with_numbers, _))| *with_numbers > 0);
        let found = plausible.find_map(|(separator, _)| Self::split(&text, *separator).ok());
        found.map_or_else(|| Self::split(&text, best), Ok)
    }

    fn split(text: &Text, separator: u8) -> Result<Self, TableProblem> {
        let rows = text.rows(separator).collect::<Result<Vec<_>, _>>()?;
        let titles = count_titles(&rows);
        let mut rows = rows.into_iter().skip(titles);
        let (header, mut rows) = (rows.next().ok_or(TableProblem::Empty)?, Vec::from_iter(rows));
        check_names(&header)?;
        let (first, last) = header.span();
        // pandas and R write no name over the rows' labels.
        let has_corner = |row: &Row| row.span().0 + 1 == first;
        let first = first - usize::from(rows.first().is_some_and(has_corner));
        let is_column =
            |at: usize| at == first || header.cells.get(at).is_some_and(|name| !name.is_empty());
        // An unquoted 1,234 makes its row longer than the others, even if its last cell is blank.
        let shortest = rows.iter().map(|row| row.cells.len()).min().unwrap_or(0);
        let width = header.cells.len().max(shortest);
        for Row { number: row, cells } in &rows {
            let (row, header) = (*row, header.number);
            if cells.len() <= last {
                let (cells, columns) = (cells.len(), last + 1);
                return Err(TableProblem::ShortRow { row, cells, header, columns });
            }
            let is_stray = |&at: &usize| at >= width || !cells[at].is_empty() && !is_column(at);
            if let Some(at) = (0..cells.len()).find(is_stray) {
                return Err(TableProblem::Unnamed { row, column: at + 1, header });
            }
        }
        if rows.is_empty() {
            return Err(TableProblem::NoRows);
        }
        let positions = Vec::from_iter((first..=last).filter(|&at| is_column(at)));
        let column = |&at: &usize| {
            Vec::from_iter(rows.iter_mut().map(|row| std::mem::take(&mut row.cells[at])))
        };
        Ok(Self {
            names: positions.iter().map(|&at| header.cells[at].clone()).collect(),
            columns: positions.iter().map(column).collect(),
            row_numbers: rows.iter().map(|row| row.number).collect(),
            separator,
            is_windows_1252: text.is_windows_1252,
        })
    }
}

/// The number of rows above the header, which is the first that is as wide as the table.
fn count_titles(rows: &[Row]) -> usize {
    let mut widths = BTreeMap::new();
    for width in rows.iter().map(Row::filled).filter(|&width| width > 1) {
        *widths.entry(width).or_insert(0_usize) += 1;
    }
    let usual = widths.into_iter().max_by_key(|&(_, rows)| rows).map_or(1, |(width, _)| width);
    let is_value = |cell: &String| cells::is_like_a_number(cell) || cells::is_withheld(cell);
    let is_header = |at: usize| {
        let (row, Some(next)) = (&rows[at], rows.get(at + 1)) else { return true };
        let ((first, last), (next_first, next_last)) = (row.span(), next.span());
        let lacks_corner =
            row.filled() + 1 == usual && next_first + 1 == first && next_last <= last;
        // A comment, or a title with an empty row below it, may be as wide as the table.
        let is_apart = row.cells[first].starts_with('#') || next.number > row.number + 1;
        let is_of_names = next.filled() >= usual || next.cells[next_first].starts_with('#');
        let gives_way = is_apart && is_of_names && !next.cells.iter().any(is_value);
        (row.filled() >= usual || lacks_corner) && !gives_way
    };
    (0..rows.len()).find(|&at| is_header(at)).unwrap_or(0)
}

/// Column names reach the servers, so a row of values must not be taken for them. Only a run of
/// years beside a column of labels is sure enough to be names.
fn check_names(header: &Row) -> Result<(), TableProblem> {
    let names = || header.cells.iter().enumerate().filter(|(_, name)| !name.is_empty());
    let numbers = Vec::from_iter(names().filter(|(_, name)| cells::is_number(name)));
    let year = |name: &str| name.parse::<u16>().ok().filter(|year| (1900..=2100).contains(year));
    let are_close = |pair: &[(usize, &String)]| {
        year(pair[0].1).zip(year(pair[1].1)).is_some_and(|(one, next)| one.abs_diff(next) <= 10)
    };
    let are_years =
        (2..header.cells.len()).contains(&numbers.len()) && numbers.windows(2).all(are_close);
    if let Some((at, _)) = numbers.first().filter(|_| !are_years) {
        return Err(TableProblem::NoHeader { row: header.number, column: at + 1 });
    }
    let mut seen = BTreeMap::new();
    match names().find_map(|(at, name)| Some((seen.insert(name, at)?, at))) {
        Some((first, second)) => Err(TableProblem::RepeatedName(first + 1, second + 1)),
        None => Ok(()),
    }
}
