//! Rounds with tables, also beside pandas and polars, are tested in `tests/test_table_files.py`.

use std::collections::BTreeSet;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;

use super::*;

fn read_with(bytes: &[u8], same: &[&str]) -> Result<Table, String> {
    let same = same.iter().map(|&name| name.to_owned()).collect();
    let table = Sheet::parse(bytes).and_then(|sheet| sheet.into_table(&BTreeSet::new(), &same));
    table.map_err(|problem| problem.to_string())
}

fn read(text: &str) -> Result<Table, String> {
    read_with(text.as_bytes(), &[])
}

fn written(table: &Table, separator: u8) -> String {
    let mut text = Vec::new();
    table.write_text(&mut text, separator, str::to_owned).unwrap();
    String::from_utf8(text).unwrap()
}

fn as_csv(text: &str) -> String {
    written(&read(text).unwrap_or_else(|error| panic!("{text:?}: {error}")), b',')
}

#[test]
fn every_way_to_save_a_table_reads_the_same() {
    const PLAIN: &str = "ward,n,rate\nsüd,1234,1.125\nNA,2,-0.5\n";
    for text in [
        PLAIN,
        "ward;n;rate\r\nsüd;1234;1,125\r\nNA;2;-0,5",
        "ward;n;rate\rsüd;1234;1.125\rNA;2;−0.5\r",
        "ward\tn\trate\nsüd\t1234\t1,125\nNA\t2\t-0,5\n",
        "sep=|\nward|n|rate\nsüd|1234|1.125\nNA|2|-5.0e-1\n",
        "ward,n,rate\nsüd,1234,\"1,125\"\nNA,2,\"-0,5\"\n",
        "Cases, by ward\nJanuary, 2024\n\nward;n;rate\nsüd;1234;1,125\nNA;2;-0,5\n",
        "Cases, by ward, 2024\n\nward,n,rate\nsüd,1234,1.125\nNA,2,-0.5\n",
        "# Made by: a, b, c\n# On: 2024-01-31\nward,n,rate\n\nsüd,1234,1.125\nNA,2,-0.5\n",
        "Cases,,,,,\n,,,,,\n,ward,,n,rate,\n,süd,,1234,1.125,\n  \n,NA,,2,-0.5,\n,,,,,\n",
        " ward , \"n\", rate\n\"su\u{308}d \", +1234.0 ,\u{a0}1.125\nNA, 2, -.5\n",
    ] {
        let marked = format!("\u{feff}{text}");
        let (legacy, _, is_lossy) = encoding_rs::WINDOWS_1252.encode(text);
        let encoded = [
            text.into(),
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ];
        for bytes in encoded.into_iter().chain((!is_lossy).then(|| legacy.into_owned())) {
            let table = read_with(&bytes, &[]).map(|table| written(&table, b','));
            assert_eq!(table.as_deref(), Ok(PLAIN), "{text:?}");
        }
    }
}

#[test]
fn labels_that_resemble_numbers_stay_labels() {
    for text in [
        ",n\na,1\nb,2\n",
        "ward,2023,2024\na,1,2\n",
        "# of cases,ward\n1,a\n2,#b\n",
        "age,n\n<65,1\n65+,2\n",
        "day,n\n31.01.2024,1\n2024-01-31,2\n,3\n",
        "country,n\nNA,1\n",
        "n\n1\n2\n",
    ] {
        assert_eq!(as_csv(text), text);
    }
    let stages = read("stage,n\n1,1\n2a,2\n2b,3\n").unwrap();
    assert_eq!(stages.mixed(), ["stage"]);
    assert_eq!(read("arm,n,m\nC,*,1\nD,*,2\n").unwrap().mixed(), ["n"]);
    assert_eq!(read("ward,stage,patients\na,1,10\n").unwrap().suspects(), ["stage"]);
    let codes = "zip,id,n\n01234,9007199254740993,1\n01234,9007199254740992,1\n";
    assert_eq!(written(&read_with(codes.as_bytes(), &["zip", "id"]).unwrap(), b','), codes);
}

#[test]
fn a_doubtful_cell_is_named_and_not_quoted() {
    for (separator, other, cell, words) in [
        (',', "1", "\"7,654\"", "may mark thousands"),
        (';', "1", "7,654", "may mark thousands"),
        (';', "1", "7.654", "may mark thousands"),
        ('\t', "1", "7.654", "may mark thousands"),
        (';', "1,5", "7.654", "in a file of decimal commas"),
        (',', "1.5", "\"7,6\"", "in a file of decimal points"),
        (',', "1", "", "is blank"),
        (',', "1", "<7", "withheld"),
        (',', "1", "NA", "withheld"),
        (',', "1", "#DIV/0!", "withheld"),
        (',', "1", "76%", "percent"),
        (',', "1", "7 654 321", "grouped"),
        (',', "1", "about 7", "is text"),
        (',', "1", "076", "begins with a zero"),
        (',', "1", "9007199254740993", "cannot add exactly"),
        (',', "1", "7e999", "too large"),
    ] {
        let text = "Title\r\n\r\nward|n\r\n\"a\nb\"|OTHER\r\n\r\nc|CELL\r\n";
        let text = text.replace('|', &separator.to_string()).replace("OTHER", other);
        let message = read(&text.replace("CELL", cell)).err().expect(cell);
        assert!(message.starts_with("row 6, column \"n\"") && message.contains(words), "{message}");
        assert!(!message.contains('7'), "{message}");
    }
}

