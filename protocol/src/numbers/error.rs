//! Why an input is refused, and why a sum may give no result.

/// An input or a setting that a round cannot take. Nothing has been sent, unless the input has
/// changed or become unreadable during the call.
/// Messages name positions, limits and a norm, never values.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum InputError {
    #[error("the input holds no tensors; pass at least one")]
    NoTensors,
    #[error(
        "the exclude pattern {pattern:?} matches no tensor. It must match a whole name, such as \
         one of {examples:?}, with * for any part of it"
    )]
    NothingExcluded { pattern: String, examples: Vec<String> },
    #[error(
        "the pattern {pattern:?} in same matches nothing that is not excluded. It must match a \
         whole name, such as one of {examples:?}, with * for any part of it"
    )]
    NothingCompared { pattern: String, examples: Vec<String> },
    #[error("same and exclude leave no tensor to add up; narrow their patterns")]
    AllCompared,
    #[error("exclude matches every tensor, so there is nothing to send; narrow its patterns")]
    AllExcluded,
    #[error(
        "tensor {tensor:?} has NaN or infinity at index {index:?}; fix the training step that made \
         it, or, if it is a mask or the like, have every client name it in exclude"
    )]
    NotFinite { tensor: String, index: Vec<usize> },
    #[error(
        "tensor {tensor:?} is out of range at index {index:?}: {limit}. \
         Have every client declare a larger bound{also}, or ask for clip"
    )]
    OutOfRange { tensor: String, index: Vec<usize>, limit: String, also: &'static str },
    /// With `max_norm`, `clip` is no remedy.
    #[error(
        "tensor {tensor:?} is out of range at index {index:?}: {limit}. \
         Have every client declare a larger bound{also}, or none"
    )]
    BeyondBound { tensor: String, index: Vec<usize>, limit: String, also: &'static str },
    #[error(
        "tensor {tensor:?} is out of range at index {index:?}: this field sums integers of \
         magnitude up to {limit} for this cohort. {}, or ask for clip",
        match *limit < 1 << 31 {
            true => "Use field m61, send it as floats",
            false => "Move the federation to format 2, which takes all 64 bits, name it in exclude",
        }
    )]
    IntegerTooLarge { tensor: String, index: Vec<usize>, limit: i64 },
    #[error(
        "tensor {tensor:?} is out of range at index {index:?}: floats must be below 2^128 (3.4e38), \
         and weight × value below 2^176 (9.6e52). Scale it down at every client"
    )]
    BeyondWindow { tensor: String, index: Vec<usize> },
    #[error("{setting} must be a number between 1e-30 and 1e30")]
    BadLimit { setting: &'static str },
    #[error("field m31 needs {setting}; declare it at every client, or use the default field m61")]
    LimitNeeded { setting: &'static str },
    #[error("the weight must be a finite number, zero or more")]
    BadWeight,
    #[error("the weight must be zero or from 1e-32 to 1e38; scale all clients' weights alike")]
    WeightBeyondWindow,
    #[error("the weight is above {limit}; have every client declare a larger max_weight")]
    WeightTooLarge { limit: f64 },
    #[error(
        "the weight would round to zero at this round's step of {step:e}; \
         scale all weights up, or have every client declare a smaller max_weight"
    )]
    WeightTooSmall { step: f64 },
    #[error(
        "max_weight is declared but this client has no weight; give it one, or drop max_weight"
    )]
    WeightMissing,
    #[error("a sum takes no weight or max_weight; use mean, or scale the input yourself")]
    WeightedSum,
    #[error(
        "tensor {tensor:?} holds integers or bools, and differential privacy adds noise to floats \
         alone; have every client name it in exclude, or cast it to a float"
    )]
    NotFloat { tensor: String },
    #[error(
        "this client's update has an L2 norm of {norm:.3e}, and max_norm is {limit}, so it has \
         declined the round. Look for a training run that diverged, or ask for clip to scale the \
         update down. It may call again under the same name. If dropouts are allowed, fetch \
         gets the others' result"
    )]
    OverNorm { norm: f64, limit: f64 },
    #[error("since is for means; use mean, or subtract the starting model yourself")]
    StartOfSum,
    #[error(
        "since has no tensor {tensor:?}; give it every float tensor of the input, as it was before \
         training, or have every client name that one in exclude"
    )]
    StartLacks { tensor: String },
    #[error(
        "tensor {tensor:?} is {start} in since but {input} in the input; give since the input's \
         dtypes and shapes"
    )]
    StartUnlike { tensor: String, start: String, input: String },
    #[error(
        "tensor {tensor:?} has NaN or infinity in since; start from a sound model, or have every \
         client name that tensor in exclude"
    )]
    StartNotFinite { tensor: String },
    #[error(
        "this round's result is an update; give fetch the model that its clients began from, as since"
    )]
    StartMissing,
    #[error("{what} differs from the round's, or the round has none; give fetch the round's own")]
    NotTheRounds { what: String },
    #[error("two files to compare are both named {name:?}; rename one at every client")]
    SameFileTwice { name: String },
    #[error(
        "tensor {tensor:?} of {of} changed during the call, which has stopped before it used the \
         new values. Put the old ones back and run the same call again, or use a new round name at \
         every client. Pass a copy of whatever is still being trained or written"
    )]
    Changed { tensor: String, of: &'static str },
    #[error(
        "cannot read tensor {tensor:?} of {of}: {cause}. See to that, and run the same call again"
    )]
    Unreadable { tensor: String, of: &'static str, cause: String },
    #[error("bits can only be 16; leave it out for the usual precision")]
    OtherBits,
    #[error("bits=16 {reason}; leave out one of them at every client")]
    BitsConflict { reason: &'static str },
}

/// Why a sum that passed its MAC gives no tensors.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum NoResult {
    /// The weights of a mean add up to zero.
    ZeroWeight,
    /// No dtype holds this integer tensor's sum.
    Overflow { tensor: String },
    /// A sum is larger than the range total that its step came from, so others may have wrapped.
    BeyondRange { tensor: String },
    /// The result's norm is larger than `max_norm` allows.
    BeyondNorm { has_bound: bool },
    /// The masked hashes of the starting models differ.
    OtherStart,
    /// The starting model cannot be added back.
    Start(InputError),
}
