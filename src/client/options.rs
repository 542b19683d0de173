//! What goes into a round beside the tensors, and what comes out.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio_util::sync::CancellationToken;
use veilsum_protocol::coding::plan::Downlink;
use veilsum_protocol::messages::options::SpecOptions;
use veilsum_protocol::messages::same::Label;
use veilsum_protocol::numbers::lazy::{LazyTensors, lazy};
use veilsum_protocol::numbers::tensor::Tensors;
use veilsum_protocol::params::field::Field;

use super::history::Evidence;
use super::timers::{DEFAULT_GRACE, DEFAULT_TIMEOUT};
use super::warnings::Warnings;
use crate::tensor::Spool;

/// A round's settings. All clients must pass the same field, bound, max_weight, dp_clip, dp_noise,
/// dequantise, bits, same, same_file, since, max_norm, cohort and min_clients, and either all or none
/// a weight. In format 2 with no bound and no max_norm, the same goes for clip.
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) spec: SpecOptions,
    /// The patterns and the files whose labels have yet to be put into `spec`.
    pub(crate) same: Vec<String>,
    pub(crate) same_files: Vec<PathBuf>,
    pub(crate) tells_refusal: bool,
    /// Whether a privacy budget lets the round pass without noise.
    pub(crate) holds_no_data: bool,
    pub(crate) grace: Duration,
    pub(crate) timeout: Duration,
    pub(crate) downlink: Downlink,
    pub(crate) progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    pub(crate) warnings: Warnings,
    pub(crate) ending: Option<Arc<dyn Fn() + Send + Sync>>,
    /// What takes the result in place of the outcome's `value`.
    pub(crate) spool: Option<Arc<Spool>>,
    /// What takes the contributors' notices and the hash of the result, for the history.
    pub(crate) evidence: Option<Arc<Evidence>>,
    /// Cancelled if the round moves to another roster. The call then stops, unless it has uploaded.
    pub(crate) superseded: Option<CancellationToken>,
    /// The fingerprints of the rosters that the others may still have to move on from.
    pub(crate) earlier_rosters: Vec<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            spec: SpecOptions::default(),
            same: Vec::new(),
            same_files: Vec::new(),
            tells_refusal: true,
            holds_no_data: false,
            grace: DEFAULT_GRACE,
            timeout: DEFAULT_TIMEOUT,
            downlink: Downlink::default(),
            progress: None,
            warnings: Warnings::default(),
            ending: None,
            spool: None,
            evidence: None,
            superseded: None,
            earlier_rosters: Vec::new(),
        }
    }
}

impl Options {
    /// This client's weight in a mean, such as its number of samples. Servers do not learn it, but
    /// the other clients can work out the weights, though not whose each is. See
    /// [`Self::dequantise`].
    pub fn weight(self, weight: impl Into<Option<f64>>) -> Self {
        Self { spec: SpecOptions { weight: weight.into(), ..self.spec }, ..self }
    }

    /// The field. Left unset, it is [`Field::M31`] in format 2, or [`Field::M61`] for long float64
    /// tensors, with `bound` or `clip`, and in format 1. A dequantised mean also takes `M61` if it
    /// has a float64 tensor and no long float tensor.
    pub fn field(self, field: Field) -> Self {
        Self { spec: SpecOptions { field: Some(field), ..self.spec }, ..self }
    }

    /// The largest |value| of any client. In format 2 it takes the place of the measured ranges.
    pub fn bound(self, bound: impl Into<Option<f64>>) -> Self {
        Self { spec: SpecOptions { bound: bound.into(), ..self.spec }, ..self }
    }

    /// The largest weight of any client.
    pub fn max_weight(self, max_weight: impl Into<Option<f64>>) -> Self {
        Self { spec: SpecOptions { max_weight: max_weight.into(), ..self.spec }, ..self }
    }

    /// Clip values that are out of range instead of refusing them. With [`Self::max_norm`], it
    /// scales a larger update down instead, and does nothing else.
    pub fn clip(self, clip: bool) -> Self {
        Self { spec: SpecOptions { clip, ..self.spec }, ..self }
    }

