//! Building a main round's result, in memory or in a spool.

use std::sync::Arc;

use veilsum_protocol::numbers::assemble::{Assembled, Assembler};
use veilsum_protocol::numbers::hashes::SumHasher;

use super::download::Sink;
use crate::client::error::Error;
use crate::tensor::Spool;

pub struct Assembly {
    assembler: Assembler,
    spool: Option<Arc<Spool>>,
    /// Hashes the sum for the history, if the client keeps one.
    hasher: Option<SumHasher>,
}

impl Assembly {
    pub fn new(
        assembler: Assembler,
        spool: Option<Arc<Spool>>,
        hasher: Option<SumHasher>,
    ) -> Result<Self, Error> {
        let mut assembly = Self { assembler, spool, hasher };
        assembly.drain().map(|()| assembly)
    }

    pub fn finish(self) -> Result<(Assembled, Option<blake3::Hash>), Error> {
        self.spool.iter().try_for_each(|spool| spool.flush())?;
        Ok((self.assembler.finish(), self.hasher.map(SumHasher::finish)))
    }

    fn drain(&mut self) -> Result<(), Error> {
        let Some(spool) = &self.spool else { return Ok(()) };
        Ok(self.assembler.drain(|name, form, data| spool.append(name, form, data))?)
    }
}

impl Sink for Assembly {
    fn take(&mut self, values: &[i64]) -> Result<(), Error> {
        self.hasher.iter_mut().for_each(|hasher| hasher.push(values));
        self.assembler.push(values)?;
        self.drain()
    }
}
