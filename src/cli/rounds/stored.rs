//! The rounds in one server's database, for its operator.

use std::io::{self, Write};

use serde_json::json;

use crate::cli::Failure;
use crate::cli::database::Database;
use crate::federation::token::unix_time;
use crate::server::store::RoundSummary;
use crate::text::{count, printable};
use crate::units::{show_bytes, show_seconds};

pub async fn run(database: &Database, json: bool) -> Result<(), Failure> {
    let store = database.open_existing().await?;
    let rounds = store.inventory().await;
    store.close().await;
    let (rounds, now, mut out) = (rounds?, unix_time(), io::stdout().lock());
    let age = |round: &RoundSummary| now.saturating_sub(round.created_at);
    let state = |round: &RoundSummary| match round {
        _ if round.is_finished(now) => "finished",
        _ if round.is_solo() => "solo",
        _ => "open",
    };
    let reserved: u64 = rounds.iter().map(|round| round.reserved_bytes).sum();
    if json {
        let entry = |round: &RoundSummary| {
            json!({
                "id": round.id, "name": round.name, "creator": round.creator, "state": state(round),
                "reserved_bytes": round.reserved_bytes, "created_at": round.created_at, "age": age(round),
            })
        };
        let rounds = Vec::from_iter(rounds.iter().map(entry));
        return Ok(writeln!(out, "{}", json!({"rounds": rounds, "reserved_bytes": reserved}))?);
    }
    if !rounds.is_empty() {
        writeln!(out, "{:36}  {:>10}  {:>10}  {:8}  creator", "round", "reserved", "age", "state")?;
    }
    for round in &rounds {
        let (size, age) = (show_bytes(round.reserved_bytes), show_seconds(age(round)));
        let (state, creator) = (state(round), printable(&round.creator, 64));
        writeln!(out, "{}  {size:>10}  {age:>10}  {state:8}  {creator}", round.id)?;
    }
    Ok(writeln!(out, "{}, {} reserved", count(rounds.len(), "round"), show_bytes(reserved))?)
}
