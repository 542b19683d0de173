//! A client's file, split into what is sent and what is put back around the result.

use std::path::Path;

use super::Failure;
use crate::Tensors;
use crate::tensor::{Checkpoint, excluded};

#[derive(clap::Args)]
pub struct Exclusions {
    /// Keep the tensors that match out of the round, and copy them to the result, as in '*.bn?.*'. Repeat it for more
    #[arg(long, value_name = "PATTERN")]
    pub exclude: Vec<String>,
}

impl Exclusions {
    /// The tensors of `path` that are to be sent, and the rest of it.
    pub fn read(&self, path: &Path) -> Result<(Tensors, Checkpoint), Failure> {
        let mut rest = Checkpoint::read(path)?;
        let kept = excluded(&Vec::from_iter(rest.names().cloned()), &self.exclude)?;
        Ok((rest.take(path, |name| !kept.contains(name))?, rest))
    }
}
