//! A round's result: its file, and what to know about it.

use std::io::{self, BufWriter, Write};

use serde::Serialize;

use crate::cli::Failure;
use crate::cli::arguments::Retrieval;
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
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<serde_json::Value>,
}

/// `rest` is what the client's file holds beside the tensors that were sent.
pub fn deliver(
    client: &Client,
    retrieval: &Retrieval,
    outcome: &Outcome,
    rest: &Checkpoint,
) -> Result<(), Failure> {
    let (whole, kept) = (rest.with(&outcome.value), &Vec::from_iter(rest.names()));
    if let Some(path) = &retrieval.out {
        whole.write(path)?;
    }
    warn(&mut io::stderr(), client, outcome)?;
    let mut stdout = BufWriter::new(io::stdout().lock());
    if retrieval.json {
        let mut value = None;
        if retrieval.out.is_none() {
            let mut text = Vec::new();
            write_json(&mut text, whole.tensors())?;
            value = Some(serde_json::from_slice(&text).map_err(io::Error::from)?);
        }
        writeln!(
            stdout,
            "{}",
            crate::api::to_json(&Summary { round: &retrieval.round, outcome, kept, value })
        )?;
    } else if let Some(path) = &retrieval.out {
        writeln!(stdout, "wrote         {}", path.display())?;
        describe(&mut stdout, outcome, kept)?;
    } else {
        write_json(&mut stdout, whole.tensors())?;
        describe(&mut io::stderr(), outcome, kept)?;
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
            "warning: suspect {} of sending wrong data; tell the operator. The result passed its check",
            list(&outcome.suspects)
        )?;
    }
    warn_of_numbers(out, outcome)
}

pub fn warn_of_numbers(out: &mut impl Write, outcome: &Outcome) -> io::Result<()> {
    outcome.warnings.iter().try_for_each(|warning| writeln!(out, "warning: {warning}"))
}

fn describe(out: &mut impl Write, outcome: &Outcome, kept: &[&String]) -> io::Result<()> {
    writeln!(out, "contributors  {}", list(&outcome.contributors))?;
    if !outcome.dropped.is_empty() {
        writeln!(out, "dropped       {}", list(&outcome.dropped))?;
    }
    if let Some(weight) = outcome.total_weight {
        writeln!(out, "total weight  {weight}")?;
    }
    if outcome.clipped > 0 {
        writeln!(out, "clipped       {} of this client's values", outcome.clipped)?;
    }
    if !outcome.rounded.is_empty() {
        let names: Vec<_> = outcome.rounded.iter().map(|name| printable(name, 80)).collect();
        writeln!(out, "rounded       {} (integer tensors)", list(&names))?;
    }
    if !kept.is_empty() {
        let names: Vec<_> = kept.iter().map(|name| printable(name, 80)).collect();
        writeln!(out, "kept          {} (excluded)", list(&names))?;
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
