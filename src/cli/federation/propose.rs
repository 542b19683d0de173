//! `veilsum federation add`, `remove`, `set` and `rotate`.

use std::io::{self, Write};
use std::path::PathBuf;

use rand::RngExt;
use veilsum_protocol::roster::change::{Change, ChangeError};
use veilsum_protocol::roster::docket::AnswerError;
use veilsum_protocol::roster::proposal::Checked;

use super::{Failure, answer, confirm, entries, refusal, show};
use crate::cli::arguments::{Credentials, State};
use crate::cli::interrupt;
use crate::client::roster::answers::{StepError, Verdict};
use crate::client::roster::exchange::View;
use crate::client::roster::folder::Folder;
use crate::federation::Name;
use crate::{Client, Error, Identity, system_rng};

/// The flags of every command that acts for a member.
#[derive(clap::Args)]
pub struct Member {
    #[command(flatten)]
    pub credentials: Credentials,

    #[command(flatten)]
    state: State,
}

#[derive(clap::Args)]
pub struct Settings {
    /// The lowest --min-clients that a round may use after the change [default: as now, or every member if it is every member now]
    #[arg(long, value_name = "N")]
    min_clients: Option<u32>,

    /// The colluding clients that every round must withstand after the change, or none [default: as now]
    #[arg(long, value_name = "N|none", value_parser = parse_colluding)]
    colluding_clients: Option<Colluding>,

    /// Whether every weighted mean is dequantised after the change [default: as now]
    #[arg(long, value_name = "true|false", hide_possible_values = true)]
    dequantise: Option<bool>,
}

#[derive(Clone, Copy)]
struct Colluding(Option<u32>);

#[derive(clap::Args)]
pub struct Add {
    /// Each newcomer's entry as `veilsum keygen` printed it: a file, or NAME=PUBLIC_KEY
    #[arg(value_name = "ENTRY", required = true)]
    entries: Vec<String>,

    /// They may only list rounds. Servers then learn the rounds' names
    #[arg(long)]
    observer: bool,

    /// The names are on the roster, and their old keys are lost or revoked
    #[arg(long)]
    lost_key: bool,

    #[command(flatten)]
    settings: Settings,

    #[command(flatten)]
    member: Member,
}

#[derive(clap::Args)]
pub struct Remove {
    /// The members or observers to remove
    #[arg(value_name = "NAME", required = true)]
    names: Vec<Name>,

    #[command(flatten)]
    settings: Settings,

    #[command(flatten)]
    member: Member,
}

#[derive(clap::Args)]
pub struct Set {
    #[command(flatten)]
    settings: Settings,

    #[command(flatten)]
    member: Member,
}

#[derive(clap::Args)]
pub struct Rotate {
    /// The new key file. It is made unless it exists
    #[arg(long, value_name = "FILE")]
    new_key: PathBuf,

    /// Go on without asking, although the new key cannot fetch earlier rounds
    #[arg(long)]
    yes: bool,

    #[command(flatten)]
    member: Member,
}

impl Member {
    pub fn client(self) -> Result<Client, Failure> {
        Ok(self.state.apply(self.credentials.client()?))
    }
}

pub async fn add(
    Add { entries, observer, lost_key, settings, member }: Add,
) -> Result<(), Failure> {
    let (entries, client) = (entries::read(&entries)?, member.client()?);
    let view = client.view().await?;
    let (federation, mut change) = (&view.links.federation, unchanged(&view));
    for (name, keys) in entries {
        let is_observer = match federation.parties().find(|(listed, _)| **listed == name) {
            Some((_, listed)) if *listed != keys && !lost_key => {
                return Err(refusal(format!(
                    "{name} is on the roster with another key; have it run `veilsum federation \
                     rotate`, or give --lost-key if it cannot"
                )));
            }
            None if lost_key => {
                return Err(refusal(format!("{name} is not on the roster; leave out --lost-key")));
            }
            _ => observer || federation.observers.contains_key(&name),
        };
        if is_observer { &mut change.observers } else { &mut change.clients }
            .insert(name, Some(keys));
    }
    propose(&client, view, change, settings).await
}

