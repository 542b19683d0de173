//! Keeps long computations off the async runtime, with one running for each core.

use std::sync::LazyLock;
use std::thread::available_parallelism;

use tokio::sync::Semaphore;
use tokio::task::JoinError;
use tokio_util::task::AbortOnDropHandle;

/// Below this many symbol operations, handing work to a thread costs more than doing it.
const INLINE_COST: usize = 1 << 16;

/// The cost of one X25519 or Ed25519 operation, in symbol operations.
pub const CURVE_COST: usize = 1 << 12;

/// A write that waits for the disk, which must never be done inline.
pub const DISK_COST: usize = INLINE_COST;

static CORES: LazyLock<usize> = LazyLock::new(|| available_parallelism().map_or(1, usize::from));
static SLOTS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(*CORES));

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
        let slot = SLOTS.acquire().await;
        let work = tokio::task::spawn_blocking(move || {
            let _slot = slot;
            work()
        });
        joined(work).await
    });
    task.await
}

/// Runs `work`, which waits for the disk and so takes no core's slot.
#[cfg(feature = "server")]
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
