//! `veilsum keygen`.

use std::io::{self, Write};
use std::path::PathBuf;

use super::{Failure, interrupt};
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
    let name = name
        .ok_or(Failure::Usage("the file's name cannot be a client's name; give one with --name"))?;
    let identity = Identity::generate();
    interrupt::deferred(|| identity.save(&out))?;
    writeln!(
        io::stderr(),
        "Wrote {}; keep it secret. Add this to the federation file:",
        out.display()
    )?;
    Ok(write!(io::stdout(), "{}", Trial::client_entry(&name, &identity))?)
}
