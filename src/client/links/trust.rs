//! Trust in a server by its `ca`: an authority, or the server's very certificate. Without one, the
//! system's authorities count.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use crate::federation::{Authority, read_capped};

/// Trusts `authority` and nothing else.
pub fn config(authority: &Authority) -> Result<ClientConfig, String> {
    let listed = certificates(authority)?;
    let (mut roots, provider) = (RootCertStore::empty(), Arc::new(default_provider()));
    for certificate in &listed {
        roots.add(certificate.clone()).map_err(|_| "its ca holds a damaged certificate")?;
    }
    let chains = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider);
    let chains = chains.build().map_err(|error| error.to_string())?;
    with_verifier(Arc::new(Verifier { chains, listed }))
}

/// Trusts the system's authorities.
pub fn system_config() -> Result<ClientConfig, String> {
    let verifier = rustls_platform_verifier::Verifier::new(Arc::new(default_provider()));
    let mut config = with_verifier(Arc::new(verifier.map_err(|error| error.to_string())?))?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}

fn with_verifier(verifier: Arc<dyn ServerCertVerifier>) -> Result<ClientConfig, String> {
    let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(|e| e.to_string())?;
    Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
}

/// Whether a server showed a certificate that is marked as an authority's. `openssl req -x509`
/// marks every self-signed one so.
pub fn is_an_authoritys(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::Other(other))
        if matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)))
}

fn certificates(authority: &Authority) -> Result<Vec<CertificateDer<'static>>, String> {
    let bytes = match authority {
        Authority::Pem(text) => text.clone().into_bytes(),
        Authority::File(path) => read_capped(path, 1 << 20)
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?,
    };
    // PEM pasted into TOML is often indented.
    let text = crate::text::decode_settings(&bytes).unwrap_or_default();
    let pem = text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
    (CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>().ok())
        .filter(|certificates| !certificates.is_empty())
        .ok_or_else(|| "its ca holds no PEM certificate".to_owned())
}

#[derive(Debug)]
struct Verifier {
    chains: Arc<WebPkiServerVerifier>,
    listed: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let lacks_only_a_chain = |error: &Error| {
            is_an_authoritys(error) || *error == CertificateError::UnknownIssuer.into()
        };
        match self.chains.verify_server_cert(shown, intermediates, name, ocsp, now) {
            // The dates are checked before either error can arise, and the name only after.
            Err(error) if lacks_only_a_chain(&error) && self.listed.iter().any(|c| c == shown) => {
                verify_server_name(&ParsedCertificate::try_from(shown)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}
