//! NumPy's `.npy`.

use std::io;

use npyz::{Endianness, NpyFile, NpyHeader, Order, TypeChar, TypeStr, WriteOptions, WriterBuilder};
use serde_json::Value;
use veilsum_protocol::numbers::lazy::{LazyBytes, LazyTensor};

use super::Problem;
use super::image::Image;
use crate::text::printable;
use crate::{DType, Tensor};

const FILE_TYPE: &str = ".npy";
/// More than the longest header that is let through.
const HEAD_BYTES: usize = 16 << 10;
/// The most strings in one array. An empty one takes no room in the file, but does in memory.
const MAX_STRINGS: u64 = 1 << 22;

/// An array that is big-endian or in Fortran order is read whole, and any other piece by piece.
pub fn parse(name: &str, file: LazyBytes) -> Result<LazyTensor, Problem> {
    let (header, descr, start) =
        read_header(name, &file.slice(0, file.size().min(HEAD_BYTES)).load()?)?;
    let code = format!("{}{}", descr.type_char().to_str(), descr.size_field());
    let dtype = (DType::ALL.into_iter().find(|dtype| type_code(*dtype).as_ref() == Some(&code)))
        .ok_or_else(|| Problem::other_dtype(name, &descr))?;
    let shape: Vec<usize> = header.shape().iter().map(|&length| length as usize).collect();
    Problem::of_shape(name, &shape).map_or(Ok(()), Err)?;
    let with_data = |data| {
        LazyTensor::new(dtype, shape.clone(), data)
            .map_err(|error| Problem::damaged(FILE_TYPE, error))
    };
    let mut tensor = with_data(file.slice(start, file.size() - start))?;
    drop(file);
    if descr.endianness() == Endianness::Big {
        let data = tensor.data().load()?;
        drop(tensor);
        let mut data = Vec::from(data);
        data.chunks_exact_mut(dtype.size()).for_each(<[u8]>::reverse);
        tensor = with_data(LazyBytes::Held(data.into()))?;
    }
    if header.order() == Order::Fortran {
        tensor =
            with_data(LazyBytes::Held(to_row_major(&tensor.load()?, header.strides()).into()))?;
    }
    Ok(tensor)
}

pub fn is_text(bytes: &[u8]) -> bool {
    read_header("", bytes).is_ok_and(|(_, descr, _)| {
        matches!(descr.type_char(), TypeChar::UnicodeStr | TypeChar::ByteStr)
    })
}

/// An array of text as nested arrays of strings, whatever its width, byte order and memory order.
pub fn parse_text(name: &str, bytes: &[u8]) -> Result<Value, Problem> {
    let (header, descr, start) = read_header(name, bytes)?;
    let (shape, strides) = (header.shape().to_vec(), header.strides().to_vec());
    let refusal = |fault| Problem::Text { tensor: printable(name, 200), fault };
    if shape.len() > 64 || shape.iter().map(|&length| length.max(1)).product::<u64>() > MAX_STRINGS
    {
        return Err(refusal("has more than 2^22 strings; save a checksum of them in its place"));
    }
    let width = if descr.type_char() == TypeChar::UnicodeStr { 4 } else { 1 };
    let size = descr.size_field().checked_mul(header.len() * width);
    if size != Some((bytes.len() - start) as u64) {
        return Err(Problem::damaged(FILE_TYPE, "its length does not fit its header"));
    }
    let strings = (NpyFile::with_header(header, &bytes[start..]).into_vec())
        .map_err(|_| refusal("is not Unicode or UTF-8 text; decode it before you save it"))?;
    Ok(nest(&strings, &shape, &strides, 0))
}

fn nest(strings: &[String], shape: &[u64], strides: &[u64], offset: u64) -> Value {
    let ([length, shape @ ..], [stride, strides @ ..]) = (shape, strides) else {
        return strings.get(offset as usize).cloned().into();
    };
    (0..*length).map(|at| nest(strings, shape, strides, offset + at * stride)).collect()
}

pub fn image<'a>(name: &'a str, tensor: &'a LazyTensor) -> io::Result<Image<'a>> {
    let (form, mut header) = (tensor.form(), Vec::new());
    let order = if form.dtype.size() == 1 { '|' } else { '<' };
    let code = type_code(form.dtype).ok_or(io::ErrorKind::Unsupported)?;
    let descr = format!("{order}{code}").parse().map_err(io::Error::other)?;
    let shape: Vec<u64> = form.shape.iter().map(|&length| length as u64).collect();
    WriteOptions::new_header_only()
        .dtype(npyz::DType::Plain(descr))
        .shape(&shape)
        .writer(&mut header)
        .write_header_only()?;
    Ok(Image { header, tensors: vec![(name, tensor.data())] })
}

