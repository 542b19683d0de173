//! Everything that follows from a round's spec, and the spec that follows from a client's input.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::{Uuid, uuid};

use super::error::{Error, SetupError};
use super::options::Options;
use crate::api::RoundSpec;
use crate::federation::{Federation, cohort_order};
use crate::protocol::geometry::{Geometry, MAX_PART_BYTES};
use crate::protocol::index::{ClientId, Index, PerClient};
use crate::protocol::join::Terms;
use crate::protocol::keys::PublicKeys;
use crate::protocol::scheme::Scheme;
use crate::protocol::{MAX_COHORT, collusion};
use crate::tensor::{self, Layout, Operation, Scale, Tensors};
use crate::text::printable;

const ROUND_NAMESPACE: Uuid = uuid!("b1f0c3de-6a57-4e0b-9d3c-5e11a5c0de01");

/// The id of the round called `name`.
pub fn round_id(federation: &Federation, name: &str) -> Result<Uuid, SetupError> {
    if !(1..=1024).contains(&name.len()) {
        return Err(SetupError::RoundName);
    }
    Ok(Uuid::new_v5(&ROUND_NAMESPACE, format!("{}/{name}", federation.id).as_bytes()))
}

pub struct Setup {
    pub id: Uuid,
    pub spec: RoundSpec,
    pub scheme: Scheme,
    pub terms: Terms,
    /// This client's position in the cohort.
    pub own: ClientId,
    pub keys: PerClient<PublicKeys>,
    pub layout: Layout,
    pub scale: Scale,
    pub geometry: Geometry,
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
    step_exponent: i32,
    block_length: usize,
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
        let id = round_id(federation, round)?;
        let layout = tensor::layout_of(input);
        let cut = |values| {
            Some(Geometry::choose(options.field, federation.scheme.pieces(), values, options.sizes))
        };
        Self::build(federation, client, id, operation, layout, options, cut)
    }

    /// The round that a server's spec describes, if this client could have proposed it.
    pub fn adopt(
        federation: &Federation,
        client: &str,
        id: Uuid,
        spec: &RoundSpec,
    ) -> Option<Self> {
        let details: Details = serde_json::from_value(Value::Object(spec.details.clone())).ok()?;
        let number =
            |text: &Option<String>| text.as_deref().map(str::parse::<f64>).transpose().ok();
        let options = Options::default()
            .field(spec.field)
            .bound(number(&details.bound)?)
            .max_weight(number(&details.max_weight)?)
            .cohort(spec.clients.clone())
            .min_clients(spec.min_clients.map(|count| count as usize));
        let (pieces, part_length) = (federation.scheme.pieces(), spec.part_length? as usize);
        let cut = |values| {
            Geometry::from_lengths(spec.field, pieces, values, details.block_length, part_length)
        };
        let setup =
            Self::build(federation, client, id, details.operation, details.tensors, &options, cut);
        setup.ok().filter(|setup| setup.spec == *spec)
    }

    pub fn position(&self, client: &str) -> Option<ClientId> {
        self.spec
            .clients
            .binary_search_by(|member| cohort_order(member, client))
            .ok()
            .map(ClientId::at)
    }

    /// The steps that values are rounded to, as the view covers them.
    pub fn steps(&self) -> [u8; 4] {
        self.scale.floats.exponent.to_be_bytes()
    }

    pub fn names<'a>(&self, clients: impl IntoIterator<Item = &'a ClientId>) -> Vec<String> {
        clients.into_iter().map(|client| self.spec.clients[client.position()].clone()).collect()
    }

    fn build(
        federation: &Federation,
        client: &str,
        id: Uuid,
        operation: Operation,
        layout: Layout,
        options: &Options,
        cut: impl FnOnce(usize) -> Option<Geometry>,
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
        let scale =
            Scale::new(options.field, operation, options.bound, options.max_weight, cohort)?;
        let geometry = (tensor::count_values(&layout).filter(|&values| (values as u64) < 1 << 40))
            .and_then(|values| cut(scale.header_length() + values))
            .ok_or(SetupError::ForeignRound)?;
        let details = Details {
            protocol: federation.format(),
            federation_file: federation.fingerprint(),
            operation,
            bound: scale.bound.map(|bound| bound.to_string()),
            max_weight: scale.max_weight.map(|weight| weight.to_string()),
            step_exponent: scale.floats.exponent,
            block_length: geometry.block_length,
            tensors: layout,
        };
        let Value::Object(fields) = serde_json::json!(details) else {
            unreachable!("Details is a struct")
        };
        let spec = RoundSpec {
            protocol: federation.protocol,
            field: options.field,
            clients,
            shard_length: geometry.shard_length() as u64,
            part_length: Some(geometry.part_length() as u32),
            min_clients: Some(min_clients as u32),
            details: fields,
        };
        if spec.canonical().len() > MAX_PART_BYTES {
            return Err(SetupError::SpecTooLarge.into());
        }
        let terms = Terms { context: spec.context(id), cohort, min_clients };
        let (scheme, layout) = (federation.scheme, details.tensors);
        Ok(Self { id, spec, scheme, terms, own, keys, layout, scale, geometry })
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
