//! Warnings of what in an input may mean different things at different clients.
//!
//! Comparing it unasked would change the spec, and released clients could not join the round.

use std::path::{Path, PathBuf};

use veilsum_protocol::numbers::lazy::LazyTensor;
use veilsum_protocol::params::version::Protocol;

use crate::cli::model::Model;
use crate::cli::table;
use crate::text::{flags, list, printable, shell_word};

/// The last words of names that hold labels, as in `target_classes`.
const LABELS: [&str; 6] = ["classes", "labels", "categories", "vocab", "vocabulary", "stoi"];
/// Any of the first with any of the second is such a name too, as in `class_ids`.
const LABELLED: [&str; 4] = ["class", "label", "category", "feature"];
const NUMBERINGS: [&str; 9] =
    ["id", "ids", "idx", "index", "indices", "codes", "map", "mapping", "names"];

/// The warnings for `model`, which was read from `path`.
pub fn warnings(path: &Path, model: &Model, protocol: Protocol) -> Vec<String> {
    if let Some(table) = &model.table {
        return table::warnings(table, protocol.can_check_members());
    }
    let sparse = model.rest.with(&model.input).advice_if_sparse(path).map(|advice| {
        format!(
            "{} is a SciPy sparse matrix, so the result is wrong unless all clients have values \
             in the same positions. {advice}",
            shown(path)
        )
    });
    let found = [labels(model, protocol), files_beside(path, model, protocol), sparse];
    found.into_iter().flatten().collect()
}

fn labels(model: &Model, protocol: Protocol) -> Option<String> {
    let found = model.input.iter().filter(|(name, tensor)| looks_like_labels(name, tensor));
    let names: Vec<_> = found.map(|(name, _)| printable(name, 200)).collect();
    let remedy = match protocol.can_check_members() {
        false => {
            format!("Format 1 cannot compare labels; add {}", flags("--exclude", &names))
        }
        true => {
            format!("To compare labels instead, have every client add {}", flags("--same", &names))
        }
    };
    (!names.is_empty())
        .then(|| format!("what looks like labels is added as numbers: {}. {remedy}", list(&names)))
}

fn looks_like_labels(name: &str, tensor: &LazyTensor) -> bool {
    let name = name.to_lowercase();
    let mut parts = name.rsplit(['.', '/']).flat_map(|part| part.rsplit("__"));
    if tensor.form().dtype.is_float() {
        // JSON has no integers, and scikit-learn keeps the dtype of the classes that it is given.
        parts.find(|part| !part.is_empty()).is_some_and(is_name_of_labels)
            && tensor
                .load()
                .is_ok_and(|held| held.to_f64().iter().all(|value| value.fract() == 0.0))
    } else {
        parts.any(is_name_of_labels)
    }
}

fn is_name_of_labels(part: &str) -> bool {
    let part = part.trim_matches('_');
    let words = Vec::from_iter(part.split('_'));
    let sides = part.split_once("_to_").or_else(|| part.split_once('2'));
    match words[..] {
        ["n" | "nb" | "num", ..] => false,
        [.., last] if LABELS.contains(&last) => true,
        [what, how] if LABELLED.contains(&what) && NUMBERINGS.contains(&how) => true,
        _ => sides.is_some_and(|(from, to)| NUMBERINGS.contains(&from) || NUMBERINGS.contains(&to)),
    }
}

fn files_beside(path: &Path, model: &Model, protocol: Protocol) -> Option<String> {
    let (mut files, folder) = model.rest.beside(path);
    let is_named =
        |file: &PathBuf| model.same_files.iter().any(|f| f.file_name() == file.file_name());
    files.retain(|file| !is_named(file));
    let names: Vec<_> =
        files.iter().flat_map(|f| f.file_name()).map(|f| shown(f.as_ref())).collect();
    let remedy = match (protocol.can_check_members(), folder) {
        (false, _) => "Format 1 cannot compare files, so check them by hand".to_owned(),
        (_, Some(folder)) => {
            format!("Have every client pass its folder, here {}", shell_word(&shown(folder)))
        }
        (_, None) => {
            let paths: Vec<_> = files.iter().map(|file| shown(file)).collect();
            format!("Have every client add {}", flags("--same-file", &paths))
        }
    };
    (!files.is_empty()).then(|| {
        format!(
            "the files beside {} are not compared, so its weights may mean something else at \
             another client: {}. {remedy}",
            shown(path),
            list(&names)
        )
    })
}

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy(), 1000)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{DType, Tensor};

    #[test]
    fn labels_are_told_from_counters_and_weights() {
        let integers = Tensor::new(DType::I8, vec![2], vec![0, 1]).unwrap().into();
        for name in ["classes_", "svc__classes_", "class_to_idx.cat", "Label2ID", "idx_to_word"] {
            assert!(looks_like_labels(name, &integers), "{name}");
        }
        for name in ["bn2.num_batches_tracked", "class_count_", "n_classes_", "position_ids"] {
            assert!(!looks_like_labels(name, &integers), "{name}");
        }
        let floats = |value| Tensor::from_f32(vec![1], &[value]).unwrap().into();
        assert!(looks_like_labels("classes_", &floats(3.0)));
        assert!(!looks_like_labels("classes_", &floats(0.5)));
        assert!(!looks_like_labels("vocab.bias", &floats(0.0)));
    }
}
