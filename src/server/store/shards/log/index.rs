//! The synced parts of a shard log, in memory.

use std::collections::{BTreeMap, HashMap};

use super::format::{Extent, Header};

#[derive(Default)]
pub struct Index {
    clients: HashMap<String, BTreeMap<u32, Extent>>,
    /// The length of the file up to its last synced record, which is where the last mark belongs.
    pub end: u64,
}

impl Index {
    /// Adds records that have been synced, and that reach up to `end`.
    pub fn extend(&mut self, records: impl IntoIterator<Item = Header>, end: u64) {
        for Header { client, part, data } in records {
            self.clients.entry(client).or_default().entry(part).or_insert(data);
        }
        self.end = end;
    }

    pub fn find(&self, client: &str, part: u32) -> Option<Extent> {
        self.clients.get(client)?.get(&part).copied()
    }

    pub fn count(&self, client: &str) -> u32 {
        self.clients.get(client).map_or(0, |parts| parts.len() as u32)
    }

    /// The clients that have `parts` parts.
    pub fn whole(&self, parts: u32) -> Vec<String> {
        let whole = self.clients.iter().filter(|(_, held)| held.len() == parts as usize);
        whole.map(|(client, _)| client.clone()).collect()
    }
}
