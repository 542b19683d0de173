//! What the commands say about a table: warnings before a round, and advice after a failed one.

use super::Failure;
use crate::tensor::table::{Column, ResultProblem, Role, Table, python_string};
use crate::text::{flags, list, printable};
use crate::{Error, InputError, Outcome};

/// The warnings of what may be added or matched otherwise than its user means.
pub fn warnings(table: &Table, can_compare: bool) -> Vec<String> {
    let (mut found, suspects, mixed) = (Vec::new(), table.suspects(), table.mixed());
    if table.is_windows_1252 {
        let guess = "the table is not in UTF-8 or UTF-16, so it is read as Windows-1252. If its \
                     labels come out wrong, save it as UTF-8";
        found.push(guess.to_owned());
    }
    if !mixed.is_empty() {
        let remedy = match can_compare {
            true => {
                format!(". If it holds labels, have every client add {}", flags("--same", &mixed))
            }
            false => String::new(),
        };
        found.push(format!(
            "a column with more text than numbers is taken for labels, and is not added: {}. To \
             add it, write a number in each cell{remedy}",
            shown(&mixed)
        ));
    }
    if !suspects.is_empty() {
        let remedy = match can_compare {
            true => {
                format!("To match rows by it, have every client add {}", flags("--same", &suspects))
            }
            false => "Format 1 cannot compare numbers, so put a letter before each".to_owned(),
        };
        let names = shown(&suspects);
        found.push(format!("what looks like labels is added as numbers: {names}. {remedy}"));
    } else if table.labels().is_empty() && table.height() > 1 {
        let unlabelled = "no column labels the rows, so they are added by position. Check that \
                          every client has them in one order, or add a column of labels";
        found.push(unlabelled.to_owned());
    }
    found
}

/// Noise would fail the check of a table's text.
pub fn check_private(table: &Table) -> Result<(), Failure> {
    let names = Vec::from_iter(table.with_role(Role::Checked).map(|column| column.name.clone()));
    match names.is_empty() {
        true => Ok(()),
        false => {
            Err(Failure::PrivateColumns { shown: shown(&names), same: flags("--same", &names) })
        }
    }
}

/// The table with the result in it. The outcome's warnings get the columns' plain names.
pub fn result(table: &Table, outcome: &mut Outcome) -> Result<Table, Failure> {
    let result = table.with_result(&outcome.value).map_err(|problem| match problem {
        ResultProblem::OtherLabels(_) | ResultProblem::NotTheRounds => {
            Failure::OtherLabels(problem, from_python(table))
        }
        _ => problem.into(),
    })?;
    let suffix = table.suffix();
    outcome.warnings.iter_mut().for_each(|warning| *warning = warning.replace(&suffix, ""));
    let whole = table.with_role(Role::Added).filter(|column| column.is_whole());
    let whole = Vec::from_iter(whole.map(|column| column.name.clone()));
    if outcome.max_error >= 0.5 && outcome.rho.is_none() && !whole.is_empty() {
        outcome.warnings.push(format!(
            "the result for the whole numbers in {} may be off by up to {:e}. For exact sums, leave \
             out --bound and --bits, and send columns of far larger numbers in another round",
            shown(&whole),
            outcome.max_error
        ));
    }
    Ok(result)
}

/// A round's error, in terms of the table that was sent, if one was.
pub fn explain(table: Option<&Table>, error: Error) -> Failure {
    let Some(table) = table else { return error.into() };
    let mut message = error.to_string().replace(&table.suffix(), "");
    if let Error::Input(
        InputError::OutOfRange { index, .. }
        | InputError::BeyondBound { index, .. }
        | InputError::BeyondWindow { index, .. },
    ) = &error
        && let Some(row) = index.first().and_then(|&position| table.row_number(position))
    {
        message = message.replace(&format!("at index {index:?}"), &format!("in row {row}"));
    }
    let is_about_tensors = ["details.te", "row labels", "details.same", "\" matches"]
        .iter()
        .any(|s| message.contains(s));
    if message.contains("another spec") && is_about_tensors {
        // A file has no index, and its tensors are its columns.
        message = message.replace("; reindex the tables to one index of one dtype", "");
        message = message.replace("details.tensors.", "column ");
        message = format!(
            "{}. Every client's table needs the same columns and the same rows, with zeros where \
             it has no data. {}",
            message.trim_end_matches('.'),
            from_python(table)
        );
    }
    Failure::Explained(Box::new(error), message)
}

/// The lines that make a DataFrame of the same content into what this client sends.
fn from_python(table: &Table) -> String {
    let joined = |columns: &[&Column], spell: &dyn Fn(&Column, String) -> String| {
        Vec::from_iter(columns.iter().map(|c| spell(c, python_string(&c.name)))).join(", ")
    };
    let names = |columns: &[&Column]| format!("[{}]", joined(columns, &|_, name| name));
    let (labels, added) = (table.labels(), Vec::from_iter(table.with_role(Role::Added)));
    let typed = Vec::from_iter(labels.iter().filter(|c| c.is_text()).chain(&added).copied());
    let types = |text: &str| {
        joined(&typed, &|c, name| format!("{name}: {}", if c.is_text() { text } else { "float" }))
    };
    let all = names(&[&labels[..], &added].concat());
    let sorted = match labels.is_empty() {
        true => String::new(),
        false => format!(".sort_values({}, ignore_index=True)", names(&labels)),
    };
    let same = match &Vec::from_iter(table.with_role(Role::Compared))[..] {
        [] => String::new(),
        compared => format!(", each with `same={}`", names(compared)),
    };
    format!(
        "To meet this table, a client with pandas passes \
         `table.reset_index()[{all}].astype({{{}}}){sorted}`, and one with polars \
         `table.select({all}).cast({{{}}})`{same}",
        types("'string'"),
        types("str")
    )
}

fn shown(names: &[String]) -> String {
    list(&Vec::from_iter(names.iter().map(|name| printable(name, 200))))
}
