//! Which tensors the patterns of `exclude` and `same` match.

use std::collections::BTreeSet;

use glob::Pattern;

use crate::InputError;
use crate::text::printable;

/// Those of `names` that a pattern matches whole, as in a shell but with `*` crossing dots and
/// slashes. A name always matches itself, whatever characters it has.
#[cfg(feature = "server")]
pub fn excluded(names: &[String], patterns: &[String]) -> Result<BTreeSet<String>, InputError> {
    let mut kept = BTreeSet::new();
    for text in patterns {
        let is_match = matcher(text);
        let matches: Vec<_> = names.iter().filter(|name| is_match(name)).cloned().collect();
        if matches.is_empty() {
            let (pattern, examples) = (printable(text, 200), examples(names, text));
            return Err(InputError::NothingExcluded { pattern, examples });
        }
        kept.extend(matches);
    }
    match !kept.is_empty() && kept.len() == names.len() {
        true => Err(InputError::AllExcluded),
        false => Ok(kept),
    }
}

/// Those of `names` that one pattern of `same` matches. It may also match the part of a name before
/// a dot, so that the name of a list or a dict stands for all that is in it.
pub fn compared(names: &[String], pattern: &str) -> Result<BTreeSet<String>, InputError> {
    let is_match = matcher(pattern);
    let is_within = |name: &&String| {
        is_match(name) || name.match_indices('.').any(|(dot, _)| is_match(&name[..dot]))
    };
    let matches: BTreeSet<_> = names.iter().filter(is_within).cloned().collect();
    if matches.is_empty() {
        let examples = examples(names, pattern);
        return Err(InputError::NothingCompared { pattern: printable(pattern, 200), examples });
    }
    Ok(matches)
}

fn matcher(text: &str) -> impl Fn(&str) -> bool {
    let mut characters: Vec<char> = text.chars().collect();
    characters.dedup_by(|a, b| (*a, *b) == ('*', '*'));
    let pattern = Pattern::new(&String::from_iter(characters)).ok();
    move |name| name == text || pattern.iter().any(|pattern| pattern.matches(name))
}

/// A few names to show for a pattern that matches none, those most like it first.
fn examples(names: &[String], pattern: &str) -> Vec<String> {
    let mut examples = Vec::from_iter(names);
    examples.sort_by_key(|name| !name.contains(pattern.trim_matches('*')));
    examples.iter().take(3).map(|name| printable(name, 200)).collect()
}

#[cfg(all(test, feature = "server"))]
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
    fn a_pattern_of_same_also_matches_what_is_in_a_container() {
        let names = ["names", "names.0", "names.1.x", "names_2", "w.names"].map(String::from);
        assert_eq!(Vec::from_iter(compared(&names, "names").unwrap()), names[..3]);
        assert!(compared(&names, "name").unwrap_err().to_string().contains("names.0"));
    }

    #[test]
    fn a_pattern_for_nothing_or_for_everything_is_refused() {
        let error = kept(&["x0", "bn2"]).unwrap_err();
        assert!(error.contains(r#""bn2" matches no tensor"#) && error.contains("a.bn2.mean"));
        assert!(kept(&["A*"]).is_err() && kept(&[""]).is_err());
        assert!(kept(&["*"]).unwrap_err().contains("every tensor"));
    }
}
