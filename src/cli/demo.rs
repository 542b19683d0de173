//! `veilsum demo`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use futures_util::future::try_join_all;
use veilsum_protocol::numbers::lazy::lazy;
use veilsum_protocol::params::version::Defence;

use super::arguments::{PrivacyFlags, SchemeFlags, Settings, cohort_size};
use super::model::{Model, Selection};
use super::show::{grid, outcome, progress, unchecked};
use super::whole::Whole;
use super::{Failure, alike, sample, table};
use crate::client::inspect;
use crate::compute::spawn;
use crate::tensor::load;
use crate::tensor::table::Role;
use crate::text::{count, list, printable};
use crate::units::significant;
use crate::{LocalFederation, Options, Tensors};

const ROUND: &str = "demo";

#[derive(clap::Args)]
pub struct Arguments {
    /// One input file, table or model folder for each client [default: random vectors]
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

    /// The largest L2 norm of a client's floats, less --since
    #[arg(long, value_name = "B", allow_negative_numbers = true)]
    max_norm: Option<f64>,

    #[command(flatten)]
    selection: Selection,

    #[command(flatten)]
    privacy: PrivacyFlags,

    #[command(flatten)]
    scheme: SchemeFlags,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let clients =
        if arguments.files.is_empty() { arguments.clients } else { arguments.files.len() };
    let settings = arguments.scheme.settings(clients)?;
    let (Arguments { files, selection, .. }, out) = (&arguments, arguments.out.as_deref());
    selection.check_operation(arguments.mean)?;
    let models: Vec<Model> = match files.len() {
        0 if !selection.exclude.is_empty() => {
            return Err(Failure::Usage("--exclude needs input files; give two or more"));
        }
        0 if !selection.same.is_empty() || selection.since.is_some() => {
            return Err(Failure::Usage("--same and --since need input files; give two or more"));
        }
        0 => (0..clients)
            .map(|client| Model {
                input: lazy(sample::input(client, 100_000)),
                ..selection.without_input()
            })
            .collect(),
        1 => {
            return Err(Failure::Usage(
                "a sum needs at least two clients; give two or more files, or none",
            ));
        }
        _ => files
            .iter()
            .map(|file| selection.read(file, settings.protocol, arguments.privacy.is_on()))
            .collect::<Result<_, _>>()?,
    };
    alike::check(files, &models)?;
    for (client, model) in models.iter().enumerate() {
        match out {
            // A folder gets the first client's files, and the others may have other shards.
            Some(out) if client > 0 && out.is_dir() => model.rest.check_spared(out)?,
            Some(_) => model.check_destination(out)?,
            None => {}
        }
    }
    // The plain result needs every input in memory.
    let start = selection.start(&models[0], out)?.zip(selection.since.as_ref());
    let start = start.map(|(start, path)| load(start, path)).transpose()?;
    // The clients are alike, so one's warnings stand for all.
    let warnings = files
        .iter()
        .zip(&models)
        .map(|(file, model)| unchecked::warnings(file, model, settings.protocol))
        .find(|warnings| !warnings.is_empty());
    outcome::warn_of(&mut io::stderr(), &warnings.unwrap_or_default())?;
    let local = settings.start_locally().await?;
    let result = demonstrate(&arguments, settings, &local, &models, start.as_ref()).await;
    local.stop().await;
    result
}

async fn demonstrate(
    arguments: &Arguments,
    Settings { protocol, scheme, .. }: Settings,
    local: &LocalFederation,
    models: &[Model],
    start: Option<&Tensors>,
) -> Result<(), Failure> {
    let input = |(client, model): (usize, &Model)| {
        load(model.input.clone(), &arguments.files.get(client).cloned().unwrap_or_default())
    };
    let inputs = &models.iter().enumerate().map(input).collect::<Result<Vec<_>, _>>()?;
    let (rest, table) = (&models[0].rest, models[0].table.as_ref());
    let (mut out, is_mean) = (io::stdout(), arguments.mean);
    let what = if is_mean { "mean" } else { "sum" };
    let values: usize = match table {
        Some(table) => table.height() * table.with_role(Role::Added).count(),
        None => inputs[0].values().map(|tensor| tensor.shape().iter().product::<usize>()).sum(),
    };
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
        let client = local.trial_client(index, &sample::dead_links(&scheme, index))?;
        let options = arguments.privacy.apply(Options::default().max_norm(arguments.max_norm));
        let options = models[index].apply(start.cloned().map(lazy), options);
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
    let explained = rounds.into_iter().zip(models).map(async |(round, model)| {
        round.await.map_err(|error| table::explain(model.table.as_ref(), error))
    });
    let outcomes = try_join_all(explained).await?;
    let elapsed = started.elapsed();
    drop(bar);
    // Excluded tensors may be too large to print.
    let around = if arguments.out.is_some() { rest } else { &rest.labels() };
    let mut first = outcomes[0].clone();
    let whole = Whole::new((around, table), &mut first, None)?;
    outcome::warn_of(&mut io::stderr(), &first.warnings)?;

    let (observer, traffic) =
        (local.client(0)?, outcomes.iter().map(|outcome| outcome.traffic).collect::<Vec<_>>());
    grid::draw(
        &mut out,
        observer.federation(),
        &inspect::status(&observer.links, ROUND).await?,
        Some(&traffic),
    )?;
    let divisor = if is_mean { inputs.len() } else { 1 };
    let plain = match start.zip(arguments.privacy.dp_clip) {
        Some((start, clip)) => sample::plain_mean_since(inputs, start, clip),
        None => sample::plain_result(inputs, divisor, arguments.privacy.dp_clip),
    };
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
    if let Some(columns) = whole.added_columns() {
        writeln!(out, "The columns that were added are {columns}.")?;
    }
    let kept = rest.names().filter(|name| !rest.is_compared(name));
    let kept: Vec<_> = kept.map(|name| printable(name, 80)).collect();
    if !kept.is_empty() {
        writeln!(out, "Each client kept {} to itself.", list(&kept))?;
    }
    let files = models[0].same_files.iter().flat_map(|path| path.file_name()?.to_str());
    let compared = models[0].labels.keys().map(String::as_str).chain(files);
    let compared: Vec<_> = compared.map(|name| printable(name, 80)).collect();
    if !compared.is_empty() {
        writeln!(out, "All clients have the same {}.", list(&compared))?;
    }
    if let Some(norm) = outcomes[0].mean_norm {
        let norms: Vec<_> = outcomes.iter().flat_map(|o| o.update_norm).map(significant).collect();
        let (norms, mean) = (list(&norms), significant(norm));
        writeln!(out, "The updates have the norms {norms}, and their {what} has {mean}.")?;
    }
    if let Some(path) = &arguments.out {
        whole.write(path)?;
        writeln!(out, "Wrote {}.", path.display())?;
    } else if values <= 100 {
        whole.print(&mut out)?;
    }
    Ok(())
}
