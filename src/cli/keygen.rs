//! `veilsum keygen`.

use std::io::{self, Write};
use std::path::PathBuf;

use super::Failure;
use crate::Identity;
use crate::federation::{Name, Trial};

#[derive(clap::Args)]
pub struct Arguments {
    /// Where to write the secret key. An existing file is never overwritten
    #[arg(long, value_name = "FILE")]
    out: PathBuf,

    /// The client's name in the printed entry [default: the file's name]
    #[arg(long)]
    name: Option<Name>,
}

pub fn run(Arguments { out, name }: Arguments) -> Result<(), Failure> {
    let name = name.or_else(|| out.file_stem()?.to_str()?.parse().ok());
    let identity = Identity::generate();
    identity.save(&out)?;
    writeln!(
        io::stderr(),
        "Wrote {}; keep it secret. Add this to the federation file:",
        out.display()
    )?;
    Ok(write!(
        io::stdout(),
        "{}",
        Trial::client_entry(name.as_deref().unwrap_or("client"), &identity)
    )?)
}