#[test]
fn a_doubtful_layout_is_refused_with_its_cause() {
    for (text, words) in [
        ("", "is empty"),
        ("ward,n,notes\nA,1,234,\nB,5,\n", "has split a cell in two"),
        ("ward,n\n", "no rows"),
        ("1,2\n3,4\n", "row 1 should be the header"),
        ("north,1950\nsouth,2010\n", "row 1 should be the header"),
        ("ward,n,\na,1,2\nb,3,4\n", "row 2 should be the header"),
        ("ward,n,n\na,1,2\n", "columns 2 and 3"),
        ("ward,n\na,1\nb,1,234\nc,2\n", "row 3 has a cell in column 3"),
        ("ward,n\na,1\nSource: us\n", "row 3 ends after column 1"),
        ("n,ward\n1,\"a\n2,b\n", "row 2 opens a quotation"),
        ("ward,n,kg\n,-,kg\na,1,2\nb,3,4\n", "row of units"),
        ("ward,n,note\na,1,\n", "--exclude note"),
        (",n\n0,5\n1,6\n", "--exclude ''"),
        ("ward,share\na,12%\nb,5%\n", "percent"),
        ("ward,town\na,b\n", "no column of numbers"),
        ("ward,n\na,1\nb,2\na,3\n", "rows 2 and 4 have the same labels"),
        ("ward,year,n\na,2023,1\na,2024,2\n", "--same year"),
        ("ward,n\na\0,1\n", "NUL"),
    ] {
        let message = read(text).err().expect(text);
        assert!(message.contains(words), "{text:?}: {message}");
    }
}

#[test]
fn formulas_are_written_as_text_and_read_back() {
    let output = as_csv("=name,@n\n=1+1,-1\n-,2\n+x,3\n''=y,4\n'z,5\n");
    assert_eq!(output, "'=name,'@n\n'=1+1,-1\n'-,2\n'+x,3\n''=y,4\n'z,5\n");
    assert_eq!(as_csv(&output), output);
}

#[test]
fn a_result_is_given_only_if_all_had_the_same_labels() {
    let ours = read("ward,n\nb,1\na,2\n").unwrap();
    let sum = |theirs: &str| {
        let (ours, theirs) = (ours.tensors(None), read(theirs).unwrap().tensors(None));
        let add = |(name, tensor): (String, crate::Tensor)| {
            let pairs = tensor.to_f64().into_iter().zip(theirs[&name].to_f64());
            (name, wire::floats(pairs.map(|(one, other)| one + other)))
        };
        ours.into_iter().map(add).collect()
    };
    let result = |theirs| ours.with_result(&sum(theirs)).map(|table| written(&table, b','));
    assert_eq!(result("n,ward\n20,a\n10.5,b\n").unwrap(), "ward,n\nb,11.5\na,22\n");
    assert!(matches!(result("ward,n\nc,1\na,2\n"), Err(ResultProblem::OtherLabels(_))));
    let large = result("ward,n\nb,9007199254740991\na,2\n");
    assert!(matches!(large, Err(ResultProblem::Inexact { row: 2, .. })));
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn no_text_makes_the_reader_panic(text in "(sep=[;\"]\n)?(w,n\n)?[ab0-2,,;\t\n\n\r\"' .<%#=é−-]{0,40}") {
        crate::internals::read_table(text.as_bytes());
    }

    #[test]
    fn an_output_reads_back_as_the_same_tensors(
        rows in btree_map("['=@-]{0,2}[a-zé😀]{3}[ ,;\t\n\"\\\\12]{0,4}[ab]", vec(-1e30..1e30_f64, 2), 1..6),
        small in -9999..9999,
    ) {
        let mut text = "label,x,y,z\n".to_owned();
        for (label, values) in rows {
            let (label, small) = (label.replace('"', "\"\""), f64::from(small) / 1000.0);
            text += &format!("\"{label}\",{:e},{:e},{small}\n", values[0], values[1]);
        }
        let table = read(&text).unwrap();
        for separator in *b",\t" {
            let again = read(&written(&table, separator)).map(|again| again.tensors(None));
            prop_assert_eq!(again, Ok(table.tensors(None)));
        }
    }
}
