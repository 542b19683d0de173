//! A round's result: its file, and what to know about it.

use std::io::{self, BufWriter, Write};

use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::cli::Failure;
use crate::cli::arguments::Retrieval;
use crate::cli::whole::Whole;
use crate::tensor::{Checkpoint, write_json};
use crate::text::{list, printable};
use crate::units::{show_bytes, significant};
use crate::{Client, Outcome};

#[derive(Serialize)]
struct Summary<'a> {
    round: &'a str,
    #[serde(flatten)]
    outcome: &'a Outcome,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    kept: &'a [&'a String],
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    compared: &'a [&'a String],
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Ordered<'a>>,
}

/// A result with its names in order. A JSON value alone would put `arr_10` before `arr_2`.
struct Ordered<'a>(Value, Vec<&'a String>);

impl Serialize for Ordered<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self(value @ Value::Object(_), names) => {
                serializer.collect_map(names.iter().map(|&name| (name, &value[name])))
            }
            Self(lone, _) => lone.serialize(serializer),
        }
    }
}

/// `rest` is what the client's file holds beside the tensors that were sent. `shown` has the
/// warnings from before the round, which only the JSON repeats.
pub fn deliver(
    client: &Client,
    retrieval: &Retrieval,
    (mut outcome, whole): (Outcome, &Whole),
    rest: &Checkpoint,
    shown: Vec<String>,
) -> Result<(), Failure> {
    let (compared, kept): &(Vec<_>, Vec<_>) =
        &rest.names().partition(|name| rest.is_compared(name));
    if let Some(path) = &retrieval.out {
        whole.write(path)?;
    }
    warn(&mut io::stderr(), client, &outcome)?;
    outcome.warnings.splice(..0, shown);
    let outcome = &outcome;
    let mut stdout = BufWriter::new(io::stdout().lock());
    if retrieval.json {
        let (mut value, printed) = (None, retrieval.out.is_none().then(|| whole.to_checkpoint()));
        if let Some(whole) = &printed {
            let mut text = Vec::new();
            write_json(&mut text, whole)?;
            let parsed = serde_json::from_slice(&text).map_err(io::Error::from)?;
            value = Some(Ordered(parsed, whole.names_in_order()));
        }
        writeln!(
            stdout,
            "{}",
            crate::api::to_json(&Summary {
                round: &retrieval.round,
                outcome,
                kept,
                compared,
                value
            })
        )?;
    } else if let Some(path) = &retrieval.out {
        writeln!(stdout, "wrote         {}", path.display())?;
        describe(&mut stdout, outcome, whole, kept, compared)?;
    } else {
        whole.print(&mut stdout)?;
        describe(&mut io::stderr(), outcome, whole, kept, compared)?;
    }
    Ok(stdout.flush()?)
}

fn warn(out: &mut impl Write, client: &Client, outcome: &Outcome) -> io::Result<()> {
    if !outcome.contributed {
        writeln!(
            out,
            "warning: {} was left out of this round, so the result is over the others. \
             A longer --grace at every client waits for slow ones",
            client.name()
        )?;
    }
    if !outcome.suspects.is_empty() {
        writeln!(
            out,
            "warning: suspect {} of sending wrong data, or of being sent it by a contributor; tell the operator. The result passed its check",
            list(&outcome.suspects)
        )?;
    }
    warn_of(out, &outcome.warnings)
}

pub fn warn_of(out: &mut impl Write, warnings: &[String]) -> io::Result<()> {
    warnings.iter().try_for_each(|warning| writeln!(out, "warning: {warning}"))
}

fn describe(
    out: &mut impl Write,
    outcome: &Outcome,
    whole: &Whole,
    kept: &[&String],
    compared: &[&String],
) -> io::Result<()> {
    writeln!(out, "contributors  {}", list(&outcome.contributors))?;
    if !outcome.dropped.is_empty() {
        writeln!(out, "dropped       {}", list(&outcome.dropped))?;
    }
    if let Some(weight) = outcome.total_weight {
        writeln!(out, "total weight  {weight}")?;
    }
    if let Some(share) = outcome.weight_share {
        writeln!(out, "weight share  {}", significant(share))?;
    }
    if let Some(norm) = outcome.update_norm {
        writeln!(out, "update norm   {}", significant(norm))?;
    }
    if let Some(norm) = outcome.mean_norm {
        writeln!(out, "mean norm     {}", significant(norm))?;
    }
    if outcome.clipped > 0 {
        writeln!(out, "clipped       {} of this client's values", outcome.clipped)?;
    }
    if !outcome.rounded.is_empty() {
        let names: Vec<_> = outcome.rounded.iter().map(|name| printable(name, 80)).collect();
        writeln!(out, "rounded       {} (integer tensors)", list(&names))?;
    }
    if let Some(columns) = whole.added_columns() {
        writeln!(out, "added         {columns}")?;
    }
    if !kept.is_empty() {
        let names: Vec<_> = kept.iter().map(|name| printable(name, 80)).collect();
        writeln!(out, "kept          {} (excluded)", list(&names))?;
    }
    if !compared.is_empty() {
        let names: Vec<_> = compared.iter().map(|name| printable(name, 80)).collect();
        writeln!(out, "compared      {} (labels)", list(&names))?;
    }
    if let Some((rho, noise)) = outcome.rho.zip(outcome.noise_std) {
        writeln!(out, "rho           {}", significant(rho))?;
        writeln!(out, "noise         {} in each value (standard deviation)", significant(noise))?;
    }
    writeln!(out, "max error     {:e}", outcome.max_error)?;
    let traffic = outcome.traffic;
    writeln!(
        out,
        "traffic       {} sent, {} received",
        show_bytes(traffic.sent),
        show_bytes(traffic.received)
    )
}
