//! TLS for a server that has no load balancer to terminate it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;
use zeroize::Zeroizing;

use crate::federation::read_capped;
use crate::text;

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot read a certificate from {}; --tls-cert takes a readable PEM chain, leaf first", .0.display())]
    Certificate(PathBuf),
    // No cause is given, because a PEM error can quote the key.
    #[error("cannot read a private key from {}; --tls-key takes a readable, unencrypted PEM key", .0.display())]
    Key(PathBuf),
    #[error("the TLS certificate and key cannot be used ({0}); check that they belong together")]
    Pair(#[from] rustls::Error),
}

/// A server's certificate and key, as their files last had them.
#[derive(Debug)]
pub struct Certificate {
    chain: PathBuf,
    key: PathBuf,
    current: RwLock<Arc<CertifiedKey>>,
}

impl Certificate {
    pub fn load(chain: PathBuf, key: PathBuf) -> Result<Arc<Self>, TlsError> {
        Ok(Arc::new(Self { current: RwLock::new(read(&chain, &key)?), chain, key }))
    }

    pub fn files(&self) -> [&Path; 2] {
        [&self.chain, &self.key]
    }

    /// Reads the files again, for new connections. True if the certificate has changed.
    pub fn reload(&self) -> Result<bool, TlsError> {
        let new = read(&self.chain, &self.key)?;
        Ok(std::mem::replace(&mut *self.current.write(), new.clone()).cert != new.cert)
    }

    pub fn acceptor(self: Arc<Self>) -> Result<TlsAcceptor, TlsError> {
        let config = rustls::ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self);
        Ok(Arc::new(config).into())
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.read().clone())
    }
}

fn read(chain: &Path, key: &Path) -> Result<Arc<CertifiedKey>, TlsError> {
    let pem = |path| {
        let bytes = Zeroizing::new(read_capped(path, 1 << 20).ok()?);
        Some(Zeroizing::new(text::decode_settings(&bytes).ok()?.into_owned()))
    };
    let certificates = (pem(chain))
        .and_then(|pem| {
            CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().ok()
        })
        .filter(|chain: &Vec<_>| !chain.is_empty())
        .ok_or_else(|| TlsError::Certificate(chain.to_owned()))?;
    let key = (pem(key).and_then(|pem| PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok()))
        .ok_or_else(|| TlsError::Key(key.to_owned()))?;
    Ok(Arc::new(CertifiedKey::from_der(certificates, key, &default_provider())?))
}
