//! Everything that follows from a round's spec, and the spec that follows from a client's input.

use std::collections::BTreeMap;
use std::ops::Deref;

use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};
use uuid::Uuid;

use super::canonical::{CanonicalObject, Members};
use super::details::{Details, LabelHashes};
use super::federation::{SharedSettings, cohort_order};
use super::options::SpecOptions;
use super::spec::{RangeLengths, RoundSpec, range_id};
use super::spec_error::SpecError;
use super::templates;
use crate::crypto::keys::PublicKeys;
use crate::numbers::encoding::{Encoding, Numbers};
use crate::numbers::error::InputError;
use crate::numbers::norm::NormLimit;
use crate::numbers::privacy::calibration::Privacy;
use crate::numbers::scale::Operation;
use crate::numbers::start::Start;
use crate::numbers::tensor::{self, Form, Layout};
use crate::params::field::Field;
use crate::params::geometry::Geometry;
use crate::params::index::{ClientId, Index, PerClient};
use crate::params::scheme::Scheme;
use crate::params::terms::{MAX_COHORT, RoundKind, Terms};
use crate::text::printable;

/// One round as one client sees it. It is only ever made from the client's own federation file, and
/// cannot be changed afterwards:
///
/// ```compile_fail,E0594
/// # use veilsum_protocol::{messages::setup::Setup, params::terms::Terms};
/// fn weaken(setup: &mut Setup, weaker: Terms) {
///     setup.terms = weaker;
/// }
/// ```
pub struct Setup(Parameters);

/// What a [`Setup`] holds.
pub struct Parameters {
    /// The round's id.
    pub id: Uuid,
    /// The id of its name.
    pub name: Uuid,
    /// The name itself, if servers are to be told it. That is so only where there is an observer.
    pub clear_name: Option<String>,
    /// What its clients have agreed on.
    pub spec: RoundSpec,
    /// The federation's scheme.
    pub scheme: Scheme,
    /// Its context, threshold and collusion bound.
    pub terms: Terms,
    /// This client's position in the cohort.
    pub own: ClientId,
    /// The cohort's public keys.
    pub keys: PerClient<PublicKeys>,
    /// The tensors' names, dtypes and shapes.
    pub layout: Layout,
    /// How those tensors become symbols.
    pub encoding: Encoding,
    /// How the symbols are cut into blocks and parts.
    pub geometry: Geometry,
    other: OtherRound,
}

/// What a round knows of the other round of its call.
enum OtherRound {
    /// A main round knows the geometry of its range round, if it has one.
    Range(Option<Geometry>),
    /// A range round knows the id and the spec of its main round.
    Main(Box<(Uuid, RoundSpec)>),
}

impl Deref for Setup {
    type Target = Parameters;

    fn deref(&self) -> &Parameters {
        &self.0
    }
}

impl Setup {
    /// The round that `client` proposes under the name `round`, for its `input` and `options`.
    pub fn propose(
        federation: &SharedSettings,
        client: &str,
        round: &str,
        operation: Operation,
        input: &BTreeMap<String, impl AsRef<Form>>,
        options: &SpecOptions,
    ) -> Result<Self, SpecError> {
        let name = federation.name_id(round).ok_or(SpecError::RoundName)?;
        if let Some(option) = options.beyond_format_1()
            && !federation.protocol.can_check_members()
        {
            return Err(SpecError::NeedsFormat2 { option });
        }
        let content = (tensor::layout_of(input), LabelHashes::of(options, name));
        let cut = |_, field, values| {
            Some(Geometry::choose(field, federation.scheme.pieces(), values, options.sizes))
        };
        let Self(built) = Self::build(federation, client, name, operation, content, options, cut)?;
        let clear_name = (!federation.observers.is_empty()).then(|| round.to_owned());
        Ok(Self(Parameters { clear_name, ..built }))
    }

