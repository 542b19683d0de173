//! Characters that come with text from a web page or a word processor, and look like plain ones.

/// A character that an editor does not show for what it is.
#[derive(Debug, thiserror::Error)]
#[error("line {line} has {kind} (U+{:04X}) in column {column}; {remedy}", u32::from(*character))]
pub struct Lookalike {
    pub line: usize,
    column: usize,
    character: char,
    kind: &'static str,
    remedy: &'static str,
}

/// The first such character of each line. Comments may hold any but control characters.
pub fn find(text: &str) -> impl Iterator<Item = Lookalike> {
    (1..).zip(text.lines()).filter_map(|(line, text)| {
        let comment = text.find('#').unwrap_or(text.len());
        (1..).zip(text.char_indices()).find_map(|(column, (at, character))| {
            let (kind, remedy, _) =
                describe(character).filter(|_| at < comment || character.is_ascii_control())?;
            Some(Lookalike { line, column, character, kind, remedy })
        })
    })
}

/// The text with one line as its author saw it.
pub fn mend(text: &str, line: usize) -> String {
    let meant = |c| describe(c).map_or(Some(c), |(.., meant)| meant);
    let mut lines = Vec::from_iter(text.lines().map(str::to_owned));
    if let Some(text) = lines.get_mut(line - 1) {
        *text = text.chars().filter_map(meant).collect();
    }
    lines.join("\n")
}

/// What it is, what to do about it, and the character that was meant.
fn describe(character: char) -> Option<(&'static str, &'static str, Option<char>)> {
    const RETYPE_SPACE: &str = "type a plain space in its place";
    const RETYPE_QUOTE: &str = "type a straight \" in its place";
    Some(match character {
        ' ' | '\t' | '\n' => return None,
        '\u{a0}' | '\u{202f}' => ("a no-break space", RETYPE_SPACE, Some(' ')),
        _ if character.is_whitespace() => ("an unusual space", RETYPE_SPACE, Some(' ')),
        '\u{2018}'..='\u{201f}' | '«' | '»' | '\u{2033}' | '\u{ff02}' => {
            ("a curly quote", RETYPE_QUOTE, Some('"'))
        }
        '\u{2010}'..='\u{2015}' | '\u{2212}' => {
            ("a dash", "type a plain - in its place", Some('-'))
        }
        '\0'..='\u{1f}'
        | '\u{7f}'..='\u{9f}'
        | '\u{ad}'
        | '\u{34f}'
        | '\u{61c}'
        | '\u{180e}'
        | '\u{200b}'..='\u{200f}'
        | '\u{202a}'..='\u{202e}'
        | '\u{2060}'..='\u{206f}'
        | '\u{3164}'
        | '\u{fe00}'..='\u{fe0f}'
        | '\u{feff}' => ("an invisible character", "delete it", None),
        _ => return None,
    })
}
