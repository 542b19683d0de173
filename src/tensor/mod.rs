//! Tensor files, and the choice of which tensors to send.

#[cfg(feature = "server")]
mod exclude;
mod files;

#[cfg(feature = "server")]
pub use exclude::excluded;
#[cfg(feature = "server")]
pub(crate) use files::{Checkpoint, parse_as, write_json};
pub use files::{FileError, read_tensors, write_tensors};

/// The name of a lone array, as in NumPy's `savez`. The arrays of a list are `arr_0`, `arr_1`…
pub const UNNAMED: &str = "arr_0";