pub async fn remove(Remove { names, settings, member }: Remove) -> Result<(), Failure> {
    let client = member.client()?;
    let view = client.view().await?;
    let (federation, mut change) = (&view.links.federation, unchanged(&view));
    for name in names.iter().map(Name::to_string) {
        if federation.clients.contains_key(&name) {
            change.clients.insert(name, None);
        } else if federation.observers.contains_key(&name) {
            change.observers.insert(name, None);
        } else {
            return Err(refusal(format!(
                "{name} is not on the roster; `veilsum federation pending` lists it"
            )));
        }
    }
    propose(&client, view, change, settings).await
}

pub async fn set(Set { settings, member }: Set) -> Result<(), Failure> {
    let client = member.client()?;
    let view = client.view().await?;
    let change = unchanged(&view);
    propose(&client, view, change, settings).await
}

pub async fn rotate(Rotate { new_key, yes, member }: Rotate) -> Result<(), Failure> {
    let old_key = member.credentials.key.clone();
    let (old, client) = (Identity::load(&old_key)?, member.client()?);
    let mut view = client.view().await?;
    let links = view.links.clone();
    if old.keys.public() != links.identity.keys.public() {
        return Err(Failure::Usage(
            "--key is not the key that the roster lists now; give that one",
        ));
    }
    let is_made = !new_key.exists();
    let new = if is_made { Identity::generate() } else { Identity::load(&new_key)? };
    let mut change = unchanged(&view);
    change.clients.insert(links.name.clone(), Some(new.keys.public().clone()));
    // An earlier run may have been cut short between the proposal and the approval.
    let is_same = |each: &&Checked| {
        !each.is_rejected()
            && each.proposal().change
                == Change { nonce: each.proposal().change.nonce, ..change.clone() }
    };
    let begun = view.docket.iter().find(is_same).cloned();
    if let Some(open) =
        view.docket.commitment(&links.name).filter(|open| Some(*open) != begun.as_ref())
    {
        return Err(StepError::from(AnswerError::Committed(open.fingerprint().to_owned())).into());
    }
    client.may_propose(&view, &change)?;
    confirm(
        "the new key cannot fetch earlier rounds, and the old one will be refused. Fetch any \
         result that you still need first",
        yes,
    )?;
    if is_made {
        interrupt::deferred(|| new.save(&new_key))?;
    }
    let folder = Folder::of(&links.federation).ok_or(StepError::Change(ChangeError::Format1))?;
    folder.link((&links, &old_key), (&new, &new_key)).map_err(Error::from)?;
    let proposal = match begun {
        Some(proposal) => proposal,
        None => client.propose_change(&mut view, change).await?,
    };
    let proposal = client.answer(&mut view, proposal.fingerprint(), Verdict::Approve).await?;
    let mut out = io::stdout();
    show::proposal(&mut out, &view, &proposal)?;
    writeln!(out, "\nThe new key is in {}; keep it secret.", new_key.display())?;
    writeln!(
        out,
        "Keep the old file until `veilsum federation pending` shows the change in force.\nRunning clients move to the new key by themselves."
    )?;
    Ok(answer::how_to_approve(&mut out, &proposal)?)
}

fn unchanged(view: &View) -> Change {
    Change::empty(&view.links.federation.shared(), &view.links.name, system_rng().random())
}

async fn propose(
    client: &Client,
    mut view: View,
    mut change: Change,
    settings: Settings,
) -> Result<(), Failure> {
    let federation = &view.links.federation;
    let added =
        change.clients.keys().filter(|name| !federation.clients.contains_key(*name)).count();
    let removed = change.clients.values().filter(|keys| keys.is_none()).count();
    let (before, after) = (federation.clients.len(), federation.clients.len() + added - removed);
    // A number that was chosen stays, since running programs pass it.
    let usual =
        if federation.min_clients == before { after } else { federation.min_clients.min(after) };
    change.min_clients = settings.min_clients.unwrap_or(usual as u32);
    change.colluding_clients =
        settings.colluding_clients.map_or(change.colluding_clients, |given| given.0);
    change.dequantise = settings.dequantise.unwrap_or(change.dequantise);
    let proposal = client.propose_change(&mut view, change).await?;
    let mut out = io::stdout();
    show::proposal(&mut out, &view, &proposal)?;
    writeln!(out)?;
    Ok(answer::how_to_approve(&mut out, &proposal)?)
}

fn parse_colluding(text: &str) -> Result<Colluding, &'static str> {
    match text {
        "none" => Ok(Colluding(None)),
        _ => text
            .parse()
            .map(|count| Colluding(Some(count)))
            .map_err(|_| "give a whole number, or none"),
    }
}
