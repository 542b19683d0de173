//! What to do with a file of a format that is not read here.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8};

use crate::text::printable;

/// A line of Python that converts this very file.
pub fn advice(path: &Path) -> String {
    let name = serde_json::Value::from(printable(&path.to_string_lossy(), 1000));
    match super::extension(path).as_str() {
        // Tied weights share their memory, which safetensors refuses unless they are cloned.
        "pt" | "pth" | "bin" | "ckpt" => format!(
            "Convert a PyTorch state_dict with safetensors.torch.save_file({{k: v.contiguous().clone() \
             for k, v in torch.load({name}, \"cpu\").items()}}, \"model.safetensors\", \
             {{\"format\": \"pt\"}})"
        ),
        "csv" | "tsv" | "txt" => format!(
            "A table with labels can go in from Python, as a pandas DataFrame. Convert one of \
             numbers with numpy.save(\"data.npy\", numpy.loadtxt({name}{}))",
            table_options(path)
        ),
        "h5" | "hdf5" | "keras" => {
            "Convert Keras weights with numpy.savez(\"model.npz\", *model.get_weights())".to_owned()
        }
        _ if path.is_dir() => "Name a file in this folder, such as its index".to_owned(),
        _ => "Use one of those extensions; numpy.savez(\"data.npz\", **arrays) converts any arrays"
            .to_owned(),
    }
}

/// The arguments that `loadtxt` needs, going by the first line. None of its text is quoted.
fn table_options(path: &Path) -> String {
    let mut start = Vec::new();
    if path.is_file() {
        let _ = File::open(path).and_then(|file| file.take(1 << 16).read_to_end(&mut start));
    }
    let marked = Encoding::for_bom(&start).map(|(encoding, _)| encoding);
    let text = UTF_8.decode(&start).0;
    let line = text.split(['\r', '\n']).next().unwrap_or_default();
    let delimiter = ['\t', ';', ','].into_iter().find(|&delimiter| line.contains(delimiter));
    let mut fields = line.split(|c: char| c.is_whitespace() || Some(c) == delimiter);
    let is_text = |field: &str| !field.is_empty() && field.parse::<f64>().is_err();
    [
        delimiter.map(|delimiter| format!(", delimiter={:?}", delimiter.to_string())),
        line.contains('"').then(|| ", quotechar='\"'".to_owned()),
        fields.any(|field| is_text(field.trim_matches('"'))).then(|| ", skiprows=1".to_owned()),
        marked
            .map(|m| format!(", encoding=\"{}\"", if m == UTF_8 { "utf-8-sig" } else { "utf-16" })),
    ]
    .into_iter()
    .flatten()
    .collect()
}
