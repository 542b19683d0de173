//! What one cell holds: a number, something that stands in for one, or text.

use serde_json::Value;

use super::problem::Fault;

/// What publishers of statistics and spreadsheets put where a number is lacking, in lower case and
/// without punctuation.
const WITHHELD: [&str; 22] = [
    "",
    "c",
    "d",
    "s",
    "u",
    "x",
    "na",
    "nd",
    "nan",
    "inf",
    "infinity",
    "null",
    "none",
    "missing",
    "suppressed",
    "redacted",
    "masked",
    "withheld",
    "div0",
    "value",
    "ref",
    "num",
];
const UNITS: [&str; 22] = [
    "%", "‰", "$", "€", "£", "¥", "kg", "g", "mg", "km", "m", "cm", "mm", "ms", "s", "min", "h",
    "l", "ml", "kwh", "mb", "gb",
];

/// The decimal mark of a file.
#[derive(Clone, Copy, PartialEq)]
pub enum Decimals {
    Point,
    Comma,
    Unknown,
}

/// A cell that is a sign, digits with at most one point or comma, and an exponent.
struct Numeral<'a> {
    whole: &'a str,
    mark: Option<char>,
    fraction: &'a str,
    has_exponent: bool,
}

impl Decimals {
    /// The mark that `cells` leave no doubt about.
    pub fn of<'a>(cells: impl Iterator<Item = &'a String>, separator: u8) -> Self {
        let (mut has_point, mut has_comma) = (false, false);
        for numeral in cells.filter_map(|cell| Numeral::of(cell)) {
            // Where commas separate the cells, points do not group thousands.
            has_point |= numeral.mark == Some('.') && (separator == b',' || !numeral.may_group());
            has_comma |= numeral.mark == Some(',') && !numeral.may_group();
        }
        match (has_point, has_comma) {
            (true, true) if separator == b',' => Self::Point,
            (_, true) => Self::Comma,
            (true, false) => Self::Point,
            (false, false) => Self::Unknown,
        }
    }
}

/// The cell as a number, which is an `i64` if it is written as a whole one.
pub fn number(cell: &str, decimals: Decimals) -> Result<Value, Fault> {
    let Some(numeral) = Numeral::of(cell) else {
        return Err(match cell {
            "" => Fault::Blank,
            _ if is_withheld(cell) || is_below(cell) => Fault::Withheld,
            _ if is_formatted(cell) => Fault::Formatted,
            _ => Fault::Text,
        });
    };
    match (numeral.mark, decimals) {
        (Some('.'), Decimals::Comma) => return Err(Fault::OtherMark("point", "comma")),
        (Some(','), Decimals::Point) => return Err(Fault::OtherMark("comma", "point")),
        (Some(mark), Decimals::Unknown) => {
            return Err(Fault::Ambiguous(if mark == ',' { "comma" } else { "point" }));
        }
        _ if numeral.whole.len() > 1 && numeral.whole.starts_with('0') => {
            return Err(Fault::LeadingZero);
        }
        _ => {}
    }
    let plain = cell.replace('−', "-").replace(',', ".");
    if numeral.mark.is_none() && !numeral.has_exponent {
        return plain.parse::<i64>().map(Value::from).map_err(|_| Fault::Inexact);
    }
    let float = plain.parse::<f64>().ok().filter(|float| float.is_finite());
    float.map(Value::from).ok_or(Fault::Infinite)
}

pub fn is_number(cell: &str) -> bool {
    Numeral::of(cell).is_some()
}

/// Whether it is a number, however it is written, or a limit such as `<5`.
pub fn is_like_a_number(cell: &str) -> bool {
    is_number(cell) || is_below(cell) || is_formatted(cell)
}

/// Whether it is a mark such as `NA`, `*` or `#DIV/0!`, which may also be a label.
pub fn is_withheld(cell: &str) -> bool {
    let letters = cell.chars().filter(|c| c.is_alphanumeric()).take(12);
    !cell.is_empty() && WITHHELD.contains(&String::from_iter(letters).to_lowercase().as_str())
}

/// Whether a reader could take the point of this number for one that groups thousands.
pub fn may_group(number: &str) -> bool {
    Numeral::of(number).is_some_and(|numeral| numeral.may_group())
}

fn is_below(cell: &str) -> bool {
    let limit = cell.strip_prefix(['<', '≤']);
    limit.is_some_and(|limit| is_number(limit.trim_start_matches(['=', ' '])))
}

/// Such as `12%`, `$3`, `(4)`, `5-`, `6 kg` and `1 234,5`, but not a date or a range.
pub fn is_formatted(cell: &str) -> bool {
    let bare = cell.trim_start_matches(['(', '+', '-', '−', '$', '€', '£', '¥', ' ']);
    let is_part = |c: char| c.is_numeric() || c.is_whitespace() || ".,'’．".contains(c);
    let (digits, rest) = bare.split_at(bare.find(|c| !is_part(c)).unwrap_or(bare.len()));
    // A letter right after the digits makes a label, such as the stage `2m`.
    let is_apart = digits.ends_with(char::is_whitespace) || !rest.starts_with(char::is_alphabetic);
    let has_unit = is_apart && UNITS.iter().any(|unit| rest.eq_ignore_ascii_case(unit));
    if !(has_unit || ["", ")", "-"].contains(&rest)) {
        return false;
    }
    let groups = digits.trim_end().split(|c: char| !c.is_numeric());
    match Vec::from_iter(groups.map(|group| group.chars().count()))[..] {
        [.., 0] => false,
        [_] | [_, _] => true,
        [1..=3, ref middle @ .., 3, _] => middle.iter().all(|size| (2..=3).contains(size)),
        [1..=3, ref middle @ .., 3] => {
            middle.iter().all(|&size| size == 2) && !digits.contains('.')
        }
        _ => false,
    }
}

impl<'a> Numeral<'a> {
    fn of(cell: &'a str) -> Option<Self> {
        let unsigned = |text: &'a str| text.strip_prefix(['+', '-', '−']).unwrap_or(text);
        let (mantissa, exponent) = match unsigned(cell).split_once(['e', 'E']) {
            Some((mantissa, exponent)) => (mantissa, Some(unsigned(exponent))),
            None => (unsigned(cell), None),
        };
        let (whole, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
        let mark = mantissa[whole.len()..].chars().next();
        let mut parts = [whole, fraction].into_iter().chain(exponent);
        let is_valid = parts.all(|part| part.bytes().all(|byte| byte.is_ascii_digit()))
            && whole.len() + fraction.len() > 0
            && exponent != Some("");
        is_valid.then_some(Self { whole, mark, fraction, has_exponent: exponent.is_some() })
    }

    /// Whether its mark may group thousands, as in `1,234` and `12.500`.
    fn may_group(&self) -> bool {
        let has_groups = (1..=3).contains(&self.whole.len()) && self.fraction.len() == 3;
        has_groups && !self.whole.starts_with('0') && !self.has_exponent
    }
}
