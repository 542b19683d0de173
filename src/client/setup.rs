//! Everything that follows from a round's spec, and the spec that follows from a client's input.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::{Uuid, uuid};

use super::error::{Error, SetupError};
use super::options::Options;
use crate::api::{RangeLengths, RoundSpec, range_id};
use crate::federation::{Federation, cohort_order};
use crate::privacy::Privacy;
use crate::protocol::field::Field;
use crate::protocol::geometry::{Geometry, MAX_PART_BYTES};
use crate::protocol::index::{ClientId, Index, PerClient};
use crate::protocol::join::{Joined, Terms};
use crate::protocol::keys::PublicKeys;
use crate::protocol::record::Kind;
use crate::protocol::scheme::Scheme;
use crate::protocol::settling::Question;
use crate::protocol::{MAX_COHORT, collusion};
use crate::tensor::{self, Encoding, Layout, Numbers, Operation, Tensors};
use crate::text::printable;

const ROUND_NAMESPACE: Uuid = uuid!("b1f0c3de-6a57-4e0b-9d3c-5e11a5c0de01");

/// The id of the name `name`, which in protocol 1 is also that of its round.
pub fn round_id(federation: &Federation, name: &str) -> Result<Uuid, SetupError> {
    if !(1..=1024).contains(&name.len()) {
        return Err(SetupError::RoundName);
    }
    Ok(Uuid::new_v5(&ROUND_NAMESPACE, format!("{}/{name}", federation.id).as_bytes()))
}

pub struct Setup {
    pub id: Uuid,
    /// The id of its name.
    pub name: Uuid,
    pub spec: RoundSpec,
    pub scheme: Scheme,
    pub terms: Terms,
    /// This client's position in the cohort.
    pub own: ClientId,
    pub keys: PerClient<PublicKeys>,
    pub layout: Layout,
    pub encoding: Encoding,
    pub geometry: Geometry,
    role: Role,
}

enum Role {
    /// With the cuts of its range round, if it has one.
    Main { range: Option<Geometry> },
    /// With the id and spec of its main round.
    Range { main: Box<(Uuid, RoundSpec)> },
}

/// Which of a call's two rounds a vector is cut for.
#[derive(Clone, Copy)]
enum Vector {
    Main,
    Range,
}

/// The part of a spec that servers do not interpret.
#[derive(Serialize, Deserialize)]
struct Details {
    protocol: u32,
    federation_file: String,
    operation: Operation,
    /// Limits are strings so that the canonical form does not depend on how floats are printed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    bound: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    max_weight: Option<String>,
    /// Only where it alone rules out the range round.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    clip: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    dequantise: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    dp_clip: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    dp_noise: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    step_exponent: Option<i32>,
    block_length: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    range_block_length: Option<usize>,
    tensors: Layout,
}

impl Setup {
    /// The round that `input` and `options` describe.
    pub fn propose(
        federation: &Federation,
        client: &str,
        round: &str,
        operation: Operation,
        input: &Tensors,
        options: &Options,
    ) -> Result<Self, Error> {
        let name = round_id(federation, round)?;
        let layout = tensor::layout_of(input);
        let cut = |_, field, values| {
            Some(Geometry::choose(field, federation.scheme.pieces(), values, options.sizes))
        };
        Self::build(federation, client, name, operation, layout, options, cut)
    }

    /// The round that a server's spec describes, if this client could have proposed it.
    pub fn adopt(
        federation: &Federation,
        client: &str,
        name: Uuid,
        spec: &RoundSpec,
    ) -> Option<Self> {
        let details: Details = serde_json::from_value(Value::Object(spec.details.clone())).ok()?;
        let number =
            |text: &Option<String>| text.as_deref().map(str::parse::<f64>).transpose().ok();
        let options = Options::default()
            .field(spec.field)
            .bound(number(&details.bound)?)
            .max_weight(number(&details.max_weight)?)
            .clip(details.clip)
            .dequantise(details.dequantise)
            .dp_clip(number(&details.dp_clip)?)
            .dp_noise(number(&details.dp_noise)?)
            .weight((details.operation == Operation::WeightedMean).then_some(1.0))
            .cohort(spec.clients.clone())
            .min_clients(spec.min_clients.map(|count| count as usize));
        let cut = |vector, field, values| {
            let (block, part) = match vector {
                Vector::Main => (details.block_length, spec.part_length?),
                Vector::Range => (details.range_block_length?, spec.range?.part_length),
            };
            Geometry::from_lengths(field, federation.scheme.pieces(), values, block, part as usize)
        };
        let setup = Self::build(
            federation,
            client,
            name,
            details.operation,
            details.tensors,
            &options,
            cut,
        );
        setup.ok().filter(|setup| setup.spec == *spec)
    }

    pub fn position(&self, client: &str) -> Option<ClientId> {
        self.spec.position(client)
    }

    /// The round that measures this one's ranges, if it needs one.
    pub fn range_round(&self) -> Option<Self> {
        let Role::Main { range } = self.role else { return None };
        let (id, spec) = (range_id(self.id), self.spec.range_round(&self.terms.context)?);
        Some(Self {
            id,
            terms: Terms { context: spec.context(id), ..self.terms },
            spec,
            keys: self.keys.clone(),
            layout: Layout::new(),
            encoding: self.encoding.clone(),
            geometry: range?,
            role: Role::Range { main: Box::new((self.id, self.spec.clone())) },
            ..*self
        })
    }

    /// Whether a member could solve this round's sum for others' floats, which dequantising prevents.
    pub fn lacks_dequantising(&self) -> bool {
        let numbers = self.encoding.numbers;
        numbers.operation == Operation::WeightedMean
            && !numbers.dequantise
            && self.layout.values().any(|form| form.dtype.is_float())
    }

