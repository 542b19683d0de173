//! What each client puts in. Every run of a client has another input, and a result shows which.

use super::scenario::Scenario;
use crate::protocol::index::{ClientId, Index};
use crate::tensor::Operation;
use crate::{DType, Options, Tensor, Tensors};

/// Which run of a client an input belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Life {
    First,
    Restarted,
    /// In the round before.
    Earlier,
}

impl Life {
    pub const ALL: [Self; 3] = [Self::First, Self::Restarted, Self::Earlier];
}

impl Scenario {
    /// The options of a client that agrees with the others.
    pub fn options(&self) -> Options {
        let options = Options::default().field(self.field).bound(1000.0).timeout(self.timeout);
        let options =
            options.min_clients(self.min_clients).max_weight(self.is_mean().then_some(9.0));
        Options { sizes: self.sizes, ..options }
    }

    pub fn weight(&self, client: ClientId) -> Option<f64> {
        self.is_mean().then_some(1.0 + client.position() as f64 / 3.0)
    }

    /// A slot of its own for each client, so that a double count or a wrong set or life shows.
    pub fn values(&self, client: ClientId, life: Life) -> Vec<f64> {
        let (client, life) = (client.position(), life as usize);
        let value = |i: usize| match i < self.cohort() {
            _ if self.is_blank => 0.0,
            true => f64::from(i == client) * [100.0, 300.0, 900.0][life],
            false => ((i * i * (client + 3) + 77 * life) % 1999) as f64 - 999.0,
        };
        (0..self.length).map(|i| value(i) / if self.is_mean() { 7.0 } else { 1.0 }).collect()
    }

    pub fn input(&self, client: ClientId, life: Life) -> Tensors {
        let values = self.values(client, life).into_iter();
        let (dtype, data): (_, Vec<u8>) = match self.is_mean() {
            true => (DType::F64, values.flat_map(f64::to_le_bytes).collect()),
            false => (DType::I64, values.flat_map(|x| (x as i64).to_le_bytes()).collect()),
        };
        [("x".to_owned(), Tensor::new(dtype, vec![self.length], data).unwrap())].into()
    }

    fn is_mean(&self) -> bool {
        self.operation == Operation::WeightedMean
    }
}