    /// In a weighted mean, moves each float at random by up to half its last place. Without that, a
    /// member can solve the sum for two others' values. A federation file with `dequantise = true`
    /// does it for every call. It needs format 2, and leaves sums and unweighted means as they are.
    pub fn dequantise(self, dequantise: bool) -> Self {
        Self { spec: SpecOptions { dequantise, ..self.spec }, ..self }
    }

    /// With 16, long float tensors take two bytes a value and not four. That suits bfloat16, and
    /// updates under [`Self::since`]. A weighted mean is then dequantised. It needs format 2.
    pub fn bits(self, bits: impl Into<Option<u32>>) -> Self {
        Self { spec: SpecOptions { bits: bits.into(), ..self.spec }, ..self }
    }

    /// For differential privacy, with [`Self::dp_noise`]: the input is scaled down to this L2 norm.
    /// What is protected is the whole input, so it should be an update and not a model.
    pub fn dp_clip(self, dp_clip: impl Into<Option<f64>>) -> Self {
        Self { spec: SpecOptions { dp_clip: dp_clip.into(), ..self.spec }, ..self }
    }

    /// The noise multiplier: each value of the sum has noise of at least this times `dp_clip`,
    /// whoever drops out and not counting that of `colluding_clients`. [`crate::Budget`] gives ε.
    pub fn dp_noise(self, dp_noise: impl Into<Option<f64>>) -> Self {
        Self { spec: SpecOptions { dp_noise: dp_noise.into(), ..self.spec }, ..self }
    }

    /// Patterns of tensors that are labels, such as class numbers. They are not added, they come
    /// back as they went in, and they must be equal at all clients. Servers see a hash of them.
    pub fn same(mut self, patterns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.same.extend(patterns.into_iter().map(Into::into));
        self
    }

    /// Adds a file that must be equal at all clients, where it is matched by its name. JSON is
    /// compared by value. Servers see a hash of it.
    pub fn same_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.same_files.push(path.into());
        self
    }

    /// For a mean: the model that all clients began from, which must be equal at all of them. Each
    /// client sends its update to that model, and the result is the model plus the mean update.
    pub fn since(self, start: impl Into<Option<Tensors>>) -> Self {
        self.lazy_since(start.into().map(lazy))
    }

    /// The largest L2 norm of a client's floats, less [`Self::since`]. A client over it declines the
    /// round, and every reader refuses a result that shows that some member has broken it.
    pub fn max_norm(self, max_norm: impl Into<Option<f64>>) -> Self {
        Self { spec: SpecOptions { max_norm: max_norm.into(), ..self.spec }, ..self }
    }

    /// The clients of this round; the whole roster by default.
    pub fn cohort(self, cohort: impl Into<Option<Vec<String>>>) -> Self {
        Self { spec: SpecOptions { cohort: cohort.into(), ..self.spec }, ..self }
    }

    /// The fewest contributors the round may finish with; the whole cohort by default.
    pub fn min_clients(self, min_clients: impl Into<Option<usize>>) -> Self {
        Self { spec: SpecOptions { min_clients: min_clients.into(), ..self.spec }, ..self }
    }

    /// How long to wait for the rest once `min_clients` have joined, and again once they have
    /// uploaded; 10 seconds by default.
    pub fn grace(self, grace: Duration) -> Self {
        Self { grace, ..self }
    }

    /// How long the whole round may take; 10 minutes by default. [`Duration::MAX`] waits for ever.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// How to plan the download.
    pub fn downlink(self, downlink: Downlink) -> Self {
        Self { downlink, ..self }
    }

    /// Calls `listener` as the round advances. It must return quickly.
    pub fn on_progress(self, listener: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { progress: Some(Arc::new(listener)), ..self }
    }

    /// For callers that take the `leaves` that a `pattern` of `same` matches out of the input
    /// themselves.
    #[doc(hidden)]
    pub fn labels(mut self, pattern: &str, leaves: BTreeMap<String, Label>) -> Self {
        self.spec.same.insert(pattern.to_owned(), Arc::new(Label::Leaves(leaves)));
        self
    }

    /// For callers whose starting model is read piece by piece.
    #[doc(hidden)]
    pub fn lazy_since(self, start: Option<LazyTensors>) -> Self {
        Self { spec: SpecOptions { since: start.map(Arc::new), ..self.spec }, ..self }
    }

    /// For callers that take the result from `spool`, so that it is never in memory.
    #[doc(hidden)]
    pub fn spool(self, spool: Option<Arc<Spool>>) -> Self {
        Self { spool, ..self }
    }

    /// For callers that correct a rejected input at once: whether the others are told of it.
    #[doc(hidden)]
    pub fn tells_refusal(self, tells_refusal: bool) -> Self {
        Self { tells_refusal, ..self }
    }

    /// For training loops, which compare their settings in a round whose input is a constant.
    #[doc(hidden)]
    pub fn holds_no_data(self, holds_no_data: bool) -> Self {
        Self { holds_no_data, ..self }
    }

    /// For bindings that show no log: gets each warning, and whether a protection is lost.
    #[doc(hidden)]
    pub fn on_warning(self, listener: impl Fn(&str, bool) + Send + Sync + 'static) -> Self {
        Self { warnings: Warnings(Some(Arc::new(listener))), ..self }
    }

    /// For bindings that can cancel a call: calls `listener` once the round has its outcome. A call
    /// that is dropped after that may not be taken up again, since it closes its journal.
    #[doc(hidden)]
    pub fn on_ending(self, listener: impl Fn() + Send + Sync + 'static) -> Self {
        Self { ending: Some(Arc::new(listener)), ..self }
    }
}

