//! Which tensors a list of patterns keeps out of a round.

use std::collections::BTreeSet;

use glob::Pattern;

use crate::InputError;
use crate::text::printable;

/// Those of `names` that a pattern matches whole, as in a shell but with `*` crossing dots and
/// slashes. A name always matches itself, whatever characters it has.
pub fn excluded(names: &[String], patterns: &[String]) -> Result<BTreeSet<String>, InputError> {
    let mut kept = BTreeSet::new();
    for text in patterns {
        let mut characters: Vec<char> = text.chars().collect();
        characters.dedup_by(|a, b| (*a, *b) == ('*', '*'));
        let pattern = Pattern::new(&String::from_iter(characters)).ok();
        let is_match = |name: &&String| *name == text || pattern.iter().any(|p| p.matches(name));
        let matches: Vec<_> = names.iter().filter(is_match).cloned().collect();
        if matches.is_empty() {
            let mut examples = Vec::from_iter(names);
            examples.sort_by_key(|name| !name.contains(text.trim_matches('*')));
            return Err(InputError::NothingExcluded {
                pattern: printable(text, 200),
                examples: examples.iter().take(3).map(|name| printable(name, 200)).collect(),
            });
        }
        kept.extend(matches);
    }
    match !kept.is_empty() && kept.len() == names.len() {
        true => Err(InputError::AllExcluded),
        false => Ok(kept),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(patterns: &[&str]) -> Result<Vec<String>, String> {
        let names = ["a.bn1.mean", "a.bn2.mean", "a/b.w", "größe", "x[0]", "x0", "y["];
        let patterns: Vec<_> = patterns.iter().map(|&pattern| pattern.to_owned()).collect();
        excluded(&names.map(String::from), &patterns).map(Vec::from_iter).map_err(|e| e.to_string())
    }

    #[test]
    fn patterns_match_whole_names_and_a_name_matches_itself() {
        for (pattern, matches) in [
            ("*.bn?.*", &["a.bn1.mean", "a.bn2.mean"][..]),
            ("a**w", &["a/b.w"]),
            ("*bn[!1]*", &["a.bn2.mean"]),
            ("gr??e", &["größe"]),
            ("x[0]", &["x0", "x[0]"]),
            ("y[", &["y["]),
        ] {
            assert_eq!(kept(&[pattern]).unwrap(), matches, "{pattern}");
        }
        assert!(kept(&[]).unwrap().is_empty());
    }

    #[test]
    fn a_pattern_for_nothing_or_for_everything_is_refused() {
        let error = kept(&["x0", "bn2"]).unwrap_err();
        assert!(error.contains(r#""bn2" matches no tensor"#) && error.contains("a.bn2.mean"));
        assert!(kept(&["A*"]).is_err() && kept(&[""]).is_err());
        assert!(kept(&["*"]).unwrap_err().contains("every tensor"));
    }
}
