//! Keeps the tables of `README.md` true.

use std::collections::BTreeSet;
use std::fs::read_to_string;

use super::*;

const PAGE: &str = include_str!("../../README.md");

/// The cells of the rows of the first table under `heading`.
fn table<'a>(page: &'a str, heading: &str) -> Vec<Vec<&'a str>> {
    let lines = page.split_once(&format!("\n## {heading}\n")).unwrap().1.lines();
    let rows = lines.skip_while(|line| !line.starts_with('|')).take_while(|l| l.starts_with('|'));
    let rows: Vec<_> =
        rows.skip(2).map(|row| row.split('|').skip(1).map(str::trim).collect()).collect();
    assert!(!rows.is_empty(), "{heading}");
    rows
}

fn quoted(cell: &str) -> Vec<&str> {
    let names: Vec<_> = cell.split('`').skip(1).step_by(2).collect();
    assert!(!names.is_empty(), "{cell}");
    names
}

fn sources_in(path: &Path) -> String {
    match std::fs::read_dir(path) {
        Ok(files) => files.map(|file| sources_in(&file.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|end| end == "rs" || end == "py") => {
            read_to_string(path).unwrap()
        }
        Err(_) => String::new(),
    }
}

#[test]
fn it_lists_every_dependency() {
    let manifest = include_str!("../../Cargo.toml").split_once("\n[dependencies]\n").unwrap().1;
    let lines = manifest.lines().take_while(|line| !line.is_empty());
    let declared: BTreeSet<_> = lines.filter_map(|line| line.split(['.', ' ']).next()).collect();
    assert_eq!(declared, table(PAGE, "Dependencies").iter().map(|row| quoted(row[0])[0]).collect());
}

#[test]
fn it_maps_every_claim_of_the_security_page_to_code_and_tests_that_exist() {
    let security = read_to_string(repository().join("docs/security.md")).unwrap();
    let (claims, rows) = (table(&security, "Claims"), table(PAGE, "Claims, code and tests"));
    assert!(claims.iter().map(|row| row[0]).eq(rows.iter().map(|row| row[0])));
    let folders = ["protocol/src", "src/simulation", "tests"];
    let sources = folders.map(|folder| sources_in(&repository().join(folder))).concat();
    for row in rows {
        for file in quoted(row[1]) {
            assert!(repository().join("protocol/src").join(file).is_file(), "{file}");
        }
        for test in quoted(row[2]) {
            assert!(
                ["fn", "def"].iter().any(|kind| sources.contains(&format!("{kind} {test}("))),
                "{test}"
            );
        }
    }
}

#[test]
fn the_files_that_it_names_for_the_callers_duties_exist() {
    for row in table(PAGE, "What the caller must get right") {
        quoted(row[2]).iter().for_each(|file| assert!(repository().join(file).is_file(), "{file}"));
    }
}
