//! `veilsum withdraw`.

use std::io::{self, Write};

use uuid::Uuid;

use super::Failure;
use super::arguments::Credentials;
use crate::Options;
use crate::api::OpenRound;
use crate::client::withdrawal::{self, Created};
use crate::text::count;
use crate::units::{show_bytes, show_seconds};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    credentials: Credentials,

    /// Withdraw the rounds with this name. It can be repeated
    #[arg(long, value_name = "NAME")]
    round: Vec<String>,

    /// Withdraw the round with this id. It can be repeated
    #[arg(long, value_name = "ID")]
    id: Vec<Uuid>,

    /// Withdraw every round that no other client has come to
    #[arg(long, conflicts_with_all = ["round", "id"])]
    all: bool,
}

pub async fn run(Arguments { credentials, round, id, all }: Arguments) -> Result<(), Failure> {
    let (client, warnings) = (credentials.client()?, Options::default().warnings);
    let names: Vec<_> =
        round.iter().map(|name| client.links.name_id(name)).collect::<Result<_, _>>()?;
    let mut rounds = withdrawal::list(&client.links, &warnings).await?;
    if !all && names.is_empty() && id.is_empty() {
        show(&rounds, |round| if round.solo { "solo" } else { "others have come" })?;
        let (name, open) = (client.name(), count(rounds.len(), "open round"));
        let advice = match rounds.iter().any(|created| created.round.solo) {
            true => " Withdraw the solo ones with --all, --round NAME or --id ID.",
            false => "",
        };
        return Ok(writeln!(io::stdout(), "{name} has created {open}.{advice}")?);
    }
    rounds.retain(|Created { round, .. }| {
        all || id.contains(&round.id) || names.iter().any(|&name| round.has_name(name))
    });
    let withdrawn = withdrawal::withdraw(&client.links, &rounds, &warnings).await?;
    let is_gone = |round: &OpenRound| withdrawn.contains(&round.id);
    show(&rounds, |round| if is_gone(round) { "withdrawn" } else { "kept: others have come" })?;
    let gone = || rounds.iter().map(|created| &created.round).filter(|round| is_gone(round));
    if !id.iter().all(|id| withdrawn.contains(id))
        || !names.iter().all(|&name| gone().any(|round| round.has_name(name)))
    {
        return Err(Failure::Usage(
            "a name or id that was given matches no solo round of this client; leave out --round \
             and --id to list its open rounds",
        ));
    }
    Ok(writeln!(io::stdout(), "{} withdrew {}.", client.name(), count(withdrawn.len(), "round"))?)
}

fn show(rounds: &[Created], state: impl Fn(&OpenRound) -> &'static str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if !rounds.is_empty() {
        writeln!(out, "{:36}  {:>10}  {:>10}  state", "round", "reserved", "age")?;
    }
    rounds.iter().try_for_each(|Created { round, .. }| {
        let (size, age) = (show_bytes(round.reserved_bytes), show_seconds(round.age));
        writeln!(out, "{}  {size:>10}  {age:>10}  {}", round.id, state(round))
    })
}
