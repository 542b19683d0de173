//! The `ssl*` parameters, and the files that they name.

use std::path::PathBuf;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use super::url::{Parameters, UrlError};
use crate::text;

pub struct Tls {
    pub mode: PgSslMode,
    /// The root certificate in PEM. Without one, the system's roots are trusted.
    pub root: Option<String>,
    identity: Option<(String, String)>,
}

impl Tls {
    pub fn new(
        given: &mut Parameters,
        folder: Option<PathBuf>,
        read: impl Fn(&str) -> Option<Vec<u8>>,
    ) -> Result<Self, UrlError> {
        let mut file = |name, usual| {
            let usual = folder.as_ref().map(|folder| folder.join(usual));
            given.take(name).or_else(|| Some(usual.filter(|f| f.exists())?.to_str()?.to_owned()))
        };
        let (root, revoked) = (file("sslrootcert", "root.crt"), file("sslcrl", "root.crl"));
        let identity = (file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key"));
        let is_system = root.as_deref() == Some("system");
        let root = root.filter(|_| !is_system);

        let is_required = given.take("requiressl").is_some_and(|flag| flag == "1");
        let mode = match given.take("sslmode").map(|mode| mode.parse()) {
            Some(Ok(mode)) => mode,
            Some(Err(_)) => {
                let modes = "must be disable, allow, prefer, require, verify-ca or verify-full";
                return Err(given.refuse("sslmode", modes));
            }
            None if is_system => PgSslMode::VerifyFull,
            None if is_required => PgSslMode::Require,
            None => PgSslMode::Prefer,
        };
        let mode = match mode {
            PgSslMode::VerifyFull => mode,
            _ if is_system => {
                return Err(given.refuse("sslmode", "must be verify-full with sslrootcert=system"));
            }
            PgSslMode::Require | PgSslMode::VerifyCa if root.is_some() => PgSslMode::VerifyCa,
            PgSslMode::VerifyCa => {
                let remedy = "is needed with sslmode=verify-ca; give it, or use verify-full";
                return Err(given.refuse("sslrootcert", remedy));
            }
            _ => mode,
        };
        if revoked.is_some() && matches!(mode, PgSslMode::VerifyCa | PgSslMode::VerifyFull) {
            let remedy = "is not supported, nor is ~/.postgresql/root.crl; remove it";
            return Err(given.refuse("sslcrl", remedy));
        }
        if matches!(mode, PgSslMode::Disable) {
            return Ok(Self { mode, root: None, identity: None });
        }
        // The PEM is checked here, because the driver's error for faulty PEM can quote a key.
        let load = |name, source: String, is_sound: fn(&[u8]) -> bool| {
            // The first release took PEM text in place of a path.
            let is_pem = source.trim_start().starts_with("-----BEGIN");
            let bytes = if is_pem { Some(source.into_bytes()) } else { read(&source) };
            (bytes.and_then(|bytes| Some(text::decode_settings(&bytes).ok()?.into_owned())))
                .filter(|pem| is_sound(pem.as_bytes()))
                .ok_or_else(|| given.refuse(name, "must name a readable, unencrypted PEM file"))
        };
        let root = root.map(|source| load("sslrootcert", source, is_chain)).transpose()?;
        let identity = match identity {
            (None, _) => None,
            (Some(_), None) => return Err(given.refuse("sslkey", "is needed with sslcert")),
            (Some(chain), Some(key)) => {
                Some((load("sslcert", chain, is_chain)?, load("sslkey", key, is_key)?))
            }
        };
        Ok(Self { mode, root, identity })
    }

    pub fn apply(&self, mut options: PgConnectOptions) -> Vec<PgConnectOptions> {
        if options.get_socket().is_some() || options.get_host().starts_with('/') {
            return vec![options.ssl_mode(PgSslMode::Disable)];
        }
        options = options.ssl_root_cert_from_pem(self.root.clone().unwrap_or_default().into());
        if let Some((chain, key)) = &self.identity {
            options = options.ssl_client_cert_from_pem(chain).ssl_client_key_from_pem(key);
        }
        let modes = match self.mode {
            PgSslMode::Allow => vec![PgSslMode::Disable, PgSslMode::Require],
            mode => vec![mode],
        };
        modes.into_iter().map(|mode| options.clone().ssl_mode(mode)).collect()
    }
}

fn is_chain(pem: &[u8]) -> bool {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    chain.is_ok_and(|chain| !chain.is_empty())
}

fn is_key(pem: &[u8]) -> bool {
    PrivateKeyDer::from_pem_slice(pem).is_ok()
}
