//! The sum of one part over some clients.

use bytes::Bytes;
use veilsum_protocol::params::field::{Field, with_word};
use veilsum_protocol::params::kernels;
use veilsum_protocol::params::pool::Buffer;

use crate::server::store::Result;

/// A running sum of one part over some clients.
pub struct PartSum {
    total: Total,
    /// The clients whose part has not been added yet, sorted.
    missing: Vec<String>,
}

/// The symbols of a [`PartSum`].
pub(super) struct Total {
    field: Field,
    symbols: Buffer,
}

impl PartSum {
    /// Starts a sum over `clients` of a part that has `length` symbols.
    pub fn new(field: Field, length: usize, clients: &[String]) -> Self {
        let (bytes, mut missing) = (length * field.symbol_bytes(), clients.to_vec());
        missing.sort_unstable();
        Self { total: Total { field, symbols: Buffer::zeroed(bytes) }, missing }
    }

    pub fn missing(&self) -> &[String] {
        &self.missing
    }

    /// Adds a client's part. Returns false if it was not asked for or has the wrong length.
    pub fn add(&mut self, client: &str, data: &[u8]) -> bool {
        let found = self.missing.binary_search_by(|name| name.as_str().cmp(client));
        let Some(index) = found.ok().filter(|_| data.len() == self.total.bytes()) else {
            return false;
        };
        self.missing.remove(index);
        self.total.add(0, data);
        true
    }

    /// Makes the whole of a sum to which nothing has been added yet. `add_part` adds a client's
    /// part, or returns false if there is none. If it fails, the sum is empty again, since a part's
    /// checksum is known only after its chunks have been added.
    pub(super) fn add_in_chunks(
        &mut self,
        mut add_part: impl FnMut(&str, &mut Total) -> Result<bool>,
    ) -> Result<()> {
        let mut missing = Vec::new();
        for client in &self.missing {
            if !add_part(client, &mut self.total)
                .inspect_err(|_| self.total.symbols.as_mut().fill(0))?
            {
                missing.push(client.clone());
            }
        }
        self.missing = missing;
        Ok(())
    }

    pub fn into_bytes(self) -> Bytes {
        self.total.symbols.into_bytes()
    }
}

impl Total {
    pub fn bytes(&self) -> usize {
        self.symbols.as_ref().len()
    }

    /// Adds the symbols in `chunk` from the byte `at` on, which must be a multiple of 8.
    pub fn add(&mut self, at: usize, chunk: &[u8]) {
        let symbols = &mut self.symbols.as_mut()[at..];
        with_word!(self.field, W => kernels::add::<W>(bytemuck::cast_slice_mut(symbols), chunk));
    }
}
