//! Builds TLS configurations from PEM files.

mod verifiers;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use self::verifiers::{AnyServer, CaFile};
use super::{ClientTls, ServerTls};

/// A certificate chain and its key.
pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// Which authorities may vouch for a server.
pub enum Trust {
    System,
    /// Those in a PEM file, or in a directory of such files.
    File(PathBuf),
    /// Like `File`, but whatever name the certificate holds, as Redis itself has it.
    #[allow(dead_code, reason = "its user is on its way")]
    Issuer(PathBuf),
    Anyone,
}

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot read {}: {source}", path.display())]
    Read { path: PathBuf, source: std::io::Error },
    #[error("{} holds no usable {what}", path.display())]
    Content { path: PathBuf, what: &'static str },
    #[error("{} cannot be used with {}: {source}", key.display(), certificate.display())]
    Pair { certificate: PathBuf, key: PathBuf, source: rustls::Error },
    #[error("this system trusts no certificate authority")]
    NoSystemRoots,
}

impl TlsError {
    pub fn fix(&self) -> &'static str {
        match self {
            Self::Read { .. } => "check the path, and that the proxy's user may read it",
            Self::Content { .. } => "name a PEM file; a key must not be encrypted",
            Self::Pair { .. } => "name an X.509 v3 certificate and the key that it was issued for",
            Self::NoSystemRoots => "set `ca-file` in a `connect-tls` table",
        }
    }
}

/// With `client_ca`, clients must show a certificate that it issued.
pub fn server(identity: &Identity, client_ca: Option<&Path>) -> Result<ServerTls, TlsError> {
    let verifier = match client_ca {
        Some(path) => {
            let (listed, roots) = roots_in(path)?;
            let chains = WebPkiClientVerifier::builder_with_provider(roots, provider()).build();
            Arc::new(CaFile::new(listed, chains.map_err(|_| no_certificate(path))?))
        }
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let builder = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring has TLS 1.2 and 1.3")
        .with_client_cert_verifier(verifier);
    identity.load(|chain, key| builder.with_single_cert(chain, key)).map(Arc::new)
}

pub fn client(
    trust: &Trust,
    identity: Option<&Identity>,
    server_name: Option<ServerName<'static>>,
) -> Result<ClientTls, TlsError> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring has TLS 1.2 and 1.3");
    let builder = match trust {
        Trust::System => builder.with_root_certificates(system_roots()?),
        Trust::File(path) | Trust::Issuer(path) => {
            let (listed, roots) = roots_in(path)?;
            let chains = WebPkiServerVerifier::builder_with_provider(roots, provider()).build();
            let mut verifier = CaFile::new(listed, chains.map_err(|_| no_certificate(path))?);
            if matches!(trust, Trust::Issuer(_)) {
                verifier = verifier.with_any_name();
            }
            builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
        }
        Trust::Anyone => {
            let verifier = AnyServer(builder.crypto_provider().signature_verification_algorithms);
            builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
        }
    };
    let config = match identity {
        Some(identity) => identity.load(|chain, key| builder.with_client_auth_cert(chain, key))?,
        None => builder.with_no_client_auth(),
    };
    Ok(ClientTls { config: Arc::new(config), server_name })
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

impl Identity {
    fn load<T>(
        &self,
        build: impl FnOnce(
            Vec<CertificateDer<'static>>,
            PrivateKeyDer<'static>,
        ) -> Result<T, rustls::Error>,
    ) -> Result<T, TlsError> {
        let chain = certificates_in(&self.certificate)?;
        let key = PrivateKeyDer::from_pem_file(&self.key)
            .map_err(|error| pem_error(&self.key, "private key", error))?;
        build(chain, key).map_err(|source| TlsError::Pair {
            certificate: self.certificate.clone(),
            key: self.key.clone(),
            source,
        })
    }
}

fn certificates_in(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let chain: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|error| pem_error(path, "certificate", error))?;
    if chain.is_empty() { Err(no_certificate(path)) } else { Ok(chain) }
}

fn roots_in(path: &Path) -> Result<(Vec<CertificateDer<'static>>, Arc<RootCertStore>), TlsError> {
    let listed = match std::fs::read_dir(path) {
        // Such a directory can hold keys and revocation lists too.
        Ok(entries) => {
            let files = entries.filter_map(|entry| certificates_in(&entry.ok()?.path()).ok());
            files.flatten().collect()
        }
        Err(_) => certificates_in(path)?,
    };
    let store = roots(listed.clone()).ok_or_else(|| no_certificate(path))?;
    Ok((listed, Arc::new(store)))
}

fn system_roots() -> Result<RootCertStore, TlsError> {
    roots(rustls_native_certs::load_native_certs().certs).ok_or(TlsError::NoSystemRoots)
}

fn roots(certificates: Vec<CertificateDer<'static>>) -> Option<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    (!store.is_empty()).then_some(store)
}

fn no_certificate(path: &Path) -> TlsError {
    TlsError::Content { path: path.to_owned(), what: "certificate" }
}

/// Drops the parser's own message, which can quote a line of a key.
fn pem_error(path: &Path, what: &'static str, error: pem::Error) -> TlsError {
    match error {
        pem::Error::Io(source) => TlsError::Read { path: path.to_owned(), source },
        _ => TlsError::Content { path: path.to_owned(), what },
    }
}
