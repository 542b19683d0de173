//! `veilsum privacy`.

use std::io::{self, Write};

use super::Failure;
use crate::Budget;
use crate::units::significant;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    known: Known,

    /// How many rounds one client's data goes into, counting those that fail
    #[arg(long, value_name = "N", default_value_t = 1)]
    rounds: u64,

    /// The δ that goes with ε; well below one over the number of clients, or of patients for patient_epsilon
    #[arg(long, value_name = "D", default_value = "1e-5", allow_negative_numbers = true)]
    delta: f64,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Known {
    /// The --dp-noise of each round, to get ε
    #[arg(long, alias = "dp-noise", value_name = "Z", allow_negative_numbers = true)]
    noise: Option<f64>,

    /// The ε that all rounds together may cost for a whole client, to get the noise. Twice that noise gives this ε for one patient
    #[arg(long, value_name = "EPSILON", allow_negative_numbers = true)]
    epsilon: Option<f64>,
}

pub fn run(Arguments { known, rounds, delta, json }: Arguments) -> Result<(), Failure> {
    let budget = match known.noise {
        Some(noise) => Budget::of_noise(noise, rounds, delta)?,
        None => Budget::of_epsilon(known.epsilon.unwrap_or_default(), rounds, delta)?,
    };
    let (Budget { noise, rho, epsilon, .. }, mut out) = (budget, io::stdout());
    if json {
        return Ok(writeln!(out, "{}", crate::api::to_json(&budget))?);
    }
    writeln!(out, "noise    {noise}\nrounds   {rounds}\nrho      {}", significant(rho))?;
    writeln!(out, "epsilon  {epsilon:.6}\ndelta    {delta:e}")?;
    writeln!(out, "patient_rho      {}", significant(budget.patient_rho))?;
    Ok(writeln!(out, "patient_epsilon  {:.6}", budget.patient_epsilon)?)
}
