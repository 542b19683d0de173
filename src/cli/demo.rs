//! `veilsum demo`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use futures_util::future::try_join_all;

use super::arguments::{SchemeFlags, Settings, cohort_size};
use super::show::{grid, outcome, progress};
use super::{Failure, sample};
use crate::client::inspect;
use crate::compute::spawn;
use crate::protocol::version::Defence;
use crate::tensor::{check_destination, layout_of, write_json};
use crate::text::count;
use crate::{LocalFederation, Options, Tensors, read_tensors, write_tensors};

const ROUND: &str = "demo";

#[derive(clap::Args)]
pub struct Arguments {
    /// One input file for each client [default: random vectors]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Where to write the result
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,

    /// Take the mean instead of the sum
    #[arg(long)]
    mean: bool,

    /// The number of clients, when no files are given
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = cohort_size(), conflicts_with = "files")]
    clients: usize,

    #[command(flatten)]
    scheme: SchemeFlags,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let clients =
        if arguments.files.is_empty() { arguments.clients } else { arguments.files.len() };
    let settings = arguments.scheme.settings(clients)?;
    let inputs: Vec<Tensors> = match arguments.files.len() {
        0 => (0..arguments.clients).map(|client| sample::input(client, 100_000)).collect(),
        1 => {
            return Err(Failure::Usage(
                "a sum needs at least two clients; give two or more files, or none",
            ));
        }
        _ => arguments.files.iter().map(read_tensors).collect::<Result<_, _>>()?,
    };
    if let Some(odd) = inputs.iter().position(|input| layout_of(input) != layout_of(&inputs[0])) {
        return Err(Failure::UnlikeFiles(arguments.files[0].clone(), arguments.files[odd].clone()));
    }
    if let Some(out) = &arguments.out {
        check_destination(out, inputs.first())?;
    }
    let local = settings.start_locally().await?;
    let result = demonstrate(&arguments, settings, &local, &inputs).await;
    local.stop().await;
    result
}

async fn demonstrate(
    arguments: &Arguments,
    Settings { protocol, scheme, .. }: Settings,
    local: &LocalFederation,
    inputs: &[Tensors],
) -> Result<(), Failure> {
    let (mut out, is_mean) = (io::stdout(), arguments.mean);
    let what = if is_mean { "mean" } else { "sum" };
    let values: usize = inputs[0].values().map(|tensor| tensor.len()).sum();
    writeln!(
        out,
        "{} clients take the {what} of {values} values through {} on loopback.",
        inputs.len(),
        count(scheme.servers(), "server")
    )?;
    let secrecy = match protocol.has(Defence::Pad) {
        true => "the servers learn nothing even if they all collude".to_owned(),
        false => format!("any {} servers together learn nothing", scheme.colluding_servers()),
    };
    let links = match scheme.stragglers() {
        0 => "No link is cut".to_owned(),
        cut => format!("Each client has {cut} of its links cut"),
    };
    writeln!(out, "{links}, and {secrecy}.\n")?;

    let bar = progress::bar();
    let (started, mut rounds) = (Instant::now(), Vec::new());
    for (index, input) in inputs.iter().cloned().enumerate() {
        let client = local.client_without(index, &sample::dead_links(&scheme, index))?;
        let options = if index == 0 {
            Options::default().on_progress(progress::listener(&bar))
        } else {
            Options::default()
        };
        rounds.push(spawn(async move {
            if is_mean {
                client.mean(ROUND, input, &options).await
            } else {
                client.sum(ROUND, input, &options).await
            }
        }));
    }
    let outcomes = try_join_all(rounds).await?;
    let elapsed = started.elapsed();
    drop(bar);
    outcome::warn_of_numbers(&mut io::stderr(), &outcomes[0])?;

    let (observer, traffic) =
        (local.client(0)?, outcomes.iter().map(|outcome| outcome.traffic).collect::<Vec<_>>());
    grid::draw(
        &mut out,
        observer.federation(),
        &inspect::status(&observer.links, ROUND).await?,
        Some(&traffic),
    )?;
    let plain = sample::plain_result(inputs, if is_mean { inputs.len() } else { 1 });
    let differences = outcomes.iter().map(|outcome| sample::compare(outcome, &plain));
    let difference = differences.collect::<Result<Vec<_>, _>>()?.into_iter().fold(0.0, f64::max);
    let alike = outcomes.iter().filter(|outcome| outcome.value == outcomes[0].value).count();
    writeln!(
        out,
        "\n{alike} of {} clients got the same {what}, bit for bit, in {elapsed:.2?}.",
        outcomes.len()
    )?;
    writeln!(
        out,
        "It is within {difference:.2e} of the plain float64 {what}; the reported bound is {:.2e}.",
        outcomes[0].max_error
    )?;
    if let Some(path) = &arguments.out {
        write_tensors(path, &outcomes[0].value)?;
        writeln!(out, "Wrote {}.", path.display())?;
    } else if values <= 100 {
        write_json(&mut out, &outcomes[0].value)?;
    }
    Ok(())
}
