//! `veilsum federation new` and `join`.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use veilsum_protocol::params::version::Protocol;

use super::{Failure, entries, parse_fingerprint, refusal, show};
use crate::cli::interrupt;
use crate::client::links::name_on_roster;
use crate::client::roster::folder::Folder;
use crate::client::roster::join;
use crate::federation::edit::Source;
use crate::federation::{Authority, Name, ServerEntry, base_url};
use crate::text::{printable, shell_word};
use crate::{Federation, Identity, Scheme};

#[derive(clap::Args)]
pub struct New {
    /// Each member's entry as `veilsum keygen` printed it: a file, or NAME=PUBLIC_KEY
    #[arg(value_name = "ENTRY", required = true)]
    members: Vec<String>,

    /// A server's URL. Repeat it for more; without NAME they are server-1, server-2 and so on
    #[arg(long = "server", value_name = "[NAME=]URL", required = true)]
    servers: Vec<String>,

    /// The PEM certificate of a private CA, for the server NAME or else for all. It is copied into the file
    #[arg(long, value_name = "[NAME=]FILE")]
    ca: Vec<String>,

    /// The entry of a party that may only list rounds. Servers then learn the rounds' names
    #[arg(long = "observer", value_name = "ENTRY")]
    observers: Vec<String>,

    /// The federation's name, which no other federation of these members may have [default: a random one]
    #[arg(long)]
    id: Option<Name>,

    /// The links of each client that may be dead [default: 1, or 0 with fewer than 3 servers]
    #[arg(long, value_name = "N")]
    stragglers: Option<usize>,

    /// The lowest --min-clients that a round may use [default: every member, so no dropouts]
    #[arg(long, value_name = "N")]
    min_clients: Option<usize>,

    /// Withstand this many clients with all the servers, and no more: masks become sparse
    #[arg(long, value_name = "N")]
    colluding_clients: Option<usize>,

    /// Allow http:// URLs beyond loopback, where anyone on the path can read tokens and shards
    #[arg(long)]
    allow_plain_http: bool,

    /// Where to write the file. An existing file is never overwritten
    #[arg(long, value_name = "FILE", default_value = "federation.toml")]
    out: PathBuf,
}

#[derive(clap::Args)]
pub struct Join {
    /// The URL of any of the federation's servers
    url: String,

    /// The file's fingerprint, which a member has told you by a channel that you trust
    #[arg(long, value_parser = parse_fingerprint)]
    fingerprint: String,

    /// This party's key file. Its public key must be on the roster
    #[arg(long, env = "VEILSUM_KEY", value_name = "FILE")]
    key: PathBuf,

    /// The PEM certificate of that server's CA, if it is a private one
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,

    /// Allow http:// URLs beyond loopback, where anyone on the path can read tokens and shards
    #[arg(long)]
    allow_plain_http: bool,

    /// Where to write the file. Only an earlier file of the same federation is replaced
    #[arg(
        long,
        alias = "federation",
        env = "VEILSUM_FEDERATION",
        value_name = "FILE",
        default_value = "federation.toml"
    )]
    out: PathBuf,
}

pub fn new(arguments: New) -> Result<(), Failure> {
    let servers = servers(&arguments.servers, &arguments.ca)?;
    let stragglers = arguments.stragglers.unwrap_or(usize::from(servers.len() >= 3));
    let clients = entries::read(&arguments.members)?;
    let random = || format!("federation-{}", uuid::Uuid::new_v4().simple()).parse();
    let draft = Federation {
        id: arguments.id.map_or_else(random, Ok).expect("it has only letters and digits"),
        protocol: Protocol::NEWEST,
        scheme: Scheme::trusting_no_server(servers.len(), stragglers, 1)?,
        colluding_clients: arguments.colluding_clients,
        min_clients: arguments.min_clients.unwrap_or(clients.len()),
        dequantise: true,
        servers,
        clients,
        observers: entries::read(&arguments.observers)?,
        last_change: None,
        allow_plain_http: arguments.allow_plain_http,
        path: None,
    };
    // The file's own checks judge the flags.
    let text = draft.to_toml();
    let federation = Federation::parse(text.as_bytes())?;
    refuse_plain_http(&federation.servers, federation.allow_plain_http)?;
    create(&arguments.out, &text)?;

    let (mut out, path) = (io::stdout(), shell_word(&arguments.out.to_string_lossy()));
    writeln!(out, "Wrote {}.", arguments.out.display())?;
    show::roster(&mut out, &federation)?;
    let ServerEntry { name, url, ca } = &federation.servers[0];
    writeln!(out, "\nSend the file to each server's operator, who starts the server like this:")?;
    writeln!(out, "  veilsum serve --federation {path} --name {name}")?;
    writeln!(out, "Tell each member the fingerprint by a channel that it trusts. It then runs:")?;
    let (url, fingerprint) = (url.as_str().trim_end_matches('/'), federation.fingerprint());
    let ca = if ca.is_some() { " --ca FILE" } else { "" };
    let plain = if federation.allow_plain_http { " --allow-plain-http" } else { "" };
    Ok(writeln!(
        out,
        "  veilsum federation join {url} --fingerprint {fingerprint} --key FILE{ca}{plain}"
    )?)
}

