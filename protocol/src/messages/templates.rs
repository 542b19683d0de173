//! A short form of a layout whose names differ mostly in their numbers, as those of a mixture of
//! experts do. A spec has it only where the plain form would pass the limit on a spec's size.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::numbers::dtype::DType;
use crate::numbers::tensor::{Form, Layout};

/// The most tensors that templates may stand for.
pub const MAX_TENSORS: usize = 1 << 18;
/// The most bytes that their names and shapes may take, so that a short spec cannot fill a reader's
/// memory.
const MAX_BYTES: usize = 32 << 20;
/// Longer strings of digits stay in the template.
const MAX_DIGITS: usize = 9;
/// So do all numbers of a name past this many. Joining takes time in the square of their count.
const MAX_NUMBERS: usize = 8;

/// For each name with its numbers taken out, the tensors that have it.
pub type Templates = BTreeMap<String, Vec<Family>>;

/// Tensors of one template, dtype and shape.
#[derive(Serialize, Deserialize)]
pub struct Family {
    dtype: DType,
    shape: Vec<usize>,
    numbers: Vec<Ranges>,
}

/// The first and the last value of each number in a template. It stands for all combinations.
type Ranges = Vec<[u32; 2]>;

/// `None` if the layout is past the limits above.
pub fn contract(layout: &Layout) -> Option<Templates> {
    let bytes: usize = layout.iter().map(|(name, form)| cost(name, form)).sum();
    if layout.len() > MAX_TENSORS || bytes > MAX_BYTES {
        return None;
    }
    let mut found = BTreeMap::<_, (DType, Vec<Ranges>)>::new();
    for (name, Form { dtype, shape }) in layout {
        let (template, numbers) = take_apart(name);
        let family = found.entry((template, dtype.to_string(), shape));
        family.or_insert((*dtype, Vec::new())).1.push(numbers);
    }
    let mut templates = Templates::new();
    for ((template, _, shape), (dtype, numbers)) in found {
        let family = Family { dtype, shape: shape.clone(), numbers: merge(numbers) };
        templates.entry(template).or_default().push(family);
    }
    Some(templates)
}

/// The inverse of [`contract`]. `None` if another member's templates are malformed or too large.
pub fn expand(templates: &Templates) -> Option<Layout> {
    let (mut layout, mut bytes) = (Layout::new(), 0);
    for (template, families) in templates {
        for Family { dtype, shape, numbers } in families {
            let form = Form { dtype: *dtype, shape: shape.clone() };
            for ranges in numbers {
                (ranges.len() <= MAX_NUMBERS).then_some(())?;
                let mut numbers = Vec::from_iter(ranges.iter().map(|[first, _]| *first));
                loop {
                    let name = fill_in(template, &numbers)?;
                    bytes += cost(&name, &form);
                    let is_new = layout.insert(name, form.clone()).is_none();
                    (is_new && layout.len() <= MAX_TENSORS && bytes <= MAX_BYTES).then_some(())?;
                    let Some(at) = (0..ranges.len()).rfind(|&at| numbers[at] < ranges[at][1])
                    else {
                        break;
                    };
                    numbers[at] += 1;
                    (at + 1..ranges.len()).for_each(|later| numbers[later] = ranges[later][0]);
                }
            }
        }
    }
    Some(layout)
}

fn cost(name: &str, form: &Form) -> usize {
    name.len() + size_of::<u64>() * form.shape.len()
}

/// A number becomes `{}`, or `{N}` if it is filled up with zeros to N digits. A `{` becomes `{{`.
fn take_apart(name: &str) -> (String, Ranges) {
    let (mut template, mut numbers, mut rest) = (String::new(), Ranges::new(), name);
    while let Some(character) = rest.chars().next() {
        let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
        let piece;
        (piece, rest) = rest.split_at(digits.max(character.len_utf8()));
        match piece
            .parse()
            .ok()
            .filter(|_| (1..=MAX_DIGITS).contains(&digits) && numbers.len() < MAX_NUMBERS)
        {
            Some(number) if character == '0' && digits > 1 => {
                template.push_str(&format!("{{{digits}}}"));
                numbers.push([number; 2]);
            }
            Some(number) => {
                template.push_str("{}");
                numbers.push([number; 2]);
            }
            None => template.push_str(if character == '{' { "{{" } else { piece }),
        }
    }
    (template, numbers)
}

