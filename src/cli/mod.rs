//! The command line, one file a command. Public only for the binary and the Python wheel.

mod alike;
mod allocator;
mod arguments;
mod bench;
mod check;
mod database;
mod decline;
mod demo;
mod failure;
mod federation;
mod fetch;
mod history;
mod init;
mod interrupt;
mod keygen;
mod listing;
mod logging;
mod model;
mod plan;
mod privacy;
mod probe;
mod reduce;
mod reload;
mod remove;
mod rounds;
mod sample;
mod serve;
mod show;
mod signals;
mod status;
mod table;
mod token;
mod watch;
mod whole;
mod withdraw;

use std::ffi::OsString;
use std::io::{self, Write};

use clap::Parser;

use failure::Failure;
pub(crate) use federation::entries::parse as parse_entries;
use interrupt::Interrupt;

/// Errors exit with 1, and wrong flags with 2.
const ALERT_EXIT_CODE: u8 = 3;

/// Secure sums and means for federated learning, over servers that learn nothing and may fail.
#[derive(Parser)]
#[command(name = "veilsum", bin_name = "veilsum", version)]
enum Command {
    /// Run a whole federation on loopback, cut some links, and do one round
    Demo(demo::Arguments),
    /// Write a federation file and all its keys, for trying things out
    Init(init::Arguments),
    /// Make one client's key and print its entry for the federation file
    Keygen(keygen::Arguments),
    /// Set up a federation, or change its roster
    #[command(subcommand)]
    Federation(federation::Command),
    /// Run one server
    Serve(serve::Arguments),
    /// List recent rounds and each member's attendance, or the rounds in a server's database
    Rounds(rounds::Arguments),
    /// Remove a round from a server's database
    Remove(remove::Arguments),
    /// Add a file to a round and get the cohort's sum
    Sum(reduce::Arguments),
    /// Add a file to a round and get the cohort's mean, weighted if --weight is given
    Mean(reduce::Arguments),
    /// Get a round's result without adding to it
    Fetch(fetch::Arguments),
    /// Tell the other clients not to wait for this one in a round
    Decline(decline::Arguments),
    /// List the open rounds that this client has created, or withdraw those that nobody came to
    Withdraw(withdraw::Arguments),
    /// Show which server holds whose shard
    Status(status::Arguments),
    /// Serve a page on this machine that shows rounds, members and servers as they change
    Watch(watch::Arguments),
    /// List this client's own log of what it sent, or check such a log
    History(history::Arguments),
    /// Find what is wrong with a set-up: reachability, TLS, clocks, differing files
    Check(check::Arguments),
    /// Succeed if the server on this machine is ready, for a container's health check
    Probe(probe::Arguments),
    /// Print a bearer token for one server
    Token(token::Arguments),
    /// Compare the traffic of the paper's scheme with that of trusting no server
    Plan(plan::Arguments),
    /// Turn differential privacy's noise into ε, or a wanted ε into the noise
    Privacy(privacy::Arguments),
    /// Time the protocol on this machine
    Bench(bench::Arguments),
}

/// Runs a command line, program name first, and returns its exit code. It takes over SIGTERM and
/// SIGINT for the rest of the process's life.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    execute(arguments.into_iter().collect())
}

/// Not generic, or the binary and the wheel would each compile every command again.
fn execute(arguments: Vec<OsString>) -> u8 {
    let command = match Command::try_parse_from(arguments) {
        Ok(command) => command,
        Err(usage) => {
            let _ = usage.print();
            return usage.exit_code() as u8;
        }
    };
    logging::start(&command);
    let is_json = match &command {
        Command::Sum(arguments) | Command::Mean(arguments) => arguments.retrieval.json,
        Command::Fetch(arguments) => arguments.retrieval.json,
        _ => false,
    };
    match run_to_end(command).and_then(|()| Ok(io::stdout().flush()?)) {
        Ok(()) => 0,
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => 1,
        Err(Failure::Alerts(_)) => ALERT_EXIT_CODE,
        Err(failure) => {
            // Programs take anything on standard output for a result.
            if is_json && let Some(json) = failure.to_json() {
                let _ = writeln!(io::stderr(), "{json}");
            }
            let _ = writeln!(io::stderr(), "error: {failure}");
            1
        }
    }
}

/// Runs a command until it returns or a signal ends the process.
fn run_to_end(command: Command) -> Result<(), Failure> {
    if matches!(command, Command::Serve(_)) {
        allocator::release_promptly();
    }
    if matches!(command, Command::Sum(_) | Command::Mean(_) | Command::Fetch(_)) {
        // The shards of a checkpoint, of its starting model and of the result are all open at once.
        crate::server::raise_file_limit();
    }
    serve::confine_trust(match &command {
        Command::Serve(arguments) => arguments.database.as_deref(),
        Command::Rounds(arguments) => arguments.database_url(),
        Command::Remove(arguments) => arguments.database.url.as_deref(),
        _ => None,
    });
    let interrupt = match &command {
        // A server drains on these signals by itself.
        Command::Serve(_) => Interrupt::default(),
        _ => Interrupt::watch().map_err(Failure::Runtime)?,
    };
    let runtime = tokio::runtime::Runtime::new().map_err(Failure::Runtime)?;
    let result = runtime.block_on(async {
        let mut running = std::pin::pin!(run(command));
        let result = tokio::select! {
            biased;
            () = interrupt.comes() => Ok(()),
            result = &mut running => result,
        };
        logging::stop();
        result
    });
    // A name lookup for a dead server may still be blocking a thread.
    runtime.shutdown_background();
    interrupt.obey();
    result
}

async fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Demo(arguments) => demo::run(arguments).await,
        Command::Init(arguments) => init::run(arguments),
        Command::Keygen(arguments) => keygen::run(arguments),
        Command::Federation(command) => federation::run(command).await,
        Command::Serve(arguments) => serve::run(arguments).await,
        Command::Rounds(arguments) => rounds::run(arguments).await,
        Command::Remove(arguments) => remove::run(arguments).await,
        Command::Sum(arguments) => reduce::run(arguments, false).await,
        Command::Mean(arguments) => reduce::run(arguments, true).await,
        Command::Fetch(arguments) => fetch::run(arguments).await,
        Command::Decline(arguments) => decline::run(arguments).await,
        Command::Withdraw(arguments) => withdraw::run(arguments).await,
        Command::Status(arguments) => status::run(arguments).await,
        Command::Watch(arguments) => watch::run(arguments).await,
        Command::History(arguments) => history::run(arguments).await,
        Command::Check(arguments) => check::run(arguments).await,
        Command::Probe(arguments) => probe::run(arguments).await,
        Command::Token(arguments) => token::run(arguments),
        Command::Plan(arguments) => plan::run(arguments),
        Command::Privacy(arguments) => privacy::run(arguments),
        Command::Bench(arguments) => bench::run(arguments).await,
    }
}
