//! Printing rows as a table, as JSON or as CSV. Names in a log may be hostile.

use std::io::{self, BufWriter, Write};

use super::rows::Row;
use crate::api::to_json;
use crate::text::{list, printable};

const COLUMNS: [&str; 16] = [
    "entry",
    "time",
    "action",
    "round",
    "outcome",
    "end_entry",
    "end_time",
    "contributors",
    "suspects",
    "roster",
    "round_id",
    "input_hash",
    "result_hash",
    "rho_charged",
    "rho_spent",
    "note",
];

pub fn print(rows: &[Row], json: bool, csv: bool) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    if json {
        writeln!(out, "{}", inert_json(&rows))?;
    } else if csv {
        write_csv(&mut out, rows)?;
    } else {
        write_table(&mut out, rows)?;
    }
    out.flush()
}

/// Text that cannot move the cursor or reverse what follows it.
pub fn inert(text: &str, limit: usize) -> String {
    printable(text, limit).replace(is_active, " ")
}

/// JSON in which such characters are escaped, so that it keeps its value and is safe to print.
pub fn inert_json(value: &impl serde::Serialize) -> String {
    let mut text = String::new();
    for c in to_json(value).chars() {
        if is_active(c) { text += &format!("\\u{:04x}", u32::from(c)) } else { text.push(c) }
    }
    text
}

fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn write_table(out: &mut impl Write, rows: &[Row]) -> io::Result<()> {
    let cells = |row: &Row| {
        let shown = |text: &Option<String>| inert(text.as_deref().unwrap_or("-"), 48);
        let detail = match (&row.contributors[..], &row.suspects[..]) {
            ([], []) => row.note.clone().unwrap_or_default(),
            (contributors, []) => list(contributors),
            (_, suspects) => format!("suspects {}", list(suspects)),
        };
        let (entry, time, action) = (row.entry.to_string(), row.time.clone(), row.action.clone());
        [entry, time, action, shown(&row.round), shown(&row.outcome), inert(&detail, 120)]
    };
    let heading = ["entry", "time", "action", "round", "outcome", "contributors or note"];
    let lines =
        Vec::from_iter([heading.map(String::from)].into_iter().chain(rows.iter().map(cells)));
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let widths: [usize; 6] = std::array::from_fn(|column| width(column).unwrap_or(0));
    for line in &lines {
        let padded = line.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        writeln!(out, "{}", String::from_iter(padded).trim_end())?;
    }
    Ok(())
}

fn write_csv(out: &mut impl Write, rows: &[Row]) -> io::Result<()> {
    // Quotes keep a name whole in a spreadsheet that splits at semicolons too.
    let mut writer =
        csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer(out);
    let mut write = |cells: [String; 16]| {
        writer.write_record(cells).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(cause) => cause,
            other => io::Error::other(format!("{other:?}")),
        })
    };
    write(COLUMNS.map(String::from))?;
    for row in rows {
        let values = serde_json::to_value(row)?;
        write(COLUMNS.map(|column| cell(&values[column])))?;
    }
    writer.flush()
}

fn cell(value: &serde_json::Value) -> String {
    let text = match value {
        serde_json::Value::Null => String::new(),
        serde_json::Value::String(text) => inert(text, usize::MAX),
        serde_json::Value::Array(names) => Vec::from_iter(names.iter().map(cell)).join(" "),
        number => return number.to_string(),
    };
    // A spreadsheet would run a cell that begins like a formula.
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if is_formula { format!("'{text}") } else { text }
}
