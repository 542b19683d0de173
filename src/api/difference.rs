//! How two specs differ, in words.

use std::collections::BTreeSet;

use veilsum_protocol::messages::canonical::Members;

use crate::text::printable;

/// These follow from other settings, which are the ones to fix.
const DERIVED: [&str; 10] = [
    "protocol",
    "name",
    "range",
    "range.shard_length",
    "range.part_length",
    "details.range_block_length",
    "shard_length",
    "part_length",
    "details.block_length",
    "details.step_exponent",
];

/// What PyTorch's wrappers put into the names of a `state_dict`, and who does.
const WRAPPERS: [(&str, &str); 2] =
    [("module", "DataParallel or DistributedDataParallel"), ("_orig_mod", "torch.compile")];

const ABSENT: &str = "absent";
/// The search stops after this many differences.
const MOST_FOUND: usize = 100;

struct Difference {
    path: String,
    theirs: String,
    yours: String,
}

/// The first few points where two canonical specs differ. `places` say whose each is.
pub fn differences(theirs: &str, yours: &str, places @ [place, own_place]: [&str; 2]) -> String {
    if let Some(cause) = wrapper_prefix(theirs, yours, places) {
        return cause;
    }
    let mut found = Vec::new();
    compare("", theirs, yours, &mut found);
    // Dequantising and bits bear on the choice of the field.
    let differs = |path: &str| found.iter().any(|found| found.path == path);
    let sets_the_field = differs("details.dequantise") || differs("details.bits");
    let sets_dequantise =
        ["details.since", "details.max_norm", "details.bits"].into_iter().any(differs);
    let is_derived = |Difference { path, .. }: &Difference| {
        DERIVED.contains(&&**path)
            || sets_the_field && path == "field"
            || sets_dequantise && path == "details.dequantise"
    };
    if !found.iter().all(is_derived) {
        found.retain(|difference| !is_derived(difference));
    }
    // The Python package ends a column's name with a hash of its table's index.
    let column = |found: &Difference| Some(found.path.split_once(" (row labels ")?.0.to_owned());
    let columns: Vec<_> = found.iter().filter_map(column).collect();
    if let Some(twice) = columns.iter().find(|a| columns.iter().filter(|b| a == b).count() > 1) {
        return format!(
            "{twice} has other row labels in {place} than in {own_place}; reindex the tables \
                 to one index of one dtype"
        );
    }
    let line = |Difference { path, theirs, yours }: &Difference| {
        let hashed = what_is_hashed(path).filter(|_| theirs != ABSENT && yours != ABSENT);
        match hashed {
            Some(what) => format!("{what} is not the same in {place} as in {own_place}"),
            None => format!("{path} is {theirs} in {place} but {yours} in {own_place}"),
        }
    };
    found.iter().take(4).map(line).collect::<Vec<_>>().join("; ")
}

/// What the hash at `path` stands for, if it is a hash. Its digits would tell a user nothing.
fn what_is_hashed(path: &str) -> Option<String> {
    let (labels, file) =
        (path.strip_prefix("details.same."), path.strip_prefix("details.same_files."));
    (labels.map(|pattern| format!("what {pattern:?} matches")))
        .or(file.map(|name| format!("the file {name:?}")))
        .or((path == "details.since").then(|| "the starting model (since)".to_owned()))
}

fn tensors(spec: &str) -> Option<Members<'_>> {
    let details = Members::of(Members::of(spec)?.get("details")?)?;
    Members::of(details.get("templates").or(details.get("tensors"))?)
}

/// The cause, if the tensors' names would match but for a wrapper.
fn wrapper_prefix(theirs: &str, yours: &str, places: [&str; 2]) -> Option<String> {
    let [place, own_place] = places;
    let (theirs, yours) = (tensors(theirs)?, tensors(yours)?);
    let bare = |name: &str| {
        let is_kept = |segment: &&str| WRAPPERS.iter().all(|(wrapper, _)| wrapper != segment);
        name.split(['.', ':']).filter(is_kept).collect::<Vec<_>>().join(".")
    };
    let all_bare = |names: &Members| names.keys().map(bare).collect::<BTreeSet<_>>();
    let own = yours.keys().find(|name| theirs.get(name).is_none())?;
    let own_bare = bare(own);
    let other = theirs.keys().find(|name| bare(name) == own_bare)?;
    let count = |name: &str, wrapper| name.split(['.', ':']).filter(|&s| s == wrapper).count();
    let (wrapper, maker) = WRAPPERS.into_iter().find(|(w, _)| count(own, *w) != count(other, w))?;
    (all_bare(&theirs) == all_bare(&yours)).then(|| {
        format!(
            "a tensor is {:?} in {place} but {:?} in {own_place}, and {maker} adds the prefix \
             \"{wrapper}.\"; where it does, take the state_dict of model.{wrapper}",
            printable(other, 100),
            printable(own, 100)
        )
    })
}

/// Compares two values' canonical texts, and parses only the levels at which they differ.
fn compare(path: &str, theirs: &str, yours: &str, found: &mut Vec<Difference>) {
    // Where only one side compares labels, each pattern or file is still named by itself.
    let is_of_labels = ["details.same", "details.same_files"].contains(&path);
    let members = |text| Members::of(text).or(is_of_labels.then(Members::default));
    if let Some(your_map) = members(yours)
        && let Some(their_map) = members(theirs)
    {
        let only_yours = your_map.keys().filter(|key| their_map.get(key).is_none());
        for key in their_map.keys().chain(only_yours) {
            let [theirs, yours] = [&their_map, &your_map].map(|map| map.get(key).unwrap_or("null"));
            if theirs != yours && found.len() < MOST_FOUND {
                let segment = printable(key, 100);
                let path = if path.is_empty() { segment } else { format!("{path}.{segment}") };
                compare(&path, theirs, yours, found);
            }
        }
    } else {
        let show = |text| match text {
            "null" => ABSENT.to_owned(),
            _ if what_is_hashed(path).is_some() => "given".to_owned(),
            text => printable(text, 100),
        };
        found.push(Difference { path: path.to_owned(), theirs: show(theirs), yours: show(yours) });
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Map, json};

    use super::*;

    fn between(theirs: &[&str], yours: &[&str]) -> String {
        let spec = |names: &[&str]| {
            let tensors: Map<_, _> = names.iter().map(|&name| (name.into(), json!(1))).collect();
            json!({"details": {"tensors": tensors}}).to_string()
        };
        differences(&spec(theirs), &spec(yours), ["theirs", "yours"])
    }

    #[test]
    fn a_wrapper_is_named_on_either_side_and_at_any_depth_but_only_if_it_is_the_cause() {
        for (theirs, yours, remedy) in [
            ("fc.w", "module.fc.w", "model.module"),
            ("_orig_mod.fc.w", "fc.w", "model._orig_mod"),
            ("net.module.fc.w", "net.module._orig_mod.fc.w", "model._orig_mod"),
            ("arrays/:fc.w", "arrays/:module.fc.w", "model.module"),
        ] {
            assert!(between(&[theirs, "step"], &[yours, "step"]).ends_with(remedy), "{yours}");
        }
        assert!(!between(&["fc.w", "fc.b"], &["module.fc.w"]).contains("prefix"));
        assert!(!between(&["fc.w"], &["submodule.fc.w"]).contains("prefix"));
    }
}
