//! JSON: a number, nested arrays of numbers, or an object of those.
//!
//! JSON has no dtypes, and one client's `2` must match another's `2.5`, so numbers are float64.

use std::fmt;
use std::io::{self, Write};

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value;
use veilsum_kernels::elements;
use veilsum_protocol::numbers::tensor::MAX_DIMENSIONS;

use super::Problem;
use super::contents::{Checkpoint, Foreign};
use crate::text::{self, NotText, printable};
use crate::{DType, Tensor, UNNAMED};

#[derive(Debug, thiserror::Error)]
pub enum JsonProblem {
    #[error(transparent)]
    Encoding(#[from] NotText),
    #[error("it is truncated or not valid JSON ({0}); fix it there, or save it again")]
    Syntax(serde_json::Error),
    #[error("it has NaN or infinity at line {0} column {1}; replace it with a finite number")]
    NotFinite(usize, usize),
    #[error("it names tensor {0:?} twice; remove or rename one")]
    Duplicate(String),
    #[error("tensor {tensor:?} at index {index:?} {fault}")]
    Element { tensor: String, index: Vec<usize>, fault: &'static str },
}

pub fn parse(bytes: &[u8]) -> Result<Checkpoint, Problem> {
    let text = text::decode(bytes).map_err(JsonProblem::from)?;
    let entries = if text.trim_start().starts_with('{') {
        let mut parser = serde_json::Deserializer::from_str(&text);
        parser.deserialize_map(Entries).and_then(|entries| parser.end().map(|()| entries))
    } else {
        serde_json::from_str(&text).map(|value| vec![(UNNAMED.to_owned(), value)])
    };
    let mut found = Checkpoint::default();
    for (name, value) in entries.map_err(|error| syntax_problem(&text, error))? {
        if found.tensors.contains_key(&name) || found.foreign.contains_key(&name) {
            return Err(JsonProblem::Duplicate(printable(&name, 200)).into());
        }
        match flatten(&name, &value) {
            Ok(tensor) => _ = found.tensors.insert(name, tensor.into()),
            // It may yet be excluded or compared.
            Err(_) => _ = found.foreign.insert(name, Foreign::Json(value)),
        }
    }
    Ok(found)
}

pub fn write(writer: &mut impl Write, checkpoint: &Checkpoint) -> io::Result<()> {
    let names = checkpoint.names_in_order();
    if names == [UNNAMED] {
        write_entry(writer, checkpoint, UNNAMED)?;
        return writeln!(writer);
    }
    write!(writer, "{{")?;
    for (position, name) in names.into_iter().enumerate() {
        write!(writer, "{}\n  {}: ", if position == 0 { "" } else { "," }, Value::from(&**name))?;
        write_entry(writer, checkpoint, name)?;
    }
    writeln!(writer, "\n}}")
}

fn write_entry(out: &mut impl Write, checkpoint: &Checkpoint, name: &str) -> io::Result<()> {
    if let Some(tensor) = checkpoint.tensors.get(name) {
        let tensor = tensor.load().map_err(|cause| io::Error::other(cause.of(name, false)))?;
        return write_nested(out, tensor.dtype(), tensor.shape(), tensor.data());
    }
    let value = checkpoint.foreign.get(name).and_then(|entry| entry.to_json(name).ok()?);
    write!(out, "{}", value.ok_or(io::ErrorKind::Unsupported)?)
}

/// Keeps repeated keys, of which a map would silently drop all but one.
struct Entries;

impl<'de> Visitor<'de> for Entries {
    type Value = Vec<(String, Value)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of tensors")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

/// Python writes `NaN` and `Infinity`, which JSON lacks.
fn syntax_problem(text: &str, error: serde_json::Error) -> JsonProblem {
    let line = text.lines().nth(error.line().saturating_sub(1));
    match line.and_then(|line| line.get(error.column().saturating_sub(1)..)) {
        Some(rest) if rest.starts_with("NaN") || rest.starts_with("Infinity") => {
            JsonProblem::NotFinite(error.line(), error.column())
        }
        _ => JsonProblem::Syntax(error),
    }
}

pub fn flatten(name: &str, value: &Value) -> Result<Tensor, JsonProblem> {
    let (mut shape, mut first) = (Vec::new(), Some(value));
    while let Some(Value::Array(items)) = first {
        shape.push(items.len());
        first = items.first();
    }
    let dtype = if first.is_some_and(Value::is_boolean) { DType::Bool } else { DType::F64 };
    let (mut index, mut data) = (Vec::new(), Vec::new());
    let tensor = collect(value, &shape, dtype, &mut index, &mut data)
        .and_then(|()| Tensor::new(dtype, shape, data).map_err(|_| TOO_DEEP));
    tensor.map_err(|fault| JsonProblem::Element { tensor: printable(name, 200), index, fault })
}

const TOO_DEEP: &str = "is nested more than 32 deep; flatten it";
const _: () = assert!(MAX_DIMENSIONS == 32);

/// On failure, `index` is left at the element at fault.
fn collect(
    value: &Value,
    shape: &[usize],
    dtype: DType,
    index: &mut Vec<usize>,
    data: &mut Vec<u8>,
) -> Result<(), &'static str> {
    match (value, shape) {
        (Value::Array(items), [length, inner @ ..]) if items.len() == *length => {
            for (position, item) in items.iter().enumerate() {
                index.push(position);
                collect(item, inner, dtype, index, data)?;
                index.pop();
            }
        }
        (Value::Object(_), _) => {
            return Err(
                "is an object; give each array a name of its own at the top level, or name it in --same if it holds labels",
            );
        }
        (Value::String(_), _) => {
            return Err(
                "is a string; write numbers without quotes, or name it in --same if it holds labels",
            );
        }
        (Value::Null, _) => return Err("is null, perhaps once NaN; replace it with a number"),
        (Value::Array(_), _) | (_, [_, ..]) => {
            return Err("is ragged; make its rows equally long, or name each array in an object");
        }
        (Value::Bool(flag), []) if dtype == DType::Bool => data.push(u8::from(*flag)),
        (Value::Number(number), []) if dtype == DType::F64 => {
            let is_exact =
                |float: &f64| number.as_i128().is_none_or(|exact| exact == *float as i128);
            let float = (number.as_f64().filter(is_exact))
                .ok_or("is an integer that float64 cannot hold; use a .npy file of int64")?;
            data.extend(float.to_le_bytes());
        }
        _ => return Err("mixes booleans and numbers; use one or the other"),
    }
    Ok(())
}

fn write_nested(
    out: &mut impl Write,
    dtype: DType,
    shape: &[usize],
    data: &[u8],
) -> io::Result<()> {
    let [length, inner @ ..] = shape else { return write_element(out, dtype, data) };
    out.write_all(b"[")?;
    for position in 0..*length {
        let size = data.len() / length;
        out.write_all(if position == 0 { b"" } else { b", " })?;
        write_nested(out, dtype, inner, &data[position * size..][..size])?;
    }
    out.write_all(b"]")
}

fn write_element(out: &mut impl Write, dtype: DType, data: &[u8]) -> io::Result<()> {
    let (mut float, mut integer) = ([0.0], [0]);
    match dtype {
        DType::Bool => write!(out, "{}", data != [0]),
        DType::U64 => write!(out, "{}", bytemuck::pod_read_unaligned::<u64>(data)),
        _ if !dtype.is_float() => {
            elements::to_integers(dtype.element(), data, &mut integer);
            write!(out, "{}", integer[0])
        }
        _ => {
            elements::to_floats(dtype.element(), data, &mut float);
            match float {
                [whole] if whole.fract() == 0.0 && whole.abs() < 1e15 => write!(out, "{whole}"),
                [other] => write!(out, "{}", Value::from(other)),
            }
        }
    }
}
