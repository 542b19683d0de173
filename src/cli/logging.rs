//! Logs, on standard error.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use tracing_subscriber::EnvFilter;

use super::Command;
use super::show::progress;

static IS_RUNNING: AtomicBool = AtomicBool::new(false);

pub fn start(command: &Command) {
    let (default, json) = match command {
        Command::Serve(arguments) => ("warn,veilsum=info", arguments.logs_json()),
        // These cut links on purpose.
        Command::Demo(_) | Command::Bench(_) => ("error", false),
        _ => ("warn", false),
    };
    let filter = EnvFilter::try_from_env("VEILSUM_LOG").unwrap_or_else(|_| EnvFilter::new(default));
    // The driver would quote a faulty line of `~/.pgpass`, password and all.
    let secrets = "sqlx_postgres::options::pgpass[{line}]=off".parse().ok();
    let filter = secrets.into_iter().fold(filter, EnvFilter::add_directive);
    let logs =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(|| Lines).with_target(false);
    IS_RUNNING.store(true, Ordering::SeqCst);
    // Fails only inside a host program that has set up logging of its own.
    let _ = if json {
        logs.json().flatten_event(true).with_span_list(false).try_init()
    } else {
        logs.with_ansi(io::stderr().is_terminal()).try_init()
    };
}

/// Shutting down breaks the calls that are still open, and their tasks would blame the servers.
pub fn stop() {
    IS_RUNNING.store(false, Ordering::SeqCst);
}

/// Standard error. The subscriber gives it each line in one write.
struct Lines;

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        progress::above(|| {
            // Locks first, so that a line under way cannot land after the command's error.
            let mut stderr = io::stderr().lock();
            if IS_RUNNING.load(Ordering::SeqCst) {
                stderr.write_all(line)?;
            }
            Ok(line.len())
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}
