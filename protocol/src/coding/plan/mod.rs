//! Download plans: which sums to ask of which servers, and how to combine the answers.

mod merged;
mod paper;
mod query;
mod table;

use std::str::FromStr;

pub use query::Query;
pub use table::Table;

use crate::params::field::Field;
use crate::params::index::ClientId;
use crate::params::scheme::Scheme;
use crate::params::sets::Servers;

/// How a client plans its download.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Downlink {
    /// Servers merge their answers: at most H − s vectors, whatever the number of clients.
    #[default]
    Merged,
    /// The paper's method: one class is summed and every other shard is forwarded.
    Paper,
}

/// A downlink name other than `merged` or `paper`.
#[derive(Debug, thiserror::Error)]
#[error("there is no such downlink; use merged or paper")]
pub struct UnknownDownlink;

impl FromStr for Downlink {
    type Err = UnknownDownlink;

    fn from_str(name: &str) -> Result<Self, UnknownDownlink> {
        match name {
            "merged" => Ok(Self::Merged),
            "paper" => Ok(Self::Paper),
            _ => Err(UnknownDownlink),
        }
    }
}

/// The requests that make up one part of the sum.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// One request each, ordered by server.
    pub queries: Vec<Query>,
    /// Whether the reader must add its own masked vector.
    pub omits_reader: bool,
}

impl Plan {
    /// A plan, or `None` if the table cannot be decoded. `reader` is the reading client if it
    /// still has its own masked vector; only the paper's method makes use of that.
    pub fn new(
        scheme: &Scheme,
        field: Field,
        table: &Table,
        downlink: Downlink,
        reader: Option<ClientId>,
    ) -> Option<Self> {
        let (queries, omits_reader) = match downlink {
            Downlink::Merged => (merged::plan(scheme, field, table)?, false),
            Downlink::Paper => paper::plan(scheme, field, table, reader)?,
        };
        Some(Self { queries, omits_reader })
    }

    /// What the reader receives, in vectors.
    pub fn load(&self, scheme: &Scheme) -> f64 {
        self.queries.len() as f64 / scheme.pieces() as f64
    }

    /// The servers that are asked anything.
    pub fn servers(&self) -> Servers {
        self.queries.iter().map(|query| query.server).collect()
    }
}
