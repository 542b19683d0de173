//! Building a main round's result, in memory or in a spool.

use std::sync::Arc;

use veilsum_protocol::numbers::assemble::{Assembled, Assembler};

use super::download::Sink;
use crate::client::error::Error;
use crate::tensor::Spool;

pub struct Assembly {
    assembler: Assembler,
    spool: Option<Arc<Spool>>,
}

impl Assembly {
    pub fn new(assembler: Assembler, spool: Option<Arc<Spool>>) -> Result<Self, Error> {
        let mut assembly = Self { assembler, spool };
        assembly.drain().map(|()| assembly)
    }

    pub fn finish(self) -> Result<Assembled, Error> {
        self.spool.iter().try_for_each(|spool| spool.flush())?;
        Ok(self.assembler.finish())
    }

    fn drain(&mut self) -> Result<(), Error> {
        let Some(spool) = &self.spool else { return Ok(()) };
        Ok(self.assembler.drain(|name, form, data| spool.append(name, form, data))?)
    }
}

impl Sink for Assembly {
    fn take(&mut self, values: &[i64]) -> Result<(), Error> {
        self.assembler.push(values)?;
        self.drain()
    }
}
