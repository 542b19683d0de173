//! `veilsum init`.

use std::io::{self, Write};
use std::path::PathBuf;

use super::arguments::{SchemeFlags, Settings, check_min_clients, cohort_size};
use super::{Failure, interrupt};
use crate::Federation;
use crate::federation::Trial;

#[derive(clap::Args)]
pub struct Arguments {
    /// The folder for federation.toml and keys/
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    #[command(flatten)]
    scheme: SchemeFlags,

    /// The number of clients
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = cohort_size())]
    clients: usize,

    /// The lowest --min-clients that a round may use
    #[arg(long, value_name = "N", default_value_t = 2)]
    min_clients: usize,

    /// The port of server-1 on 127.0.0.1; the others follow it
    #[arg(long, value_name = "PORT", default_value_t = 7101, value_parser = clap::value_parser!(u16).range(1..))]
    base_port: u16,

    /// The servers' URLs instead, with {} for each one's number, as in http://server-{}:8080
    #[arg(long, value_name = "URL", conflicts_with = "base_port")]
    url_pattern: Option<String>,
}

pub fn run(arguments: Arguments) -> Result<(), Failure> {
    let Settings { protocol, scheme, colluding_clients, clients } =
        arguments.scheme.settings(arguments.clients)?;
    let folder = &arguments.folder;
    check_min_clients(arguments.min_clients, clients)?;
    let url = |offset: usize| match &arguments.url_pattern {
        Some(pattern) => (url::Url::parse(&pattern.replace("{}", &(offset + 1).to_string())).ok())
            .filter(|url| {
                (pattern.contains("{}") || scheme.servers() == 1)
                    && !url.as_str().contains(['"', '\\'])
            })
            .map(String::from)
            .ok_or(Failure::Usage("--url-pattern must be a URL with {} in it")),
        None => (arguments.base_port.checked_add(offset as u16))
            .map(|port| format!("http://127.0.0.1:{port}"))
            .ok_or(Failure::Usage("the servers' ports would pass 65535; lower --base-port")),
    };
    let urls = (0..scheme.servers()).map(url).collect::<Result<_, _>>()?;
    let trial = Trial::new(scheme, urls, clients, arguments.min_clients);
    let mut trial = Trial { protocol, colluding_clients, ..trial };
    let servers = Federation::parse(trial.to_toml().as_bytes())?.servers;
    trial.allow_plain_http = servers.iter().any(|server| server.is_exposed());
    interrupt::deferred(|| trial.write(folder)).map_err(|cause| match cause.kind() {
        io::ErrorKind::AlreadyExists if folder.is_dir() => {
            Failure::AlreadyInitialised(folder.clone())
        }
        _ => Failure::Write { path: folder.clone(), cause },
    })?;

    let (path, mut out) = (Trial::federation_path(folder), io::stdout());
    writeln!(
        out,
        "Wrote {} and {} keys in {}.",
        path.display(),
        arguments.clients,
        folder.join("keys").display()
    )?;
    match scheme.servers() {
        1 => writeln!(out, "Start the server like this:")?,
        last => writeln!(out, "Start each of server-1 to server-{last} like this:")?,
    }
    Ok(writeln!(out, "  veilsum serve --federation {} --name server-1", path.display())?)
}
