//! `demo` has every client's files, so it can say before the round where two of them differ.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde_json::Value;
use uuid::Uuid;
use veilsum_protocol::messages::same::Label;
use veilsum_protocol::numbers::tensor::layout_of;

use super::Failure;
use super::model::Model;
use crate::tensor::read_same_file;
use crate::text::{list, printable};

type Labels = BTreeMap<String, Label>;

/// Each of `models` was read from the path at its position in `paths`.
pub fn check(paths: &[PathBuf], models: &[Model]) -> Result<(), Failure> {
    let mut all = paths.iter().zip(models);
    let Some((first_path, first)) = all.next() else { return Ok(()) };
    let first_files = files_of(first)?;
    for (path, model) in all {
        let names = [first_path, path].map(|path| printable(&path.to_string_lossy(), 1000));
        let tables = first.table.as_ref().zip(model.table.as_ref());
        if let Some(found) = tables.and_then(|(a, b)| a.difference(b, [&names[0], &names[1]])) {
            return Err(Failure::UnlikeTables(found));
        }
        let files = files_of(model)?;
        let unlike = |what| Err(Failure::UnlikeLabels(first_path.clone(), path.clone(), what));
        if let Some(name) = differing(&first_files, &files).first() {
            let detail = match (first_files.get(*name), files.get(*name)) {
                (Some(ours), Some(theirs)) => keys(name, ours, theirs).unwrap_or_default(),
                _ => ", which only one of them has".to_owned(),
            };
            return unlike(format!("the file {}{detail}", printable(name, 200)));
        } else if layout_of(&first.input) != layout_of(&model.input) {
            return Err(Failure::UnlikeFiles(first_path.clone(), path.clone()));
        } else if let Some(pattern) = differing(&leaves_of(first), &leaves_of(model)).first() {
            return unlike(format!("the labels {:?}", printable(pattern, 200)));
        }
    }
    Ok(())
}

fn files_of(model: &Model) -> Result<Labels, Failure> {
    // A folder's files come first, and are the ones that can differ.
    model.same_files.iter().rev().map(|path| Ok(read_same_file(path)?)).collect()
}

fn leaves_of(model: &Model) -> Labels {
    let labels = model.labels.iter();
    labels.map(|(pattern, leaves)| (pattern.clone(), Label::Leaves(leaves.clone()))).collect()
}

fn differing<'a>(ours: &'a Labels, theirs: &'a Labels) -> Vec<&'a String> {
    let hash = |labels: &Labels, name| labels.get(name).map(|label| label.hash(Uuid::nil()));
    let names: BTreeSet<_> = ours.keys().chain(theirs.keys()).collect();
    names.into_iter().filter(|&name| hash(ours, name) != hash(theirs, name)).collect()
}

/// The keys in which two configs differ. Those of other files may be data, as in a vocabulary.
fn keys(name: &str, ours: &Label, theirs: &Label) -> Option<String> {
    let entries = |label: &Label| match label {
        Label::Json(Value::Object(entries)) if name.ends_with("config.json") => {
            Some(entries.iter().map(|(k, v)| (printable(k, 80), Label::Json(v.clone()))).collect())
        }
        _ => None,
    };
    Some(format!(" ({})", list(&differing(&entries(ours)?, &entries(theirs)?))))
}