    /// The round that a server's spec describes, if this client could have proposed it. The
    /// starting model and the labels that the reader has `given` must be the round's.
    pub fn adopt(
        federation: &SharedSettings,
        client: &str,
        name: Uuid,
        spec: &RoundSpec,
        given: &SpecOptions,
    ) -> Result<Self, SpecError> {
        let details: Details =
            serde_json::from_str(spec.details.as_str()).map_err(|_| SpecError::Unusable)?;
        let labels = LabelHashes { same: details.same, same_files: details.same_files };
        labels.include(&LabelHashes::of(given, name)).map_err(SpecError::Input)?;
        let other_start = || SpecError::Input(InputError::NotTheRounds { what: "since".into() });
        match (&details.since, &given.since) {
            (Some(_), None) => return Err(SpecError::Input(InputError::StartMissing)),
            (None, Some(_)) => return Err(other_start()),
            _ => {}
        }
        let number = |text: &Option<String>| {
            text.as_deref().map(str::parse::<f64>).transpose().map_err(|_| SpecError::Unusable)
        };
        let options = SpecOptions {
            weight: (details.operation == Operation::WeightedMean).then_some(1.0),
            field: Some(spec.field),
            bound: number(&details.bound)?,
            max_weight: number(&details.max_weight)?,
            clip: details.clip,
            dequantise: details.dequantise,
            bits: details.bits,
            dp_clip: number(&details.dp_clip)?,
            dp_noise: number(&details.dp_noise)?,
            max_norm: number(&details.max_norm)?,
            since: given.since.clone(),
            cohort: Some(spec.clients.clone()),
            min_clients: spec.min_clients.map(|count| count as usize),
            ..SpecOptions::default()
        };
        let cut = |kind, field, values| {
            let (block, part) = match kind {
                RoundKind::Main => (details.block_length, spec.part_length?),
                RoundKind::Range => (details.range_block_length?, spec.range?.part_length),
            };
            Geometry::from_lengths(field, federation.scheme.pieces(), values, block, part as usize)
        };
        let layout = details.templates.as_ref().map_or(Some(details.tensors), templates::expand);
        let content = (layout.ok_or(SpecError::Unusable)?, labels);
        let has_other_start = |own: &RoundSpec| {
            let own = Members::of(own.details.as_str()).and_then(|own| own.get("since"));
            own != details.since.as_deref().map(RawValue::get)
        };
        match Self::build(federation, client, name, details.operation, content, &options, cut) {
            Ok(setup) if setup.spec == *spec => Ok(setup),
            Ok(setup) if has_other_start(&setup.spec) => Err(other_start()),
            Err(SpecError::Input(
                cause @ (InputError::StartLacks { .. }
                | InputError::StartUnlike { .. }
                | InputError::StartNotFinite { .. }
                | InputError::Changed { .. }
                | InputError::Unreadable { .. }),
            )) => Err(SpecError::Input(cause)),
            _ => Err(SpecError::Unusable),
        }
    }

    /// The position of `client` in the cohort.
    pub fn position(&self, client: &str) -> Option<ClientId> {
        self.spec.position(client)
    }

    /// The round that measures this one's ranges, if it needs one.
    pub fn range_round(&self) -> Option<Self> {
        let OtherRound::Range(range) = self.other else { return None };
        let (id, spec) = (range_id(self.id), self.spec.range_round(self.terms.context())?);
        Some(Self(Parameters {
            id,
            terms: self.terms.for_range_round(spec.context(id)),
            spec,
            clear_name: self.clear_name.clone(),
            keys: self.keys.clone(),
            layout: Layout::new(),
            encoding: self.encoding.clone(),
            geometry: range?,
            other: OtherRound::Main(Box::new((self.id, self.spec.clone()))),
            ..self.0
        }))
    }

    /// Whether a member could solve this round's sum for others' floats, which dequantising
    /// prevents.
    pub fn lacks_dequantising(&self) -> bool {
        let numbers = self.encoding.numbers;
        numbers.operation == Operation::WeightedMean
            && !numbers.dequantise
            && self.layout.values().any(|form| form.dtype.is_float())
    }

    /// Whether this round sums block maxima and not inputs.
    pub fn is_range_round(&self) -> bool {
        self.terms.kind() == RoundKind::Range
    }

    /// What to send to a server that lacks this round. A range round comes with its main round.
    pub fn creation(&self) -> (Uuid, &RoundSpec) {
        match &self.other {
            OtherRound::Range(_) => (self.id, &self.spec),
            OtherRound::Main(main) => (main.0, &main.1),
        }
    }