/// How far a round has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The current phase.
    pub stage: Stage,
    /// Clients seen, or parts moved, in this phase.
    pub done: usize,
    /// How many there are in all.
    pub total: usize,
}

/// A phase of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Reaching the servers and posting this client's keys.
    Connecting,
    /// Waiting for the cohort to join.
    Joining,
    /// Sending shards.
    Uploading,
    /// Waiting for the others to upload.
    Waiting,
    /// Collecting confirmations and shares, in a round that allows dropouts.
    Unmasking,
    /// Receiving and checking the sum.
    Downloading,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Connecting => "reaching the servers",
            Self::Joining => "waiting for clients to join",
            Self::Uploading => "uploading",
            Self::Waiting => "waiting for clients to upload",
            Self::Unmasking => "waiting for clients' shares",
            Self::Downloading => "downloading",
        })
    }
}

/// A round's checked result. Every client gets the same `value`, bit for bit.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The sum or mean.
    #[serde(skip)]
    pub value: Tensors,
    /// The clients whose inputs are in it.
    pub contributors: Vec<String>,
    /// The rest of the cohort.
    pub dropped: Vec<String>,
    /// Whether this client is among the contributors.
    pub contributed: bool,
    /// Servers of which at least one sent something false. The result is right all the same.
    pub suspects: Vec<String>,
    /// Servers that this client could not use at the end: dead, cut off, or refusing the round.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub silent: Vec<String>,
    /// The most that any value differs from the exact result over the (clipped) inputs. Where
    /// there are float tensors, the rounding of the tensors in `rounded` is not counted. Nor
    /// is the noise of differential privacy.
    pub max_error: f64,
    /// With differential privacy: what the round cost in zCDP. It adds up over rounds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rho: Option<f64>,
    /// With differential privacy: the standard deviation of the noise in each value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub noise_std: Option<f64>,
    /// 16 if the round had that many bits a value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bits: Option<u32>,
    /// Integer tensors whose mean was rounded to the nearest integer.
    pub rounded: Vec<String>,
    /// The contributors' total weight, in a weighted mean.
    pub total_weight: Option<f64>,
    /// This client's share of that total, if it is among the contributors.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight_share: Option<f64>,
    /// With `since` or `max_norm`: the L2 norm of this client's update, before any clipping.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub update_norm: Option<f64>,
    /// With `since` or `max_norm`: the L2 norm of the mean of the contributors' updates.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_norm: Option<f64>,
    /// How many of this client's values were clipped. It is all its floats if their norm was above
    /// `dp_clip` or `max_norm`.
    pub clipped: u64,
    /// What to know about the numbers, such as a tensor that the step wiped out.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// This client's shard traffic.
    pub traffic: Traffic,
}

/// Bytes of shards and aggregates, without HTTP framing or the small records.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Shard bytes that servers acknowledged.
    pub sent: u64,
    /// Aggregate bytes received.
    pub received: u64,
    /// The size of one vector in the round's field, with its ranges, which is the unit of the
    /// loads.
    pub vector: u64,
}
