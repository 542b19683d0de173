//! Matching rows by their labels: their order on the wire, and how two tables differ.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::{Role, Table, TableProblem};
use crate::text::{count, list, printable};

/// A label, in the order of the Python package: by value or by code point, with blanks last.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Key<'a> {
    /// A float's bits, made to sort as it does, and the whole number that it may have rounded.
    Number(i64, i64),
    Text(&'a str),
    Blank,
}

impl Table {
    /// Finds the order in which the rows are sent. With no labels, it is that of the file.
    pub(super) fn sorted(self) -> Result<Self, TableProblem> {
        let (keys, mut order) = (self.keys(), Vec::from_iter(0..self.height()));
        order.sort_by_key(|&row| &keys[row]);
        let is_repeat = |pair: &&[usize]| keys[pair[0]] == keys[pair[1]];
        match order.windows(2).find(is_repeat).filter(|pair| !keys[pair[0]].is_empty()) {
            Some(pair) => Err(TableProblem::RepeatedLabels {
                first: self.row_numbers[pair[0]],
                second: self.row_numbers[pair[1]],
                suspects: self.suspects(),
            }),
            None => Ok(Self { order, ..self }),
        }
    }

    /// The number in the file of the row that is sent at `position`.
    pub fn row_number(&self, position: usize) -> Option<usize> {
        self.order.get(position).map(|&row| self.row_numbers[row])
    }

    /// What keeps the two tables from being added, with the next step. `names` say whose each is.
    pub fn difference(&self, other: &Self, names: [&str; 2]) -> Option<String> {
        let ([name, other_name], ours, theirs) = (names, self.roles(), other.roles());
        let only_in = |found: [Vec<String>; 2], noun: &str| {
            let clause = |(found, name): (&Vec<String>, &str)| {
                let plural = if found.len() > 1 { "s" } else { "" };
                (!found.is_empty())
                    .then(|| format!("only {name} has {noun}{plural} {}", list(found)))
            };
            let clauses = Vec::from_iter(found.iter().zip(names).filter_map(clause));
            (!clauses.is_empty()).then(|| clauses.join(", and "))
        };
        let columns = [(&ours, &theirs), (&theirs, &ours)].map(|(one, other)| {
            let lone = one.keys().filter(|name| !other.contains_key(*name));
            lone.map(|name| format!("{:?}", printable(name, 200))).collect()
        });
        if let Some(found) = only_in(columns, "the column") {
            return Some(format!("{found}. Give them the same columns, spelled alike"));
        }
        if let Some((column, role)) = ours.iter().find(|(name, role)| theirs[*name] != **role) {
            let (numbers, text) =
                if *role == Role::Added { (name, other_name) } else { (other_name, name) };
            return Some(format!(
                "the column {:?} has numbers in {numbers} and text in {text}. Write plain numbers \
                 in both, or name it in --same if it holds labels",
                printable(column, 200)
            ));
        }
        let rows = [(self, other), (other, self)].map(|(one, other)| {
            let known = BTreeSet::from_iter(other.keys());
            let rows = one.keys().into_iter().zip(&one.row_numbers);
            rows.filter(|(key, _)| !known.contains(key)).map(|(_, row)| row.to_string()).collect()
        });
        let remedy = "Give them the same rows, with labels spelled alike and zeros for no data";
        if let Some(found) = only_in(rows, "the labels of its row") {
            return Some(format!("{found}. {remedy}"));
        }
        let (height, other_height) = (count(self.height(), "row"), other.height());
        (self.height() != other_height)
            .then(|| format!("{name} has {height} and {other_name} has {other_height}. {remedy}"))
    }

    fn roles(&self) -> BTreeMap<&str, Role> {
        let in_round = self.columns.iter().filter(|column| column.role != Role::Excluded);
        in_round.map(|column| (column.name.as_str(), column.role)).collect()
    }

    fn keys(&self) -> Vec<Vec<Key<'_>>> {
        let labels = self.labels();
        let key = |row| labels.iter().map(|column| Key::of(&column.cells[row])).collect();
        (0..self.height()).map(key).collect()
    }
}

impl<'a> Key<'a> {
    fn of(cell: &'a Value) -> Self {
        let Some(float) = cell.as_f64() else {
            return cell.as_str().map_or(Self::Blank, Self::Text);
        };
        let size = float.abs().to_bits() as i64;
        Self::Number(if float < 0.0 { -size } else { size }, cell.as_i64().unwrap_or(float as i64))
    }
}