    /// The names of `clients`.
    pub fn names<'a>(&self, clients: impl IntoIterator<Item = &'a ClientId>) -> Vec<String> {
        clients.into_iter().map(|client| self.spec.clients[client.position()].clone()).collect()
    }

    fn build(
        federation: &SharedSettings,
        client: &str,
        name: Uuid,
        operation: Operation,
        (layout, labels): (Layout, LabelHashes),
        options: &SpecOptions,
        cut: impl Fn(RoundKind, Field, usize) -> Option<Geometry>,
    ) -> Result<Self, SpecError> {
        let (clients, keys) = cohort(federation, options)?;
        let own = (clients.iter().position(|member| member == client).map(ClientId::at))
            .ok_or_else(|| SpecError::OutsideCohort { name: client.to_owned() })?;
        let (cohort, lowest) = (clients.len(), federation.min_clients);
        let min_clients = options.min_clients.unwrap_or(cohort);
        if !(lowest..=cohort).contains(&min_clients) {
            return Err(SpecError::MinClients { asked: min_clients, lowest, cohort });
        }
        let colluders = federation.colluding_clients;
        Terms::check(cohort, min_clients, colluders).map_err(SpecError::Terms)?;
        let values = (tensor::count_values(&layout).filter(|&values| (values as u64) < 1 << 40))
            .ok_or(SpecError::Unusable)?;
        let (protocol, &SpecOptions { field, bound, max_weight, .. }) =
            (federation.protocol, options);
        let is_paired = options.is_paired().map_err(SpecError::Input)?;
        let field = if is_paired { Some(Field::M31) } else { field };
        // With a limit on the norm, clipping scales the whole update and does nothing else.
        let max_norm = options.max_norm.map(|most| NormLimit { most, clips: options.clip });
        let clip = options.clip && max_norm.is_none();
        let privacy = options.privacy(protocol).map_err(SpecError::Privacy)?;
        let calibrate = |p: Privacy| p.calibrate(field, values, (cohort, min_clients), colluders);
        let calibration = privacy.map(calibrate).transpose().map_err(SpecError::Privacy)?;
        if options.dequantise && !protocol.can_dequantise() {
            return Err(SpecError::DequantiseInFormat1);
        }
        let implies_it = options.since.is_some() || max_norm.is_some() || is_paired;
        let dequantise = operation == Operation::WeightedMean
            && (options.dequantise || federation.dequantise || implies_it);
        let numbers = Numbers {
            protocol,
            operation,
            field,
            bound,
            max_weight,
            clip,
            dequantise,
            is_paired,
            max_norm,
            cohort,
            calibration,
        };
        let start = options.since.as_ref().map(|since| Start::new(since, &layout, name));
        let start = start.transpose().map_err(SpecError::Input)?;
        let since =
            start.as_ref().map(|start| start.public_hash().map_or(true.into(), Value::from));
        let encoding = Encoding::since(numbers, &layout, start).map_err(SpecError::Input)?;
        let cut = |kind, values| cut(kind, encoding.field, values).ok_or(SpecError::Unusable);
        let geometry = cut(RoundKind::Main, encoding.symbols)?;
        let range =
            encoding.range_symbols().map(|values| cut(RoundKind::Range, values)).transpose()?;
        let details = Details {
            protocol: protocol.number(),
            federation_file: federation.fingerprint(),
            operation,
            bound: bound.map(|bound| bound.to_string()),
            max_weight: max_weight.map(|weight| weight.to_string()),
            clip: clip && bound.is_none() && protocol.has_limbs(),
            dequantise,
            bits: options.bits,
            dp_clip: privacy.map(|privacy| privacy.clip.to_string()),
            dp_noise: privacy.map(|privacy| privacy.noise.to_string()),
            max_norm: max_norm.map(|limit| limit.most.to_string()),
            since: since.map(|since| to_raw_value(&since).expect("it is JSON")),
            same: labels.same,
            same_files: labels.same_files,
            step_exponent: encoding.step_exponent(),
            block_length: geometry.block_length,
            range_block_length: range.map(|range| range.block_length),
            tensors: Layout::new(),
            templates: None,
        };
        let mut spec = RoundSpec {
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
            details: CanonicalObject::default(),
        };
        details.complete(&mut spec, &layout)?;
        let id = spec.id().unwrap_or(name);
        let terms = Terms::new(spec.context(id), cohort, min_clients, colluders)
            .map_err(SpecError::Terms)?;
        let (scheme, other) = (federation.scheme, OtherRound::Range(range));
        let parameters = Parameters {
            id,
            name,
            clear_name: None,
            spec,
            scheme,
            terms,
            own,
            keys,
            layout,
            encoding,
            geometry,
            other,
        };
        Ok(Self(parameters))
    }
}

fn cohort(
    federation: &SharedSettings,
    options: &SpecOptions,
) -> Result<(Vec<String>, PerClient<PublicKeys>), SpecError> {
    let mut names =
        options.cohort.clone().unwrap_or_else(|| federation.roster.keys().cloned().collect());
    names.sort_by(|a, b| cohort_order(a, b));
    names.dedup();
    if names.len() > MAX_COHORT {
        return Err(SpecError::CohortTooLarge { size: names.len() });
    }
    let keys = |name: &String| {
        let keys = federation.roster.get(name).cloned();
        keys.ok_or_else(|| SpecError::UnknownClient { name: printable(name, 70) })
    };
    let keys = names.iter().map(keys).collect::<Result<_, _>>()?;
    Ok((names, keys))
}
