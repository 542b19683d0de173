//! TLS for a server that has no balancer to end it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::{TlsAcceptor, rustls};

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

pub fn tls_acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor, TlsError> {
    let chain = (CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect).ok())
        .filter(|chain: &Vec<_>| !chain.is_empty())
        .ok_or_else(|| TlsError::Certificate(certificate.to_owned()))?;
    let key = PrivateKeyDer::from_pem_file(key).map_err(|_| TlsError::Key(key.to_owned()))?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?;
    Ok(Arc::new(config).into())
}
