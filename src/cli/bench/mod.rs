//! `veilsum bench`.

mod encode;
mod round;
mod server;

use std::io::{self, Write};
use std::time::{Duration, Instant};

use super::Failure;
use super::arguments::{PrivacyFlags, SchemeFlags, cohort_size};
use crate::{Field, LocalFederation, Options, Scheme};

#[derive(clap::Args)]
pub struct Arguments {
    /// What to time, separated by commas
    #[arg(long, value_delimiter = ',', default_value = "encode,round,disk")]
    measure: Vec<Measure>,

    /// The number of clients
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = cohort_size())]
    clients: usize,

    /// Float32 values in each client's input
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    length: usize,

    /// m31 or m61 [default: m31, or m61 in format 1]
    #[arg(long)]
    field: Option<Field>,

    /// Clients that vanish after joining, which is the costliest moment
    #[arg(long, value_name = "N", default_value_t = 0)]
    dropped: usize,

    /// Cut as many of each client's links as the scheme allows
    #[arg(long)]
    dead_links: bool,

    /// Runs of each measure; the median is reported
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    repeat: u32,

    /// Print one JSON object of medians, in seconds
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    privacy: PrivacyFlags,

    #[command(flatten)]
    scheme: SchemeFlags,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Measure {
    /// One client's quantising, masking, tagging and coding, on one thread
    Encode,
    /// A whole round over HTTP and SQLite, all parties in this process, grace not counted
    Round,
    /// Writing a round's shard bytes to one plain file, with one fsync
    Disk,
    /// One server taking every shard and answering every client's plan, a request at a time
    Server,
    /// One 4 KiB write with its fsync
    Fsync,
    /// One authenticated request that touches no disk
    Request,
}

/// The round that is measured.
struct Case {
    scheme: Scheme,
    field: Field,
    clients: usize,
    length: usize,
    dropped: usize,
    dead_links: bool,
    options: Options,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let Arguments { clients, length, dropped, dead_links, field, .. } = arguments;
    if dropped > clients - 2 {
        return Err(Failure::Usage("--dropped must leave at least 2 clients"));
    }
    let settings = arguments.scheme.settings(clients)?;
    let is_measured = settings.protocol.has_limbs();
    let field = field.unwrap_or(if is_measured { Field::M31 } else { Field::M61 });
    let options = arguments
        .privacy
        .apply(Options::default())
        .field(field)
        .bound((!is_measured).then_some(1.0))
        .min_clients(clients - dropped)
        .timeout(Duration::from_secs(3600));
    let case =
        Case { scheme: settings.scheme, field, clients, length, dropped, dead_links, options };
    let (mut out, mut medians) = (io::stdout(), serde_json::Map::new());
    if !arguments.json {
        writeln!(
            out,
            "{clients} clients x {length} values, {dropped} dropped, {field}; format {}, {}",
            settings.protocol.number(),
            case.scheme
        )?;
    }
    for measure in arguments.measure {
        let mut times = Vec::new();
        for _ in 0..arguments.repeat {
            let local = settings.start_locally().await?;
            let time = measure.take(&case, &local).await;
            local.stop().await;
            times.push(time?);
        }
        times.sort();
        let (name, median) = (format!("{measure:?}").to_lowercase(), times[times.len() / 2]);
        if !arguments.json {
            writeln!(
                out,
                "{name:8} {median:9.3?}  ({:.3?} to {:.3?})",
                times[0],
                times[times.len() - 1]
            )?;
        }
        medians.insert(name, median.as_secs_f64().into());
    }
    if arguments.json {
        writeln!(out, "{}", serde_json::Value::from(medians))?;
    }
    Ok(())
}

impl Measure {
    async fn take(self, case: &Case, local: &LocalFederation) -> Result<Duration, Failure> {
        match self {
            Self::Encode => encode::time(case, local),
            Self::Round => round::time(case, local).await,
            Self::Server => server::time(case, local).await,
            Self::Request => server::time_request(local).await,
            Self::Disk => {
                let symbols = (case.length * (case.clients - case.dropped)) as f64
                    * case.scheme.uplink_load();
                let bytes = symbols as usize * case.field.symbol_bytes();
                time_writes(local, bytes, 1).map_err(Failure::Local)
            }
            Self::Fsync => time_writes(local, 4096, 200).map_err(Failure::Local),
        }
    }
}

/// The mean time to append `bytes` and sync them.
fn time_writes(local: &LocalFederation, bytes: usize, count: u32) -> io::Result<Duration> {
    let mut block = vec![0; 1 << 20];
    rand::Rng::fill_bytes(&mut crate::system_rng(), &mut block);
    let (mut file, started) = (tempfile::tempfile_in(local.folder())?, Instant::now());
    for _ in 0..count {
        for offset in (0..bytes).step_by(block.len()) {
            file.write_all(&block[..block.len().min(bytes - offset)])?;
        }
        file.sync_all()?;
    }
    Ok(started.elapsed() / count)
}
