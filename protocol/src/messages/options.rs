//! The options of a call that go into its spec.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::same::Label;
use crate::numbers::error::InputError;
use crate::numbers::lazy::LazyTensors;
use crate::numbers::privacy::calibration::Privacy;
use crate::numbers::privacy::error::PrivacyError;
use crate::numbers::scale::Operation;
use crate::params::field::Field;
use crate::params::geometry::Sizes;
use crate::params::version::Protocol;

/// The options that all clients of a round must agree on. `veilsum::Options` describes each.
#[derive(Clone, Default)]
#[allow(missing_docs)]
pub struct SpecOptions {
    /// The spec shows only whether there is a weight.
    pub weight: Option<f64>,
    pub field: Option<Field>,
    pub bound: Option<f64>,
    pub max_weight: Option<f64>,
    pub clip: bool,
    pub dequantise: bool,
    pub bits: Option<u32>,
    pub dp_clip: Option<f64>,
    pub dp_noise: Option<f64>,
    pub max_norm: Option<f64>,
    pub since: Option<Arc<LazyTensors>>,
    /// What each pattern of `same` matches.
    pub same: BTreeMap<String, Arc<Label>>,
    /// The content of each file that is compared, by its name.
    pub same_files: BTreeMap<String, Arc<Label>>,
    pub cohort: Option<Vec<String>>,
    pub min_clients: Option<usize>,
    pub sizes: Sizes,
}

impl SpecOptions {
    /// The differential privacy that they ask for, if nothing else in them would undo it.
    pub fn privacy(&self, protocol: Protocol) -> Result<Option<Privacy>, PrivacyError> {
        match Privacy::new(self.dp_clip, self.dp_noise)? {
            None => Ok(None),
            _ if !protocol.has_privacy() => Err(PrivacyError::Format),
            _ if self.weight.or(self.max_weight).is_some() => Err(PrivacyError::Weighted),
            _ if self.bound.is_some() || self.clip => Err(PrivacyError::Bounded),
            _ if self.max_norm.is_some() => Err(PrivacyError::MaxNorm),
            privacy => Ok(privacy),
        }
    }

    /// Whether they ask for sixteen bits a value, and nothing else in them rules that out.
    pub fn is_paired(&self) -> Result<bool, InputError> {
        let reason = match self.bits {
            None => return Ok(false),
            Some(16) if self.bound.is_some() => {
                "takes its steps from measured ranges, and bound declares them"
            }
            Some(16) if self.dp_clip.or(self.dp_noise).is_some() => {
                "leaves no room for the noise of dp_clip and dp_noise"
            }
            Some(16) if self.clip && self.max_norm.is_none() => {
                "takes its steps from measured ranges, and clip without max_norm declares them"
            }
            Some(16) if self.field == Some(Field::M61) => {
                "puts two values into a symbol of m31, and field is m61"
            }
            Some(16) => return Ok(true),
            Some(_) => return Err(InputError::OtherBits),
        };
        Err(InputError::BitsConflict { reason })
    }

    /// The name of an option in use that format 1 lacks.
    pub fn beyond_format_1(&self) -> Option<&'static str> {
        let uses = [
            ("since", self.since.is_some()),
            ("bits", self.bits.is_some()),
            ("max_norm", self.max_norm.is_some()),
            ("same", !self.same.is_empty()),
            ("comparing files", !self.same_files.is_empty()),
        ];
        uses.into_iter().find_map(|(option, is_used)| is_used.then_some(option))
    }

    /// What a sum or a mean comes to with these options.
    pub fn operation(&self, is_mean: bool) -> Result<Operation, InputError> {
        match (is_mean, self.weight, self.max_weight) {
            (false, ..) if self.since.is_some() => Err(InputError::StartOfSum),
            (false, None, None) => Ok(Operation::Sum),
            (false, ..) => Err(InputError::WeightedSum),
            (true, Some(_), _) => Ok(Operation::WeightedMean),
            (true, None, None) => Ok(Operation::Mean),
            // Differential privacy refuses it, and says why.
            (true, None, Some(_)) if self.dp_noise.is_some() => Ok(Operation::Mean),
            // Its spec would match the others', so no later step could catch the slip.
            (true, None, Some(_)) => Err(InputError::WeightMissing),
        }
    }
}