fn type_code(dtype: DType) -> Option<String> {
    let kind = match dtype {
        DType::Bool => 'b',
        DType::U8 | DType::U16 | DType::U32 | DType::U64 => 'u',
        DType::I8 | DType::I16 | DType::I32 | DType::I64 => 'i',
        DType::F16 | DType::F32 | DType::F64 => 'f',
        _ => return None,
    };
    Some(format!("{kind}{}", dtype.size()))
}

/// The header, its dtype, and where the data starts.
fn read_header(name: &str, bytes: &[u8]) -> Result<(NpyHeader, TypeStr, usize), Problem> {
    let head = screen_header(name, bytes)?;
    // The parser's own message quotes the file.
    let header = NpyHeader::from_reader(&head[..])
        .map_err(|_| Problem::damaged(FILE_TYPE, "its header cannot be read"))?;
    let npyz::DType::Plain(descr) = header.dtype() else {
        return Err(Problem::other_dtype(name, "record"));
    };
    Ok((header, descr, head.len()))
}

/// The header parser allocates what the file asks for, recurses on nesting, evaluates arithmetic
/// and multiplies the shape unchecked. Let through only what NumPy writes for a plain array.
/// Returns all that comes before the data, as Python 3 would have written it.
fn screen_header(name: &str, bytes: &[u8]) -> Result<Vec<u8>, Problem> {
    let (length, rest) = match bytes.strip_prefix(b"\x93NUMPY") {
        Some([1, _, a, b, rest @ ..]) => (u32::from_le_bytes([*a, *b, 0, 0]), rest),
        Some([2 | 3, _, a, b, c, d, rest @ ..]) => (u32::from_le_bytes([*a, *b, *c, *d]), rest),
        _ => return Err(Problem::damaged(FILE_TYPE, "it does not start like one")),
    };
    let text = (rest.get(..length as usize).filter(|text| text.len() <= 10_000))
        .ok_or_else(|| Problem::damaged(FILE_TYPE, "its header is cut short or too long"))?;
    if text.windows(3).any(|run| run == b": [") {
        return Err(Problem::other_dtype(name, "record"));
    }
    // The parser knows only some of the units of dates and durations.
    let is_time = |word: &&[u8]| matches!(word, [b'<' | b'>', b'm' | b'M', b'8', ..]);
    if let Some(descr) = text.split(|byte| b"'\"".contains(byte)).find(is_time) {
        return Err(Problem::other_dtype(name, String::from_utf8_lossy(descr)));
    }
    let text = without_python_2(text);
    let is_plain =
        |byte: &u8| byte.is_ascii_alphanumeric() || b"{}()[]'\":,<>|=_ \n".contains(byte);
    let nesting = text.iter().filter(|byte| b"{([".contains(byte)).count();
    // Every number in the text, multiplied: an upper bound on the strides.
    let size = (text.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_'))
        .filter(|word| word.first().is_some_and(u8::is_ascii_digit))
        .try_fold(1_u64, |size, word| {
            size.checked_mul(str::from_utf8(word).ok()?.parse::<u64>().ok()?.max(1))
        });
    if text.iter().all(is_plain) && nesting <= 3 && size.is_some() {
        Ok([&bytes[..bytes.len() - rest.len()], &text].concat())
    } else {
        Err(Problem::damaged(FILE_TYPE, "its header does not describe a plain array"))
    }
}

/// Blanks the `L` of `2L` and the `u` of `u'<f8'`.
fn without_python_2(text: &[u8]) -> Vec<u8> {
    let mut plain = text.to_vec();
    for (at, run) in text.windows(3).enumerate() {
        if matches!(run, [b'0'..=b'9', b'L', b',' | b')' | b' '] | [b'{' | b' ', b'u', b'\'']) {
            plain[at + 1] = b' ';
        }
    }
    plain
}

fn to_row_major(tensor: &Tensor, strides: &[u64]) -> Vec<u8> {
    let size = tensor.dtype().size();
    let mut data = Vec::with_capacity(tensor.data().len());
    let mut index = vec![0; strides.len()];
    let mut offset = 0;
    for _ in 0..tensor.data().len() / size {
        data.extend_from_slice(&tensor.data()[offset * size..][..size]);
        for axis in (0..index.len()).rev() {
            index[axis] += 1;
            offset += strides[axis] as usize;
            if index[axis] < tensor.shape()[axis] {
                break;
            }
            offset -= std::mem::take(&mut index[axis]) * strides[axis] as usize;
        }
    }
    data
}
