//! Key files, and public keys as text.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use veilsum_protocol::crypto::keys::SecretKeys;
use veilsum_protocol::crypto::seed::Seed;
use zeroize::Zeroizing;

use crate::text;

pub const SECRET_PREFIX: &str = "VEILSUM-SECRET-KEY-1-";

/// A client's long-term secret key.
pub struct Identity {
    seed: Seed,
    pub(crate) keys: SecretKeys,
}

/// A key file that cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum KeyError {
    #[error("cannot read key file {}: {cause}; check the path and its permissions", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error(
        "{} is not a veilsum key file, which has one line starting {SECRET_PREFIX}; \
         use the file that `veilsum keygen` or `veilsum init` wrote",
        .0.display()
    )]
    Malformed(PathBuf),
    #[error("{} already exists, and a key is never overwritten; choose another path", .0.display())]
    Exists(PathBuf),
    #[error("cannot write key file {}: {cause}; check the folder and its permissions", path.display())]
    Write { path: PathBuf, cause: io::Error },
}

impl Identity {
    /// A new key from the operating system's randomness.
    pub fn generate() -> Self {
        Self::from_seed(Seed::random(&mut crate::system_rng()))
    }

    /// Reads a key file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, KeyError> {
        let path = path.as_ref();
        let bytes = super::read_capped(path, 4 << 10)
            .map_err(|cause| KeyError::Read { path: path.to_owned(), cause })?;
        Self::parse(&Zeroizing::new(bytes)).ok_or_else(|| KeyError::Malformed(path.to_owned()))
    }

    /// Writes a new key file that only its owner can read. An existing file is left alone.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), KeyError> {
        let path = path.as_ref();
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let secret = Zeroizing::new(BASE64.encode(self.seed.expose()));
        let written = options.write(true).create_new(true).open(path).and_then(|mut file| {
            writeln!(file, "# A veilsum client's secret key. Share only its public key:")?;
            writeln!(file, "# {}\n{SECRET_PREFIX}{}", self.public_key(), *secret)?;
            file.sync_all()
        });
        written.map_err(|cause| match cause.kind() {
            io::ErrorKind::AlreadyExists => KeyError::Exists(path.to_owned()),
            _ => KeyError::Write { path: path.to_owned(), cause },
        })
    }

    /// The public key, as the federation file lists it.
    pub fn public_key(&self) -> String {
        self.keys.public().to_text()
    }

    /// It is not `Clone`, so that programs do not spread copies of a key unawares.
    pub(crate) fn duplicate(&self) -> Self {
        Self::from_seed(Seed::from(*self.seed.expose()))
    }

    pub(crate) fn from_seed(seed: Seed) -> Self {
        Self { keys: SecretKeys::new(&seed), seed }
    }

    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let text = Zeroizing::new(text::decode_settings(bytes).ok()?.into_owned());
        let mut lines = (text.split(['\n', '\r']).map(str::trim))
            .filter(|line| !line.is_empty() && !line.starts_with('#'));
        let (line, None) = (lines.next()?, lines.next()) else { return None };
        let secret = Zeroizing::new(BASE64.decode(line.strip_prefix(SECRET_PREFIX)?).ok()?);
        Some(Self::from_seed(Seed::from(<[u8; 32]>::try_from(secret.as_slice()).ok()?)))
    }
}

impl std::fmt::Debug for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Identity({})", self.public_key())
    }
}
