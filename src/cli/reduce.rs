//! `veilsum sum` and `veilsum mean`.

use std::io;
use std::path::PathBuf;

use super::arguments::{BudgetFlags, Credentials, PrivacyFlags, Retrieval, State};
use super::model::Selection;
use super::show::{outcome, progress, unchecked};
use super::whole::Whole;
use super::{Failure, table};
use crate::client::history::entry::Action;
use crate::{Field, Options, system_rng};

#[derive(clap::Args)]
pub struct Arguments {
    /// This client's tensors or table: a .safetensors, .npy, .npz, .json, .csv or .tsv file, the index of a sharded checkpoint, or the folder of a Hugging Face model or adapter
    input: PathBuf,

    #[command(flatten)]
    credentials: Credentials,

    #[command(flatten)]
    pub retrieval: Retrieval,

    /// This client's weight in a mean, such as its sample count. All clients give one, or none. The other clients can work it out; servers cannot
    #[arg(long, value_name = "W", allow_negative_numbers = true)]
    weight: Option<f64>,

    /// m31 (4 bytes a symbol) or m61 (8) [default: m31, or m61 for long float64 tensors, for dequantised ones beside no long tensor, with --bound or --clip, and in format 1]
    #[arg(long, env = "VEILSUM_FIELD")]
    field: Option<Field>,

    /// The largest |value| of any client. Format 2 measures the ranges without it
    #[arg(long, env = "VEILSUM_BOUND", value_name = "B", allow_negative_numbers = true)]
    bound: Option<f64>,

    /// The largest weight of any client
    #[arg(long, value_name = "W", allow_negative_numbers = true)]
    max_weight: Option<f64>,

    /// The largest L2 norm of a client's floats, less --since. A client over it declines the round
    #[arg(long, value_name = "B", allow_negative_numbers = true)]
    max_norm: Option<f64>,

    /// Clip values that are out of range instead of refusing them. With --max-norm, scale the input down to it instead
    #[arg(long)]
    clip: bool,

    /// In a weighted mean, move each float at random within its last place, against a member that solves the sum for others' values. The federation file can turn it on for every call
    #[arg(long)]
    dequantise: bool,

    /// With 16, long float tensors take two bytes a value and not four. That suits bfloat16, and updates under --since
    #[arg(long, value_name = "16")]
    bits: Option<u32>,

    #[command(flatten)]
    privacy: PrivacyFlags,

    #[command(flatten)]
    budget: BudgetFlags,

    /// The clients of this round, separated by commas [default: the whole roster]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    cohort: Option<Vec<String>>,

    /// Finish with as few as this many contributors [default: the whole cohort]
    #[arg(long, env = "VEILSUM_MIN_CLIENTS", value_name = "N")]
    min_clients: Option<usize>,

    #[command(flatten)]
    selection: Selection,

    #[command(flatten)]
    state: State,
}

pub async fn run(arguments: Arguments, is_mean: bool) -> Result<(), Failure> {
    let client = arguments.budget.apply(arguments.state.apply(arguments.credentials.client()?))?;
    let (retrieval, selection) = (&arguments.retrieval, &arguments.selection);
    let (protocol, out) = (client.federation().protocol, retrieval.out.as_deref());
    selection.check_operation(is_mean)?;
    let is_private = arguments.privacy.is_on();
    let action = if is_mean { Action::Mean } else { Action::Sum };
    let read = || {
        let model = selection.read(&arguments.input, protocol, is_private)?;
        Ok((selection.start(&model, out)?, model.within(arguments.bound)))
    };
    let (start, model) = match read() {
        Ok(read) => read,
        Err(failure) => {
            // With differential privacy, nothing may be posted that depends on the data.
            client.reject(&retrieval.round, action, !is_private, &Options::default()).await;
            return Err(failure);
        }
    };
    model.check_destination(out)?;
    let warnings = unchecked::warnings(&arguments.input, &model, protocol);
    outcome::warn_of(&mut io::stderr(), &warnings)?;
    let cohort: Option<Vec<String>> =
        arguments.cohort.map(|names| names.iter().map(|name| name.trim().to_owned()).collect());
    let bar = progress::bar();
    let options = retrieval
        .options()
        .on_progress(progress::listener(&bar))
        .weight(arguments.weight)
        .bound(arguments.bound)
        .max_weight(arguments.max_weight)
        .max_norm(arguments.max_norm)
        .clip(arguments.clip)
        .dequantise(arguments.dequantise)
        .bits(arguments.bits)
        .spool(model.spool(out))
        .cohort(cohort)
        .min_clients(arguments.min_clients);
    let mut options = model.apply(start, arguments.privacy.apply(options));
    options.spec.field = arguments.field;
    let operation = options.spec.operation(is_mean)?;
    let table = model.table.as_ref();
    let round = client.take_part(&retrieval.round, operation, model.input, &options, system_rng());
    let (mut result, journal) = round.await.map_err(|error| table::explain(table, error))?;
    drop(bar);
    // No later call could make a refused result right, so its journal goes too.
    let whole = Whole::new((&model.rest, table), &mut result, options.spool);
    if let Ok(whole) = &whole {
        outcome::deliver(&client, retrieval, (result, whole), &model.rest, warnings)?;
    }
    journal.finish().await;
    whole.map(drop)
}
