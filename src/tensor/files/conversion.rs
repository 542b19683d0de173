//! What to do with a file of a format that is not read here.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8};

use crate::text::printable;

/// A line of Python that converts this very file.
pub fn advice(path: &Path) -> String {
    let (name, csv) = (literal(path), literal(&path.with_added_extension("csv")));
    // An index with a name holds the rows' labels.
    let for_frame = |reader: &str| {
        format!(
            "Convert it with pandas.{reader}({name}).pipe(lambda t: t.to_csv({csv}, \
             index=any(t.index.names) or t.index.dtype.kind != \"i\"))"
        )
    };
    match super::extension(path).as_str() {
        _ if is_pytorch(path) => for_pytorch(path, Path::new("model.safetensors")),
        "csv" | "tsv" => format!("Convert one of numbers with {}", for_numbers(path)),
        "txt" => format!(
            "Give a table with a header the extension .csv. Convert one of numbers with {}",
            for_numbers(path)
        ),
        "parquet" | "pq" => for_frame("read_parquet"),
        "feather" | "arrow" => for_frame("read_feather"),
        "dta" => for_frame("read_stata"),
        // Cells are copied as they are, so that a title or the label "NA" is read as in a CSV file.
        "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" => format!(
            "Save the sheet as CSV, or convert the first one with pandas.read_excel({name}, \
             header=None, dtype=object, na_filter=False).to_csv({csv}, header=False, index=False)"
        ),
        "h5" | "hdf5" | "keras" => {
            "Convert Keras weights with numpy.savez(\"model.npz\", *model.get_weights())".to_owned()
        }
        _ => "Use one of those extensions; numpy.savez(\"data.npz\", **arrays) converts any arrays"
            .to_owned(),
    }
}

pub fn is_pytorch(path: &Path) -> bool {
    let name = path.to_string_lossy().to_lowercase();
    [".pt", ".pth", ".bin", ".ckpt", ".pth.tar"].iter().any(|end| name.ends_with(end))
}

/// The advice for a folder that has no weights under one of the usual names.
pub fn for_folder(folder: &Path) -> String {
    let older = [
        ("pytorch_model.bin", "model.safetensors"),
        ("adapter_model.bin", "adapter_model.safetensors"),
    ];
    match older.into_iter().find(|(old, _)| folder.join(old).is_file()) {
        Some((old, new)) => for_pytorch(&folder.join(old), &folder.join(new)),
        None => "Name a file in it, or the folder that save_pretrained writes".to_owned(),
    }
}

pub fn for_sparse(path: &Path) -> String {
    format!(
        "Make it dense with numpy.save(\"dense.npy\", scipy.sparse.load_npz({}).toarray())",
        literal(path)
    )
}

fn for_numbers(path: &Path) -> String {
    format!("numpy.save(\"data.npy\", numpy.loadtxt({}{}))", literal(path), table_options(path))
}

/// A training checkpoint has its weights under a key of its author's choice, so the line takes the
/// largest dict of tensors, and a moving average only if there is no other. Tied weights share
/// their memory, which safetensors refuses unless they are cloned.
fn for_pytorch(path: &Path, output: &Path) -> String {
    format!(
        "Convert a PyTorch state_dict, or the largest one in a training checkpoint, with \
         safetensors.torch.save_file({{k: v.contiguous().clone() for c in [torch.load({}, \"cpu\")] \
         for k, v in c.get(max((n for n, d in c.items() if isinstance(d, dict) and \
         any(map(torch.is_tensor, d.values()))), key=lambda n: (\"ema\" not in n, len(c[n])), \
         default=None), c).items() if torch.is_tensor(v)}}, {}, {{\"format\": \"pt\"}})",
        literal(path),
        literal(output)
    )
}

/// The path as a string in Python.
fn literal(path: &Path) -> serde_json::Value {
    printable(&path.to_string_lossy(), 1000).into()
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
