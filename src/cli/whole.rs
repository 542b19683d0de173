//! A round's result, put back among the rest of the client's file.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use veilsum_protocol::numbers::lazy::lazy;

use super::{Failure, interrupt, table};
use crate::Outcome;
use crate::tensor::table::{Role, Table};
use crate::tensor::{Checkpoint, Spool, write_json};
use crate::text::{list, printable};

pub enum Whole {
    Tensors(Box<Checkpoint>),
    Table(Table),
}

impl Whole {
    /// Takes the result from `spool`, or else from `outcome`. A table's labels are verified here,
    /// so nothing can be written or printed before that.
    pub fn new(
        (rest, table): (&Checkpoint, Option<&Table>),
        outcome: &mut Outcome,
        spool: Option<Arc<Spool>>,
    ) -> Result<Self, Failure> {
        if let Some(table) = table {
            return table::result(table, outcome).map(Self::Table);
        }
        let value = lazy(std::mem::take(&mut outcome.value));
        let whole = spool.map_or_else(|| rest.with(&value), |spool| rest.with_spooled(spool));
        Ok(Self::Tensors(whole.into()))
    }

    pub fn write(&self, path: &Path) -> Result<(), Failure> {
        Ok(interrupt::deferred(|| match self {
            Self::Tensors(whole) => whole.write(path),
            Self::Table(table) => table.write(path),
        })?)
    }

    /// Prints a table as CSV, and tensors as JSON.
    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        match self {
            Self::Tensors(whole) => write_json(out, whole),
            Self::Table(table) => table.print(out),
        }
    }

    /// A table's columns of numbers. Nothing else shows that a column of codes is among them.
    pub fn added_columns(&self) -> Option<String> {
        let Self::Table(table) = self else { return None };
        let names = table.with_role(Role::Added).map(|column| printable(&column.name, 80));
        Some(list(&Vec::from_iter(names)))
    }

    /// Its tensors or columns by name.
    pub fn to_checkpoint(&self) -> Checkpoint {
        match self {
            Self::Tensors(whole) => (**whole).clone(),
            Self::Table(table) => table.checkpoint(),
        }
    }
}
