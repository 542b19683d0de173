//! `veilsum federation pending`, `approve`, `reject` and `revoke`.

use std::io::{self, Write};

use veilsum_protocol::roster::docket::AnswerError;
use veilsum_protocol::roster::proposal::Checked;

use super::propose::Member;
use super::{Failure, ask, confirm, parse_fingerprint, show};
use crate::client::roster::answers::{StepError, Verdict};
use crate::client::roster::exchange::View;
use crate::text::list;
use crate::{Client, Identity};

#[derive(clap::Args)]
pub struct Pending {
    #[command(flatten)]
    member: Member,

    /// Print JSON instead of text
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Answer {
    /// The fingerprint that the file would have after the change. Without it, the open proposals are shown first
    #[arg(long, value_parser = parse_fingerprint)]
    fingerprint: Option<String>,

    #[command(flatten)]
    member: Member,
}

#[derive(clap::Args)]
pub struct Revoke {
    /// Go on without asking, although this cannot be undone
    #[arg(long)]
    yes: bool,

    #[command(flatten)]
    member: Member,
}

pub async fn pending(Pending { member, json }: Pending) -> Result<(), Failure> {
    let client = member.client()?;
    let (view, mut out) = (client.view().await?, io::stdout());
    if json {
        return Ok(writeln!(out, "{}", show::json(&view))?);
    }
    if client.links.successor.get().is_some() {
        writeln!(out, "The roster has changed, and the federation file is now up to date.")?;
    }
    show::roster(&mut out, &view.links.federation)?;
    for name in view.revoked() {
        writeln!(
            out,
            "{name} has revoked its key. Remove it, or add a new key for it with --lost-key."
        )?;
    }
    for (server, failure) in &view.failures {
        writeln!(
            io::stderr(),
            "warning: no answer from {}: {failure}",
            view.links.server_name(*server)
        )?;
    }
    if view.docket.iter().all(Checked::is_rejected) {
        writeln!(out, "\nNo proposal is open.")?;
    }
    for proposal in view.docket.iter() {
        writeln!(out)?;
        show::proposal(&mut out, &view, proposal)?;
    }
    Ok(())
}

pub async fn approve(arguments: Answer) -> Result<(), Failure> {
    let client = arguments.member.client()?;
    let (mut view, mut out) = (client.view_to_approve().await?, io::stdout());
    if arguments.fingerprint == Some(view.links.federation.fingerprint()) {
        if view.docket.iter().any(|each| !each.is_rejected()) {
            return Err(Failure::Usage(
                "nothing was approved, since that is the fingerprint of the roster in force; \
                 `veilsum federation pending` lists the proposals",
            ));
        }
        return Ok(writeln!(out, "That roster is in force already.")?);
    }
    let fingerprint = confirmed(&view, arguments.fingerprint)?;
    let proposal = client.answer(&mut view, &fingerprint, Verdict::Approve).await?;
    if !proposal.keeps(&view.links.name) {
        return Ok(writeln!(out, "\nApproved. The members that stay decide.")?);
    }
    conclude(&client, &proposal).await
}

pub async fn reject(arguments: Answer) -> Result<(), Failure> {
    let client = arguments.member.client()?;
    let mut view = client.view().await?;
    let fingerprint = confirmed(&view, arguments.fingerprint)?;
    client.answer(&mut view, &fingerprint, Verdict::Reject).await?;
    Ok(writeln!(io::stdout(), "\nRejected. Those who approved it may now approve another.")?)
}

pub async fn revoke(Revoke { yes, member }: Revoke) -> Result<(), Failure> {
    let named = Identity::load(&member.credentials.key)?;
    let client = member.client()?;
    let name = client.name();
    confirm(
        &format!(
            "the servers will refuse this key for good. Unless it has been rotated, {name} is then absent from every round until the members approve a new key"
        ),
        yes,
    )?;
    client.revoke(&named).await?;
    let mut out = io::stdout();
    if client.federation().parties().all(|(_, keys)| keys != named.keys.public()) {
        return Ok(writeln!(out, "Every server now refuses this key, which had been rotated.")?);
    }
    writeln!(out, "Every server now refuses this key. To come back, make a new one with")?;
    writeln!(
        out,
        "`veilsum keygen --name {name} --out FILE`, and have a member propose it with `veilsum federation add --lost-key`."
    )?;
    Ok(())
}

pub fn how_to_approve(out: &mut impl Write, proposal: &Checked) -> io::Result<()> {
    let awaited = list(&Vec::from_iter(proposal.awaited()));
    writeln!(
        out,
        "Tell the members its fingerprint by a channel that they trust. Each of {awaited} runs:"
    )?;
    writeln!(out, "  veilsum federation approve --fingerprint {}", proposal.fingerprint())
}

/// Shows the proposal that is being answered, and returns its fingerprint as the user has given it.
fn confirmed(view: &View, given: Option<String>) -> Result<String, Failure> {
    let is_meant =
        |each: &&Checked| given.as_ref().map_or(!each.is_rejected(), |f| f == each.fingerprint());
    let meant = Vec::from_iter(view.docket.iter().filter(is_meant));
    for proposal in &meant {
        show::proposal(&mut io::stdout(), view, proposal)?;
    }
    match given {
        Some(_) if meant.is_empty() => Err(StepError::from(AnswerError::Unknown).into()),
        Some(given) => Ok(given),
        None if meant.is_empty() => {
            Err(Failure::Usage("no proposal is open, so there is nothing to answer"))
        }
        None => match ask("Type the fingerprint that the proposer has told you:")? {
            Some(typed) => parse_fingerprint(&typed).map_err(Failure::Usage),
            None => Err(Failure::Usage(
                "nothing was answered; compare the fingerprint with the proposer, and give it with --fingerprint",
            )),
        },
    }
}

/// Says whether this approval was the last. Another may have come at the same time.
async fn conclude(client: &Client, proposal: &Checked) -> Result<(), Failure> {
    let (view, mut out) = (client.view().await?, io::stdout());
    match view.docket.get(proposal.hash()) {
        Some(open) => writeln!(
            out,
            "\nApproved. It waits for {}. Your next call after that updates your federation file.",
            list(&Vec::from_iter(open.awaited()))
        )?,
        None => writeln!(out, "\nApproved by all. The new roster is in force.")?,
    }
    Ok(())
}
