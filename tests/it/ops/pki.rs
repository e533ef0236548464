//! A certificate authority for one test.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

use super::*;

/// The only name in its certificate.
pub const NAME: &str = "redis.internal";

const REQUEST: &str = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";

/// Holds `ca.crt`, and `leaf.crt` with `leaf.key` for servers and clients alike.
pub struct Pki(TempDir);

impl Pki {
    pub fn new() -> Self {
        let pki = Self(tempfile::tempdir().unwrap());
        let leaf = format!(
            "-keyout leaf.key -out leaf.crt -subj /CN=leaf -CA ca.crt -CAkey ca.key \
             -addext subjectAltName=DNS:{NAME} -addext basicConstraints=CA:FALSE"
        );
        for arguments in ["-keyout ca.key -out ca.crt -subj /CN=authority", &leaf] {
            pki.openssl(&format!("{REQUEST} {arguments}"));
        }
        pki
    }

    /// One certificate, as the usual one-line recipe makes it: marked as an authority, and without
    /// an alternative name.
    pub fn self_signed() -> Self {
        let pki = Self(tempfile::tempdir().unwrap());
        pki.openssl(&format!("{REQUEST} -keyout leaf.key -out leaf.crt -subj /CN=redis"));
        std::fs::copy(pki.path("leaf.crt"), pki.path("ca.crt")).unwrap();
        pki
    }

    /// Signs a self-signed certificate again, valid for the present second only.
    pub fn expired(self) -> Self {
        self.openssl("x509 -in leaf.crt -signkey leaf.key -days 0 -out ca.crt");
        std::fs::copy(self.path("ca.crt"), self.path("leaf.crt")).unwrap();
        let second = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let signed = second();
        wait_until("it to expire", || second() > signed);
        self
    }

    fn openssl(&self, arguments: &str) {
        let mut openssl = Command::new("openssl");
        stdout(openssl.args(arguments.split(' ')).current_dir(&self.0).output().unwrap());
    }

    pub fn path(&self, file: &str) -> String {
        self.0.path().join(file).display().to_string()
    }

    /// A `listen-tls` table that demands client certificates.
    pub fn listen_tls(&self) -> toml::Table {
        let [cert, key, ca] = ["leaf.crt", "leaf.key", "ca.crt"].map(|file| self.path(file));
        toml::toml! { cert-file = cert key-file = key client-ca-file = ca }
    }

    pub fn connect_tls(&self) -> toml::Table {
        let [cert, key, ca] = ["leaf.crt", "leaf.key", "ca.crt"].map(|file| self.path(file));
        toml::toml! { cert-file = cert key-file = key ca-file = ca server-name = NAME }
    }

    /// Lines that give a server or a stock Sentinel a TLS port, and have it dial others by TLS.
    pub fn redis_config(&self, port: u16) -> String {
        let [cert, key, ca] = ["leaf.crt", "leaf.key", "ca.crt"].map(|file| self.path(file));
        format!(
            "tls-port {port}\ntls-replication yes\ntls-cert-file {cert}\ntls-key-file {key}\n\
             tls-ca-cert-file {ca}"
        )
    }

    /// Trusts this authority, and shows the certificate of `identity`.
    pub fn connect(
        &self,
        address: SocketAddr,
        identity: Option<&Self>,
    ) -> StreamOwned<ClientConnection, TcpStream> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.path("ca.crt")).unwrap()).unwrap();
        #[allow(deprecated, reason = "the provider that the proxy uses")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider);
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let builder = builder.with_root_certificates(roots);
        let config = match identity {
            Some(pki) => {
                let chain = vec![CertificateDer::from_pem_file(pki.path("leaf.crt")).unwrap()];
                let key = PrivateKeyDer::from_pem_file(pki.path("leaf.key")).unwrap();
                builder.with_client_auth_cert(chain, key).unwrap()
            }
            None => builder.with_no_client_auth(),
        };
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        let session = ClientConnection::new(config.into(), NAME.try_into().unwrap()).unwrap();
        StreamOwned::new(session, socket)
    }
}
