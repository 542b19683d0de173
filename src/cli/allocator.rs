//! How soon a server gives freed memory back to the system.

use std::ffi::{c_int, c_long};

use mimalloc as _;

/// mimalloc's `mi_option_purge_delay`, which its crate has no name for.
const PURGE_DELAY: c_int = 15;
/// A busy server uses a part's memory again sooner than this. The default is a second.
const PURGE_DELAY_MS: c_long = 10;

/// By default, the allocators keep as much freed memory after a run of large specs as the cache
/// takes. The command uses mimalloc, and the Python package and SQLite use the system's.
///
/// It must be called before the runtime starts its threads.
#[allow(unsafe_code)]
pub fn release_promptly() {
    unsafe extern "C" {
        fn mi_option_set_default(option: c_int, value: c_long);
    }
    // SAFETY: both functions check their arguments, and no other thread reads the options yet.
    unsafe {
        mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MS);
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
    }
}
