//! NumPy's `.npy`.

use std::io::{self, Write};

use bytes::Bytes;
use npyz::{Endianness, NpyHeader, Order, WriteOptions, WriterBuilder};

use super::Problem;
use crate::{DType, Tensor};

const FILE_TYPE: &str = ".npy";

pub fn parse(name: &str, bytes: Bytes) -> Result<Tensor, Problem> {
    let head = screen_header(name, &bytes)?;
    // The parser's own message quotes the file.
    let header = NpyHeader::from_reader(&head[..])
        .map_err(|_| Problem::damaged(FILE_TYPE, "its header cannot be read"))?;
    let npyz::DType::Plain(descr) = header.dtype() else {
        return Err(Problem::other_dtype(name, "record"));
    };
    let code = format!("{}{}", descr.type_char().to_str(), descr.size_field());
    let dtype = (DType::ALL.into_iter().find(|dtype| type_code(*dtype).as_ref() == Some(&code)))
        .ok_or_else(|| Problem::other_dtype(name, &descr))?;
    let shape: Vec<usize> = header.shape().iter().map(|&length| length as usize).collect();
    let with_data = |data: Bytes| {
        Tensor::new(dtype, shape.clone(), data).map_err(|error| Problem::damaged(FILE_TYPE, error))
    };
    let mut tensor = with_data(bytes.slice(head.len()..))?;
    drop(bytes);
    if descr.endianness() == Endianness::Big {
        let mut data = tensor.into_data();
        data.chunks_exact_mut(dtype.size()).for_each(<[u8]>::reverse);
        tensor = with_data(data.into())?;
    }
    if header.order() == Order::Fortran {
        tensor = with_data(to_row_major(&tensor, header.strides()).into())?;
    }
    Ok(tensor)
}

pub fn write(writer: &mut impl Write, tensor: &Tensor) -> io::Result<()> {
    let order = if tensor.dtype().size() == 1 { '|' } else { '<' };
    let code = type_code(tensor.dtype()).ok_or(io::ErrorKind::Unsupported)?;
    let descr = format!("{order}{code}").parse().map_err(io::Error::other)?;
    let shape: Vec<u64> = tensor.shape().iter().map(|&length| length as u64).collect();
    WriteOptions::new_header_only()
        .dtype(npyz::DType::Plain(descr))
        .shape(&shape)
        .writer(writer)
        .write_header_only()?
        .write_all(tensor.data())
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
