//! `veilsum federation`.

mod answer;
pub mod entries;
mod propose;
mod setup;
mod show;

use std::io::{self, BufRead, IsTerminal, Write};

use super::Failure;
use crate::client::roster::answers::StepError;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a federation file from the members' public keys and the servers' URLs
    New(setup::New),
    /// Fetch the federation file from a server, if it has this fingerprint
    Join(setup::Join),
    /// Propose new members or observers
    Add(propose::Add),
    /// Propose to remove members or observers
    Remove(propose::Remove),
    /// Propose other settings for the same roster
    Set(propose::Set),
    /// Propose a new key for this client, and sign it with the old one
    Rotate(propose::Rotate),
    /// Have the servers refuse this key at once, because it may have been stolen
    Revoke(answer::Revoke),
    /// Bring the federation file up to date, and list the roster and the open proposals
    Pending(answer::Pending),
    /// Approve a proposal. It takes effect once every member that stays has done so
    Approve(answer::Answer),
    /// Reject a proposal, which releases those who have approved it
    Reject(answer::Answer),
}

pub async fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::New(arguments) => setup::new(arguments),
        Command::Join(arguments) => setup::join(arguments).await,
        Command::Add(arguments) => propose::add(arguments).await,
        Command::Remove(arguments) => propose::remove(arguments).await,
        Command::Set(arguments) => propose::set(arguments).await,
        Command::Rotate(arguments) => propose::rotate(arguments).await,
        Command::Revoke(arguments) => answer::revoke(arguments).await,
        Command::Pending(arguments) => answer::pending(arguments).await,
        Command::Approve(arguments) => answer::approve(arguments).await,
        Command::Reject(arguments) => answer::reject(arguments).await,
    }
}

impl From<StepError> for Failure {
    fn from(error: StepError) -> Self {
        match error {
            StepError::Client(error) => error.into(),
            error => Self::Command(error.into()),
        }
    }
}

/// A failure that is all in its message.
fn refusal(message: String) -> Failure {
    Failure::Command(message.into())
}

/// People read a fingerprint out in groups, and may type it in capitals.
fn parse_fingerprint(text: &str) -> Result<String, &'static str> {
    let digits = text.replace([' ', '-', ':'], "").trim().to_ascii_lowercase();
    let is_valid = digits.len() == 32 && digits.chars().all(|c| c.is_ascii_hexdigit());
    is_valid.then_some(digits).ok_or("a fingerprint has 32 hex digits; give all of them")
}

/// The user's reply to `question`, or `None` if there is no terminal to ask at.
fn ask(question: &str) -> Result<Option<String>, Failure> {
    if !io::stdin().is_terminal() {
        return Ok(None);
    }
    write!(io::stderr(), "{question} ")?;
    let reply = tokio::task::block_in_place(|| io::stdin().lock().lines().next());
    Ok(reply.and_then(Result::ok).map(|reply| reply.trim().to_owned()))
}

/// Shows `warning`, and fails unless the user goes on.
fn confirm(warning: &str, is_confirmed: bool) -> Result<(), Failure> {
    writeln!(io::stderr(), "warning: {warning}")?;
    if is_confirmed || ask("Type yes to go on:")?.is_some_and(|reply| reply == "yes") {
        return Ok(());
    }
    Err(Failure::Usage("nothing was done; run this again with --yes to go on"))
}
