//! Keeps long computations off the async runtime, with one running for each core.

use std::sync::{LazyLock, OnceLock};
use std::thread::available_parallelism;

use tokio::sync::Semaphore;
use tokio::task::JoinError;
use tokio_util::task::AbortOnDropHandle;

/// Below this many symbol operations, handing work to a thread costs more than doing it.
const INLINE_COST: usize = 1 << 16;

/// The cost of one X25519 or Ed25519 operation, in symbol operations.
pub const CURVE_COST: usize = 1 << 12;

static CORES: LazyLock<usize> = LazyLock::new(|| available_parallelism().map_or(1, usize::from));

/// One process's slots. A forked child inherits its parent's, with those taken that no thread is
/// left to return, so it adds its own to the chain. A lock could be inherited in the same way.
struct Slots {
    process: u32,
    free: Semaphore,
    child: OnceLock<Box<Slots>>,
}

fn slots() -> &'static Semaphore {
    static FIRST: OnceLock<Box<Slots>> = OnceLock::new();
    let (process, mut link) = (std::process::id(), &FIRST);
    let new = || Box::new(Slots { process, free: Semaphore::new(*CORES), child: OnceLock::new() });
    loop {
        match link.get_or_init(new) {
            slots if slots.process == process && slots.child.get().is_none() => return &slots.free,
            inherited => link = &inherited.child,
        }
    }
}

/// How many parts to work on at once: enough to fill the cores, few enough to bound memory.
pub fn parallel_parts() -> usize {
    (*CORES).clamp(2, 8)
}

/// Runs `work`, whose rough size in symbol operations is `cost`.
pub async fn run<T: Send + 'static>(cost: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
    // Simulations run side by side, and one that waited for another's slot would look idle to its
    // virtual clock. The tests on real processes cover the threads.
    if cost < INLINE_COST || cfg!(test) {
        return work();
    }
    // A task of its own queues for the slot. A caller that stopped polling for a while could
    // otherwise sit on a slot that everyone else is waiting for.
    let task = spawn(async move {
        let slot = slots().acquire().await;
        let work = tokio::task::spawn_blocking(move || {
            let _slot = slot;
            work()
        });
        joined(work).await
    });
    task.await
}

/// Runs `work`, which waits for the disk and so takes no core's slot.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work)).await
}

/// Starts `future` at once, and stops it if the returned handle is dropped.
pub fn spawn<F>(future: F) -> impl Future<Output = F::Output> + Send + use<F>
where
    F: Future<Output: Send> + Send + 'static,
{
    joined(AbortOnDropHandle::new(tokio::spawn(future)))
}

async fn joined<T>(task: impl Future<Output = Result<T, JoinError>>) -> T {
    match task.await.map_err(JoinError::try_into_panic) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down and is about to drop this future.
        Err(Err(_)) => std::future::pending().await,
    }
}
