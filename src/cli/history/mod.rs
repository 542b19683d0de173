//! `veilsum history`.

mod check;
mod compare;
mod error;
mod input;
mod list;
mod rows;
mod source;
mod spent;

use std::path::PathBuf;

use veilsum_protocol::crypto::keys::PublicKeys;

use super::Failure;
use super::model::Selection;
use source::Source;

/// clap waives `requires` if a conflicting flag is given, so the flags of `--verify` name these too.
const OTHER_TASKS: [&str; 5] = ["head", "compare", "spent", "restate_spent", "input"];

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("task").multiple(false))]
pub struct Arguments {
    #[command(flatten)]
    source: Source,

    /// List only the calls under this round name
    #[arg(long, value_name = "NAME", conflicts_with = "task")]
    round: Option<String>,

    /// List only the latest rows
    #[arg(long, value_name = "N", conflicts_with = "task")]
    last: Option<usize>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// List as CSV
    #[arg(long, conflicts_with_all = ["json", "task"])]
    csv: bool,

    /// Check the signatures and the chain, and name the first entry that was changed, removed or moved
    #[arg(long, group = "task")]
    verify: bool,

    /// A public key that is known to be the member's, beside the one in the federation file. Repeat it for a key that was lost
    #[arg(long, value_name = "KEY", value_parser = parse_public_key)]
    public_key: Vec<String>,

    /// With --verify: a head that was kept, which shows a cut tail or a rewrite
    #[arg(long, value_name = "FILE", requires = "verify", conflicts_with_all = OTHER_TASKS)]
    against: Option<PathBuf>,

    /// With --verify: also check the contributors' signed notices, which takes longer
    #[arg(long, requires = "verify", conflicts_with_all = OTHER_TASKS)]
    notices: bool,

    /// Check the log, and print a signed head for an auditor to keep. It needs --key
    #[arg(long, group = "task")]
    head: bool,

    /// Check this log and another member's, and compare them on the rounds that they share
    #[arg(long, value_name = "LOG", group = "task")]
    compare: Option<PathBuf>,

    /// Show what the rounds with noise have cost, at VEILSUM_DP_DELTA or 1e-5
    #[arg(long, group = "task")]
    spent: bool,

    /// Log that this much rho has been spent, so that a budget can go on after its record was lost. It needs --key
    #[arg(long, value_name = "RHO", group = "task", allow_negative_numbers = true)]
    restate_spent: Option<f64>,

    /// Check that this file was the input of --entry, as read with the call's --exclude and --same. It needs --key or --opening
    #[arg(long, value_name = "FILE", group = "task", requires = "entry")]
    input: Option<PathBuf>,

    /// With --input: the number of the call's entry
    #[arg(long, value_name = "N", requires = "input")]
    entry: Option<u64>,

    /// With --input: the key of that entry's hash, which the member's own check prints
    #[arg(long, value_name = "HEX", requires = "input")]
    opening: Option<blake3::Hash>,

    /// With --input: a pattern that the call excluded. Repeat it for more
    #[arg(long, value_name = "PATTERN", requires = "input")]
    exclude: Vec<String>,

    /// With --input: a pattern of the call's labels. Repeat it for more
    #[arg(long, value_name = "PATTERN", requires = "input")]
    same: Vec<String>,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    // A thread of its own lets a signal end a long check.
    crate::compute::blocking(move || execute(arguments)).await
}

fn execute(arguments: Arguments) -> Result<(), Failure> {
    let Arguments { source, json, public_key: keys, exclude, same, .. } = arguments;
    if let Some(rho) = arguments.restate_spent {
        return spent::restate(&source, rho);
    } else if arguments.spent {
        return spent::show(&source, keys, json);
    }
    let log = source.find()?;
    if arguments.verify {
        check::verify(&log, keys, arguments.against.as_deref(), arguments.notices, json)
    } else if arguments.head {
        check::head(&log, keys, &source.client()?)
    } else if let Some(other) = arguments.compare {
        compare::run(&log, &log.other(&other), keys, json)
    } else if let Some((file, entry)) = arguments.input.zip(arguments.entry) {
        let selection = Selection { exclude, same, same_file: Vec::new(), since: None };
        let claim = input::Claim { file, entry, selection, opening: arguments.opening };
        input::run(&source, &log, keys, claim, json)
    } else {
        let rows = rows::read(&log.path, arguments.round.as_deref(), arguments.last)?;
        Ok(list::print(&rows, json, arguments.csv)?)
    }
}

fn parse_public_key(text: &str) -> Result<String, &'static str> {
    let keys = PublicKeys::from_text(text.trim()).map(|keys| keys.to_text());
    keys.ok_or("expected a public key as the federation file has it")
}