    pub fn is_range_round(&self) -> bool {
        matches!(self.role, Role::Range { .. })
    }

    /// What to send to a server that lacks this round. A range round comes with its main round.
    pub fn creation(&self) -> (Uuid, &RoundSpec) {
        match &self.role {
            Role::Main { .. } => (self.id, &self.spec),
            Role::Range { main } => (main.0, &main.1),
        }
    }

    /// Whether this client fetches only its own part of such a record.
    pub fn is_excerpted(&self, kind: Kind) -> bool {
        kind == Kind::Join && self.spec.protocol.has_excerpts()
    }

    pub fn who_uploaded(&self, joined: &Joined) -> Question {
        let question = Question::who_uploaded(&self.terms, joined);
        if self.is_range_round() { question.naming_joins() } else { question }
    }

    pub fn names<'a>(&self, clients: impl IntoIterator<Item = &'a ClientId>) -> Vec<String> {
        clients.into_iter().map(|client| self.spec.clients[client.position()].clone()).collect()
    }

    fn build(
        federation: &Federation,
        client: &str,
        name: Uuid,
        operation: Operation,
        layout: Layout,
        options: &Options,
        cut: impl Fn(Vector, Field, usize) -> Option<Geometry>,
    ) -> Result<Self, Error> {
        let (clients, keys) = cohort(federation, options)?;
        let own = (clients.iter().position(|member| member == client).map(ClientId::at))
            .ok_or_else(|| SetupError::OutsideCohort { name: client.to_owned() })?;
        let (cohort, lowest) = (clients.len(), federation.min_clients);
        let min_clients = options.min_clients.unwrap_or(cohort);
        if !(lowest..=cohort).contains(&min_clients) {
            return Err(SetupError::MinClients { asked: min_clients, lowest, cohort }.into());
        }
        if let Some(declared) = federation.colluding_clients
            && collusion::most_colluders(cohort, min_clients) < Some(declared)
        {
            let least = collusion::least_min_clients(cohort, declared);
            return Err(
                SetupError::ColludingClients { declared, min_clients, cohort, least }.into()
            );
        }
        let values = (tensor::count_values(&layout).filter(|&values| (values as u64) < 1 << 40))
            .ok_or(SetupError::ForeignRound)?;
        let (protocol, Options { field, bound, max_weight, clip, .. }) =
            (federation.protocol, options.clone());
        let (privacy, colluders) = (options.privacy(protocol)?, federation.colluding_clients);
        let calibrate = |p: Privacy| p.calibrate(field, values, (cohort, min_clients), colluders);
        let calibration = privacy.map(calibrate).transpose()?;
        if options.dequantise && !protocol.can_dequantise() {
            return Err(SetupError::DequantiseInFormat1.into());
        }
        let dequantise =
            operation == Operation::WeightedMean && (options.dequantise || federation.dequantise);
        let numbers = Numbers {
            protocol,
            operation,
            field,
            bound,
            max_weight,
            clip,
            dequantise,
            cohort,
            calibration,
        };
        let encoding = Encoding::new(numbers, &layout)?;
        let cut =
            |vector, values| cut(vector, encoding.field, values).ok_or(SetupError::ForeignRound);
        let geometry = cut(Vector::Main, encoding.symbols)?;
        let range =
            encoding.range_symbols().map(|values| cut(Vector::Range, values)).transpose()?;
        let details = Details {
            protocol: federation.format(),
            federation_file: federation.fingerprint(),
            operation,
            bound: bound.map(|bound| bound.to_string()),
            max_weight: max_weight.map(|weight| weight.to_string()),
            clip: clip && bound.is_none() && protocol.has_wide_values(),
            dequantise,
            dp_clip: privacy.map(|privacy| privacy.clip.to_string()),
            dp_noise: privacy.map(|privacy| privacy.noise.to_string()),
            step_exponent: encoding.step_exponent(),
            block_length: geometry.block_length,
            range_block_length: range.map(|range| range.block_length),
            tensors: layout,
        };
        let Value::Object(fields) = serde_json::json!(details) else {
            unreachable!("Details is a struct")
        };
        let spec = RoundSpec {
            protocol,
            name: protocol.has_declarations().then_some(name),
            field: encoding.field,
            clients,
            shard_length: geometry.shard_length() as u64,
            part_length: Some(geometry.part_length() as u32),
            min_clients: Some(min_clients as u32),
            range: range.map(|range| RangeLengths {
                shard_length: range.shard_length() as u64,
                part_length: range.part_length() as u32,
            }),
            details: fields,
        };
        if spec.canonical().len() > MAX_PART_BYTES {
            return Err(SetupError::SpecTooLarge.into());
        }
        let id = spec.id().unwrap_or(name);
        let terms = Terms { context: spec.context(id), cohort, min_clients, colluders };
        let (scheme, layout, role) = (federation.scheme, details.tensors, Role::Main { range });
        Ok(Self { id, name, spec, scheme, terms, own, keys, layout, encoding, geometry, role })
    }
}

fn cohort(
    federation: &Federation,
    options: &Options,
) -> Result<(Vec<String>, PerClient<PublicKeys>), SetupError> {
    let mut names =
        options.cohort.clone().unwrap_or_else(|| federation.clients.keys().cloned().collect());
    names.sort_by(|a, b| cohort_order(a, b));
    names.dedup();
    if names.len() > MAX_COHORT {
        return Err(SetupError::CohortTooLarge { size: names.len() });
    }
    let keys = |name: &String| {
        let keys = federation.clients.get(name).cloned();
        keys.ok_or_else(|| SetupError::UnknownClient { name: printable(name, 70) })
    };
    let keys = names.iter().map(keys).collect::<Result<_, _>>()?;
    Ok((names, keys))
}
