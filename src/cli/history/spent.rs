//! `--spent` and `--restate-spent`.

use std::io::{self, Write};

use serde_json::json;
use veilsum_protocol::numbers::privacy::budget::{PATIENT_FACTOR, epsilon_of};

use super::source::Source;
use crate::Error;
use crate::cli::Failure;
use crate::client::history::Settings;
use crate::units::significant;

pub fn show(source: &Source, keys: Vec<String>, json: bool) -> Result<(), Failure> {
    // A member's own figure is the one that its next call would go by.
    let rho = if source.is_own() {
        source.client()?.rho_spent().map_err(Error::from)?
    } else {
        let log = source.find()?;
        log.verify(&log.trust(keys), |_| Ok(()))?.rho_spent.ok_or(Failure::Usage(
            "this log was damaged, and its member has not stated what was spent since; see \
             --restate-spent",
        ))?
    };
    let (delta, budget) = Settings::usual()?.delta_and_budget();
    let (epsilon, patient) = (epsilon_of(rho, delta)?, epsilon_of(PATIENT_FACTOR * rho, delta)?);
    let mut out = io::stdout();
    if json {
        let figures = json!({
            "rho": rho, "epsilon": epsilon, "delta": delta, "patient_epsilon": patient, "budget": budget
        });
        return Ok(writeln!(out, "{figures}")?);
    }
    writeln!(out, "rho      {}\nepsilon  {epsilon:.6}\ndelta    {delta:e}", significant(rho))?;
    budget.iter().try_for_each(|budget| writeln!(out, "budget   {budget}"))?;
    Ok(writeln!(out, "patient_epsilon  {patient:.6}")?)
}

pub fn restate(source: &Source, rho: f64) -> Result<(), Failure> {
    let client = source.client()?;
    if !source.is_own() {
        return Err(Failure::Usage("--restate-spent writes to the key's own log; name no other"));
    }
    client.restate_spent(rho).map_err(Error::from)?;
    Ok(writeln!(io::stdout(), "The log of {} now has a rho of {rho} as spent.", client.name())?)
}
