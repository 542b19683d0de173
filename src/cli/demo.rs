//! `veilsum demo`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use futures_util::future::try_join_all;
use veilsum_protocol::numbers::tensor::layout_of;
use veilsum_protocol::params::version::Defence;

use super::arguments::{PrivacyFlags, SchemeFlags, Settings, cohort_size};
use super::model::Exclusions;
use super::show::{grid, outcome, progress};
use super::{Failure, sample};
use crate::client::inspect;
use crate::compute::spawn;
use crate::tensor::{Checkpoint, write_json};
use crate::text::{count, list, printable};
use crate::units::significant;
use crate::{LocalFederation, Options, Tensors};

const ROUND: &str = "demo";

#[derive(clap::Args)]
pub struct Arguments {
    /// One input file for each client [default: random vectors]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Where to write the result, which is the first client's
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,

    /// Take the mean instead of the sum
    #[arg(long)]
    mean: bool,

    /// The number of clients, when no files are given
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = cohort_size(), conflicts_with = "files")]
    clients: usize,

    #[command(flatten)]
    exclusions: Exclusions,

    #[command(flatten)]
    privacy: PrivacyFlags,

    #[command(flatten)]
    scheme: SchemeFlags,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let clients =
        if arguments.files.is_empty() { arguments.clients } else { arguments.files.len() };
    let settings = arguments.scheme.settings(clients)?;
    let (inputs, rests): (Vec<Tensors>, Vec<Checkpoint>) = match arguments.files.len() {
        0 if !arguments.exclusions.exclude.is_empty() => {
            return Err(Failure::Usage("--exclude needs input files; give two or more"));
        }
        0 => {
            (0..clients).map(|client| (sample::input(client, 100_000), Default::default())).unzip()
        }
        1 => {
            return Err(Failure::Usage(
                "a sum needs at least two clients; give two or more files, or none",
            ));
        }
        _ => arguments
            .files
            .iter()
            .map(|file| arguments.exclusions.read(file))
            .collect::<Result<_, _>>()?,
    };
    if let Some(odd) = inputs.iter().position(|input| layout_of(input) != layout_of(&inputs[0])) {
        return Err(Failure::UnlikeFiles(arguments.files[0].clone(), arguments.files[odd].clone()));
    }
    if let Some(out) = &arguments.out {
        rests.iter().try_for_each(|rest| rest.check_destination(Some(out), &inputs[0]))?;
    }
    let local = settings.start_locally().await?;
    let result = demonstrate(&arguments, settings, &local, &inputs, &rests[0]).await;
    local.stop().await;
    result
}

async fn demonstrate(
    arguments: &Arguments,
    Settings { protocol, scheme, .. }: Settings,
    local: &LocalFederation,
    inputs: &[Tensors],
    rest: &Checkpoint,
) -> Result<(), Failure> {
    let (mut out, is_mean) = (io::stdout(), arguments.mean);
    let what = if is_mean { "mean" } else { "sum" };
    let values: usize =
        inputs[0].values().map(|tensor| tensor.shape().iter().product::<usize>()).sum();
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
        let options = arguments.privacy.apply(Options::default());
        let options =
            if index == 0 { options.on_progress(progress::listener(&bar)) } else { options };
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
    let divisor = if is_mean { inputs.len() } else { 1 };
    let plain = sample::plain_result(inputs, divisor, arguments.privacy.dp_clip);
    let differences = outcomes.iter().map(|outcome| sample::compare(outcome, &plain));
    let difference = differences.collect::<Result<Vec<_>, _>>()?.into_iter().fold(0.0, f64::max);
    let alike = outcomes.iter().filter(|outcome| outcome.value == outcomes[0].value).count();
    writeln!(
        out,
        "\n{alike} of {} clients got the same {what}, bit for bit, in {elapsed:.2?}.",
        outcomes.len()
    )?;
    match outcomes[0].rho.zip(outcomes[0].noise_std) {
        Some((rho, noise)) => writeln!(
            out,
            "It is {:.2e} from the plain {what} of the clipped inputs, as a root mean square; the \
             reported noise is {noise:.2e}, and rho is {}.",
            sample::noise_in(&outcomes[0], &plain),
            significant(rho)
        )?,
        None => writeln!(
            out,
            "It is within {difference:.2e} of the plain float64 {what}; the reported bound is {:.2e}.",
            outcomes[0].max_error
        )?,
    }
    let kept: Vec<_> = rest.names().map(|name| printable(name, 80)).collect();
    if !kept.is_empty() {
        writeln!(out, "Each client kept {} to itself.", list(&kept))?;
    }
    if let Some(path) = &arguments.out {
        rest.with(&outcomes[0].value).write(path)?;
        writeln!(out, "Wrote {}.", path.display())?;
    } else if values <= 100 {
        write_json(&mut out, &outcomes[0].value)?;
    }
    Ok(())
}
