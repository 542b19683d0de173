//! Tensor files, and the choice of which tensors to send.

mod files;
mod patterns;

#[cfg(feature = "server")]
pub(crate) use files::{Checkpoint, is_table, load, parse_as, table, write_json};
pub use files::{FileError, Spool, read_same_file, read_tensors, write_tensors};
pub use patterns::compared;
#[cfg(feature = "server")]
pub use patterns::excluded;

/// The name of a lone array, as in NumPy's `savez`. The arrays of a list are `arr_0`, `arr_1`…
pub const UNNAMED: &str = "arr_0";
