//! Files that NumPy and safetensors themselves write are tested in `tests/test_files.py`.

use std::path::Path;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;

use super::*;
use crate::{DType, Tensor, UNNAMED};

fn tensor<T: bytemuck::Pod>(dtype: DType, values: &[T]) -> Tensor {
    Tensor::new(dtype, vec![values.len()], bytemuck::cast_slice(values).to_vec()).unwrap()
}

fn parse(name: &str, bytes: &[u8]) -> Result<Tensors, String> {
    parse_as(Path::new(name), bytes.to_vec().into()).map_err(|error| error.to_string())
}

#[test]
fn every_cut_of_a_file_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let tensors: Tensors = [(UNNAMED.to_owned(), tensor(DType::F64, &[1.5, -2.0, 1e-7]))].into();
    for name in ["x.npy", "x.npz", "x.safetensors", "x.json"] {
        write_tensors(folder.path().join(name), &tensors).unwrap();
        let bytes = std::fs::read(folder.path().join(name)).unwrap();
        assert_eq!(parse(name, &bytes).unwrap(), tensors);
        for length in 0..bytes.len() - usize::from(name == "x.json") {
            assert!(
                parse(name, &bytes[..length]).unwrap_err().contains("truncated"),
                "{name} cut to {length}"
            );
        }
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 4);
}

#[test]
fn json_reads_the_same_in_any_marked_encoding() {
    let text = "{\r\n\"größe\": [[1, 2.5]],\r\n\"flag\": true, \"none\": []}\r\n";
    let expected = parse("x.json", text.as_bytes()).unwrap();
    assert_eq!(
        (expected["größe"].shape(), expected["größe"].to_f64()),
        (&[1, 2][..], vec![1.0, 2.5])
    );
    assert_eq!((expected["flag"].dtype(), expected["none"].shape()), (DType::Bool, &[0][..]));
    for text in [text.to_owned(), format!("\u{feff}{text}")] {
        let units = || text.encode_utf16();
        for bytes in [
            text.as_bytes().to_vec(),
            units().flat_map(u16::to_le_bytes).collect(),
            units().flat_map(u16::to_be_bytes).collect(),
        ] {
            assert_eq!(parse("X.JSON", &bytes).unwrap(), expected);
        }
    }
}

#[test]
fn doubtful_json_is_refused_with_its_cause() {
    let deep = format!("{}1{}", "[".repeat(40), "]".repeat(40));
    for (text, words) in [
        (&b"[[1, 2], [3]]"[..], "index [1] is ragged"),
        (b"[1, [2]]", "index [1] is ragged"),
        (b"{\"a\": 1, \"a\": 2}", "\"a\" twice"),
        (b"[1, NaN]", "NaN or infinity at line 1 column 5"),
        (b"[-Infinity]", "NaN or infinity"),
        (b"[1, null]", "is null"),
        (b"[\"1\"]", "is a string"),
        (b"[true, 1]", "mixes"),
        (b"{\"a\": {\"b\": 1}}", "is an object"),
        (b"[9007199254740993]", "cannot hold"),
        (b"{\"a\": 1} {\"b\": 2}", "trailing"),
        (b"{\"gr\xf6\xdfe\": 1}", "save it as UTF-8"),
        (deep.as_bytes(), "32 deep"),
    ] {
        let message = parse("x.json", text).unwrap_err();
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn hostile_npy_headers_are_refused() {
    let nested = format!("{}{}", "(".repeat(3000), ")".repeat(3000));
    for shape in [
        "(99999999999, 99999999999)",
        "(0, 4294967296, 4294967296, 4)",
        "(0xffffffffffffffff, 2)",
        "(-1,)",
        &nested,
    ] {
        let header = format!("{{'descr': '<f4', 'fortran_order': True, 'shape': {shape}, }}\n");
        let bytes =
            [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes()]
                .concat();
        assert!(parse("x.npy", &bytes).unwrap_err().contains("header"));
    }
    assert!(
        parse("x.npy", b"\x93NUMPY\x02\x00\xff\xff\xff\xff{").unwrap_err().contains("too long")
    );
}

#[test]
fn other_formats_say_how_to_convert() {
    assert!(
        read_tensors("model.pt").unwrap_err().to_string().contains("safetensors.torch.save_file")
    );
    assert!(read_tensors("table.TXT").unwrap_err().to_string().contains("numpy.loadtxt"));
    assert!(read_tensors("table.CSV").unwrap_err().to_string().contains("only the commands"));
}

/// Any bits in any shape, of a type that NumPy has too.
fn any_tensor() -> impl Strategy<Value = Tensor> {
    let dtypes: Vec<_> = DType::ALL.into_iter().filter(|&dtype| dtype != DType::BF16).collect();
    (prop::sample::select(dtypes), vec(0..4_usize, 0..4)).prop_flat_map(|(dtype, shape)| {
        let bytes = vec(any::<u8>(), shape.iter().product::<usize>() * dtype.size());
        bytes.prop_map(move |data| Tensor::new(dtype, shape.clone(), data).unwrap())
    })
}

proptest! {
    #![proptest_config(crate::seeded(60))]

    #[test]
    fn binary_files_keep_every_name_shape_and_bit(tensors in btree_map("[a-zß0-9_. ]{1,9}", any_tensor(), 1..4)) {
        let folder = tempfile::tempdir()?;
        for path in ["x.npz", "x.safetensors"].map(|name| folder.path().join(name)) {
            write_tensors(&path, &tensors)?;
            prop_assert_eq!(&read_tensors(&path)?, &tensors);
        }
    }

    #[test]
    fn json_keeps_every_finite_float(values in vec(any::<f64>(), 0..20)) {
        let (tensors, mut text) = (Tensors::from([("x".to_owned(), tensor(DType::F64, &values))]), Vec::new());
        write_json(&mut text, &Checkpoint::from(tensors))?;
        prop_assert_eq!(parse("x.json", &text).map(|read| read["x"].to_f64()), Ok(values));
    }
}