fn fill_in(template: &str, numbers: &[u32]) -> Option<String> {
    let (mut name, mut numbers, mut rest) = (String::new(), numbers.iter(), template);
    while let Some((text, after)) = rest.split_once('{') {
        name.push_str(text);
        let (width, length) = match after.as_bytes() {
            [b'{', ..] => (None, 1),
            [b'}', ..] => (Some(0), 1),
            [digit @ b'2'..=b'9', b'}', ..] => (Some(usize::from(digit - b'0')), 2),
            _ => return None,
        };
        match width {
            Some(width) => name.push_str(&format!("{:0width$}", numbers.next()?)),
            None => name.push('{'),
        }
        rest = &after[length..];
    }
    numbers.next().is_none().then(|| name + rest)
}

/// Joins neighbours that differ in one number, for each number from the last to the first.
fn merge(mut all: Vec<Ranges>) -> Vec<Ranges> {
    let count = if all.len() > 1 { all[0].len() } else { 0 };
    for at in (0..count).rev() {
        let order =
            |a: &Ranges, b: &Ranges| (&a[..at], &a[at + 1..]).cmp(&(&b[..at], &b[at + 1..]));
        all.sort_unstable_by(|a, b| order(a, b).then(a[at].cmp(&b[at])));
        all.dedup_by(|next, kept| {
            let follows = order(next, kept).is_eq() && next[at][0] == kept[at][1] + 1;
            kept[at][1] = if follows { next[at][1] } else { kept[at][1] };
            follows
        });
    }
    all.sort_unstable();
    all
}

#[cfg(test)]
mod tests {
    use proptest::collection::btree_map;
    use proptest::prelude::*;

    use super::*;

    fn form(length: usize) -> Form {
        Form { dtype: DType::BF16, shape: vec![length] }
    }

    #[test]
    fn experts_that_are_numbered_alike_take_one_entry() {
        let expert = |at: usize| (format!("l.{}.e.{:03}.w", 3 + at / 12, at % 12), form(8));
        let layout = (0..120).map(expert).chain([("l.2.e.000.w".into(), form(9))]).collect();
        assert_eq!(
            serde_json::to_string(&contract(&layout)).unwrap(),
            r#"{"l.{}.e.{3}.w":[{"dtype":"bfloat16","shape":[8],"numbers":[[[3,12],[0,11]]]},{"dtype":"bfloat16","shape":[9],"numbers":[[[2,2],[0,0]]]}]}"#
        );
    }

    #[test]
    fn templates_that_are_malformed_or_stand_for_too_much_are_refused() {
        let long = "x".repeat(1 << 19) + "{}";
        for (template, numbers) in [
            ("{}.{}", "[[[0,4294967295],[0,4294967295]]]"),
            (&long, "[[[0,99]]]"),
            ("{}", "[[[0,3]],[[3,4]]]"),
            ("{}", "[[]]"),
            ("x", "[[[0,0]]]"),
            ("{é", "[[[0,0]]]"),
            ("{", "[[]]"),
            (&"{}.".repeat(9), &format!("[{:?}]", [[0, 0]; 9])),
        ] {
            let text =
                format!(r#"{{"{template}":[{{"dtype":"int8","shape":[],"numbers":{numbers}}}]}}"#);
            assert!(expand(&serde_json::from_str(&text).unwrap()).is_none(), "{numbers}");
        }
    }

    proptest! {
        #![proptest_config(crate::tests::seeded(200))]

        #[test]
        fn every_layout_comes_back(
            lengths in btree_map("([0-3]|[01][0-9]|[0-9]{9,11}|[.{}+é]){0,4}|([01]\\.){7,10}", 0..2_usize, 0..200),
        ) {
            let layout: Layout = lengths.into_iter().map(|(name, n)| (name, form(n))).collect();
            prop_assert_eq!(expand(&contract(&layout).unwrap()), Some(layout));
        }
    }
}
