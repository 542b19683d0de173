//! Ending any command but `serve` on SIGTERM or SIGINT.
//!
//! The default action would not do. A container's first process gets only the signals that it
//! handles, and a command that is killed while it writes leaves its temporary files behind.

use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

static WRITING: Mutex<()> = Mutex::new(());

/// Runs `write` to its end even if a signal comes. Only a second signal cuts it short.
pub fn deferred<T>(write: impl FnOnce() -> T) -> T {
    let _guard = WRITING.lock();
    write()
}

/// The first signal that has come. The default value never gets one.
#[derive(Clone, Default)]
pub struct Interrupt {
    signal: Arc<OnceLock<i32>>,
    has_come: CancellationToken,
}

impl Interrupt {
    /// Handles both signals for the rest of the process's life.
    pub fn watch() -> io::Result<Self> {
        let interrupt = Self::default();
        #[cfg(unix)]
        unix::watch(interrupt.clone())?;
        Ok(interrupt)
    }

    pub async fn comes(&self) {
        self.has_come.cancelled().await;
    }

    /// Ends the process if a signal has come.
    pub fn obey(&self) {
        #[cfg(unix)]
        if let Some(&signal) = self.signal.get() {
            unix::die(signal);
        }
    }
}

#[cfg(unix)]
#[allow(unsafe_code)]
mod unix {
    use std::io;
    use std::time::Duration;

    use futures_util::stream::{self, StreamExt};
    use tokio::signal::unix::SignalKind;
    use tokio::time::sleep;

    use super::{Interrupt, WRITING};
    use crate::cli::signals;

    /// The time that a command gets to remove its temporary folders and its progress bar. One that
    /// is blocked in a read never does.
    const CLEAN_UP: Duration = Duration::from_millis(500);
    /// The pause between looks at whether an output file is still being written.
    const WRITE_PAUSE: Duration = Duration::from_millis(20);

    /// Watches from a thread of its own, since the command's threads may all be busy or blocked.
    pub fn watch(interrupt: Interrupt) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listen = |signal| {
            let _context = runtime.enter();
            Ok(signals::of(SignalKind::from_raw(signal))?.map(move |()| signal))
        };
        let heeded = [libc::SIGTERM, libc::SIGINT].into_iter().filter(|&s| !is_ignored(s));
        let mut signals = stream::select_all(heeded.map(listen).collect::<io::Result<Vec<_>>>()?);
        let mut watch = async move || {
            let Some(signal) = signals.next().await else { return };
            interrupt.signal.get_or_init(|| signal);
            interrupt.has_come.cancel();
            let between_writes = async {
                sleep(CLEAN_UP).await;
                loop {
                    match WRITING.try_lock() {
                        Some(guard) => return guard,
                        None => sleep(WRITE_PAUSE).await,
                    }
                }
            };
            tokio::select! {
                _guard = between_writes => die(signal),
                _ = signals.next() => die(signal),
            }
        };
        std::thread::Builder::new().spawn(move || runtime.block_on(watch())).map(drop)
    }

    /// Dies of the signal, so that a shell stops its script too. A container's first process
    /// cannot, and exits with the code that a shell would report.
    pub fn die(signal: i32) -> ! {
        // SAFETY: these calls take no pointers, and the default action is always valid.
        unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
            libc::_exit(128 + signal)
        }
    }

    /// A shell starts a script's background jobs with SIGINT ignored, so that Ctrl-C spares them.
    fn is_ignored(signal: i32) -> bool {
        // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &mut action) == 0
                && action.sa_sigaction == libc::SIG_IGN
        }
    }
}
