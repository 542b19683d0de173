//! What each client puts in. Every run of a client has another input, and a result shows which.

use veilsum_protocol::messages::options::SpecOptions;
use veilsum_protocol::numbers::scale::Operation;
use veilsum_protocol::params::geometry::Sizes;
use veilsum_protocol::params::index::{ClientId, Index};

use super::scenario::Scenario;
use crate::{DType, Options, Tensor, Tensors};

/// The length of an input whose ranges are measured.
const MEASURED: usize = 16_500;
/// With differential privacy: a norm that about half of the inputs exceed.
const CLIP: f64 = 4500.0;
/// And noise so slight that a result still shows whose inputs are in it.
const NOISE: f64 = 2e-4;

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
        let options = Options::default().field(self.field).timeout(self.timeout);
        let options = match self.is_private {
            true => options.dp_clip(CLIP).dp_noise(NOISE),
            false => options.bound((!self.is_measured()).then_some(1000.0)),
        };
        let options =
            options.min_clients(self.min_clients).max_weight(self.is_mean().then_some(9.0));
        let options =
            options.dequantise(self.protocol.can_dequantise() && self.seed.is_multiple_of(2));
        Options { spec: SpecOptions { sizes: self.sizes, ..options.spec }, ..options }
    }

    /// Those of a client that does not.
    pub fn spoil(&self, options: Options) -> Options {
        if self.is_private { options.dp_noise(NOISE / 2.0) } else { options.bound(2000.0) }
    }

    /// The same with differential privacy, and values enough to measure the noise.
    pub fn private(self) -> Self {
        let sizes = Sizes { block_length: 14, part_bytes: 224 };
        Self { is_private: true, operation: Operation::Sum, length: 64, sizes, ..self }
    }

    /// The least standard deviation that a sum's noise may have, over `contributors` inputs.
    pub fn least_noise(&self, contributors: usize) -> Option<f64> {
        let sure = self.min_clients - self.colluders.unwrap_or(1).max(1);
        self.is_private.then(|| CLIP * NOISE * (contributors as f64 / sure as f64).sqrt())
    }

    /// What clipping multiplies an input by.
    pub fn shrinkage(&self, client: ClientId, life: Life) -> f64 {
        let norm = || self.values(client, life).into_iter().fold(0.0, f64::hypot);
        if self.is_private { (CLIP / norm()).min(1.0) } else { 1.0 }
    }

    /// The same with floats enough for a range round, in two or more parts.
    pub fn measured(self) -> Self {
        let part_bytes = self.field.symbol_bytes() * 2048 * 4 / self.scheme.pieces();
        Self { length: MEASURED, sizes: Sizes { block_length: 2048, part_bytes }, ..self }
    }

    pub fn is_measured(&self) -> bool {
        self.length == MEASURED
    }

    pub fn weight(&self, client: ClientId) -> Option<f64> {
        self.is_mean().then_some(1.0 + client.position() as f64 / 3.0)
    }

    pub fn values(&self, client: ClientId, life: Life) -> Vec<f64> {
        (0..self.length).map(|index| self.value(client, life, index)).collect()
    }

    /// A slot of its own for each client, so that a double count or a wrong set or life shows.
    pub fn value(&self, client: ClientId, life: Life, i: usize) -> f64 {
        let (client, life, cohort) = (client.position(), life as usize, self.cohort());
        let value = match i < cohort {
            _ if self.is_blank => 0.0,
            true => f64::from(i == client) * [100.0, 300.0, 900.0][life],
            false => ((i * i * (client + 3) + 77 * life) % 1999) as f64 - 999.0,
        };
        // One client and life is loud in each later run, and would wrap at the others' steps.
        let is_quiet = self.is_measured() && i >= 1024 && (i / 1024 + life) % cohort != client;
        value / if is_quiet { 4096.0 } else { 1.0 } / if self.is_mean() { 7.0 } else { 1.0 }
    }

    pub fn input(&self, client: ClientId, life: Life) -> Tensors {
        let values = self.values(client, life).into_iter();
        let (dtype, data): (_, Vec<u8>) =
            match self.is_mean() || self.is_measured() || self.is_private {
                true => (DType::F64, values.flat_map(f64::to_le_bytes).collect()),
                false => (DType::I16, values.flat_map(|x| (x as i16).to_le_bytes()).collect()),
            };
        [("x".to_owned(), Tensor::new(dtype, vec![self.length], data).unwrap())].into()
    }

    fn is_mean(&self) -> bool {
        self.operation == Operation::WeightedMean
    }
}
