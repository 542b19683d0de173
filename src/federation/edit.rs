//! Editing a federation file in place. Its URLs, CAs and comments are the owner's, so they stay.

use std::io;
use std::path::Path;

use toml_edit::{ArrayOfTables, DocumentMut, Item, Table, Value, value};
use veilsum_protocol::messages::federation::{Roster, cohort_order};
use veilsum_protocol::roster::membership::Membership;

use super::{Federation, file};

/// A federation file as it is on the disk.
pub struct Source {
    pub bytes: Vec<u8>,
    pub federation: Federation,
}

impl Source {
    pub fn read(path: &Path) -> io::Result<Self> {
        Self::parse(path, super::read_capped(path, file::MAX_BYTES)?)
    }

    pub fn parse(path: &Path, bytes: Vec<u8>) -> io::Result<Self> {
        Ok(Self { federation: file::parse(path, &bytes).map_err(io::Error::other)?, bytes })
    }

    /// The file in UTF-8, with only those keys changed in which `next` differs.
    pub fn edited(&self, next: &Membership) -> io::Result<String> {
        let text = file::decode(&self.bytes).map_err(io::Error::other)?;
        let mut document: DocumentMut = text.parse().map_err(io::Error::other)?;
        set_membership(&mut document, Some(&self.federation.membership()), next);
        let text = document.to_string();
        let written = file::parse(Path::new(""), text.as_bytes()).map_err(io::Error::other)?;
        if written.membership() != *next {
            return Err(io::Error::other("its layout cannot be edited"));
        }
        Ok(if self.bytes.contains(&b'\r') { text.replace('\n', "\r\n") } else { text })
    }
}

/// Writes `next` into a document that has the membership `before`, or none yet.
pub(super) fn set_membership(root: &mut Table, before: Option<&Membership>, next: &Membership) {
    // A file without min_clients means all of its clients, however many those become.
    let is_implied = !root.contains_key("min_clients") && next.min_clients == next.clients.len();
    let number = |count: usize| Value::from(count as i64);
    set(root, "min_clients", (!is_implied).then(|| number(next.min_clients)));
    set(root, "colluding_clients", next.colluding_clients.map(number));
    let is_stated = next.dequantise || root.contains_key("dequantise");
    set(root, "dequantise", is_stated.then(|| next.dequantise.into()));
    set(root, "last_change", next.last_change.map(|h| blake3::Hash::from(h).to_string().into()));
    if before.is_none_or(|before| before.clients != next.clients) {
        set_entries(root, "clients", &next.clients);
    }
    if before.is_none_or(|before| before.observers != next.observers) {
        set_entries(root, "observers", &next.observers);
    }
}

/// Sets or removes a key, and keeps the comments around it.
fn set(table: &mut Table, key: &str, new: Option<Value>) {
    match (table.get_mut(key).and_then(Item::as_value_mut), new) {
        (Some(old), Some(mut new)) => {
            *new.decor_mut() = old.decor().clone();
            *old = new;
        }
        (None, Some(new)) => table[key] = Item::Value(new),
        (_, None) => _ = table.remove(key),
    }
}

fn set_entries(root: &mut Table, key: &str, roster: &Roster) {
    let listed = root.remove(key).and_then(|item| item.into_array_of_tables().ok());
    let (mut entries, mut unlisted) = (ArrayOfTables::new(), roster.clone());
    for mut entry in listed.into_iter().flatten() {
        let name = entry.get("name").and_then(Item::as_str);
        if let Some(keys) = name.and_then(|name| unlisted.remove(name)) {
            set(&mut entry, "public_key", Some(keys.to_text().into()));
            entries.push(entry);
        }
    }
    let mut unlisted = Vec::from_iter(unlisted);
    unlisted.sort_by(|a, b| cohort_order(&a.0, &b.0));
    for (name, keys) in unlisted {
        entries
            .push(Table::from_iter([("name", value(name)), ("public_key", value(keys.to_text()))]));
    }
    if !entries.is_empty() {
        root[key] = Item::ArrayOfTables(entries);
    }
}