pub async fn join(arguments: Join) -> Result<(), Failure> {
    let Join { url, fingerprint, key, ca, allow_plain_http, out: path } = arguments;
    let identity = Identity::load(key)?;
    let name = "server".parse().expect("it is a valid name");
    let server = ServerEntry { name, url: parse_url(&url)?, ca: ca.map(authority).transpose()? };
    refuse_plain_http(std::slice::from_ref(&server), allow_plain_http)?;
    let fetched = join::fetch(server, allow_plain_http, &fingerprint, &identity).await;
    let federation = fetched.map_err(|cause| Failure::Command(cause.into()))?;
    let own = name_on_roster(&federation, &identity)?;
    refuse_plain_http(&federation.servers, allow_plain_http)?;

    let mut out = io::stdout();
    let held = Source::read(&path).ok().filter(|held| held.federation.id == federation.id);
    let placed = Federation { path: std::path::absolute(&path).ok(), ..federation.clone() };
    match held.zip(Folder::of(&placed)) {
        Some((held, _)) if held.federation.fingerprint() == fingerprint => writeln!(
            out,
            "{} already has this fingerprint, and was left as it is.",
            path.display()
        )?,
        Some((held, folder)) => {
            let replaced = folder.replace(&held, &federation.to_toml());
            replaced.map_err(|cause| Failure::Write { path: path.clone(), cause })?;
            writeln!(out, "Wrote {0}, and kept the earlier file in {0}.changes.", path.display())?
        }
        None => {
            create(&path, &federation.to_toml())?;
            writeln!(out, "Wrote {}.", path.display())?
        }
    }
    show::roster(&mut out, &federation)?;
    writeln!(out, "\nThis key is {own}. Check that you know every member above.")?;
    if federation.servers.len() > 1 {
        writeln!(out, "The fingerprint does not cover the servers' URLs, so check those too.")?;
    }
    Ok(())
}

fn servers(given: &[String], authorities: &[String]) -> Result<Vec<ServerEntry>, Failure> {
    let mut servers = Vec::new();
    for (number, argument) in (1..).zip(given) {
        let (name, url) = named(argument);
        let name = name.unwrap_or_else(|| format!("server-{number}").parse().expect("it is valid"));
        servers.push(ServerEntry { name, url: parse_url(url)?, ca: None });
    }
    for argument in authorities {
        let (name, file) = named(argument);
        if let Some(name) = name.as_ref().filter(|&name| servers.iter().all(|s| s.name != *name)) {
            return Err(refusal(format!(
                "--ca names {name}, and no --server does; check the spelling"
            )));
        }
        let ca = authority(file.into())?;
        let is_meant = |server: &&mut ServerEntry| match &name {
            Some(name) => server.name == *name,
            None => server.ca.is_none(),
        };
        servers.iter_mut().filter(is_meant).for_each(|server| server.ca = Some(ca.clone()));
    }
    Ok(servers)
}

/// Splits `[NAME=]VALUE`.
fn named(argument: &str) -> (Option<Name>, &str) {
    let split = argument.split_once('=').and_then(|(name, rest)| Some((name.parse().ok()?, rest)));
    split.map_or((None, argument), |(name, rest)| (Some(name), rest))
}

fn parse_url(text: &str) -> Result<url::Url, Failure> {
    // The text is not shown, since it may hold a password.
    base_url(text).ok_or(Failure::Usage(
        "a server's URL must look like https://host[:port][/path], with no user or query",
    ))
}

fn authority(path: PathBuf) -> Result<Authority, Failure> {
    let shown = printable(&path.to_string_lossy(), 200);
    let unusable = |cause| refusal(format!("cannot use {shown} as a CA: {cause}; check --ca"));
    Authority::File(path).certificates().map(Authority::Pem).map_err(unusable)
}

fn refuse_plain_http(servers: &[ServerEntry], is_allowed: bool) -> Result<(), Failure> {
    match servers.iter().find(|server| server.is_exposed() && !is_allowed) {
        Some(server) => Err(refusal(format!(
            "{} is plain HTTP beyond loopback, where anyone on the path could read tokens and \
             shards; use https://, or give --allow-plain-http",
            server.url
        ))),
        None => Ok(()),
    }
}

fn create(path: &Path, text: &str) -> Result<(), Failure> {
    let write = || File::create_new(path)?.write_all(text.as_bytes());
    interrupt::deferred(write).map_err(|cause| match cause.kind() {
        ErrorKind::AlreadyExists => {
            refusal(format!("{} already exists; choose another path with --out", path.display()))
        }
        _ => Failure::Write { path: path.to_owned(), cause },
    })
}
