//! The settings of rustls, made from PEM files. Sessions are never resumed, so each is checked
//! against today's files.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    AlertDescription, CertificateError, ClientConfig, Error, RootCertStore, ServerConfig,
};

use super::file::{FileContent, FileError, WatchedFiles};
use super::names::HostNames;
use super::peer::PeerVerifier;

const MAKE_ONE: &str = "make one as in docs/security.md#making-a-certificate";

/// The files of a certificate and its private key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyPair {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl KeyPair {
    /// Whether `certificate` is the first in the file as that is now, or `None` if it has none.
    pub fn has_certificate(&self, certificate: &CertificateDer) -> Option<bool> {
        let own = CertificateDer::from_pem_file(&self.certificate).ok()?;
        Some(own == *certificate)
    }
}

#[allow(
    deprecated,
    reason = "kube uses ring already, and it needs no C++ toolchain"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(file: &FileContent) -> Result<Vec<CertificateDer<'static>>, FileError> {
    match CertificateDer::pem_slice_iter(&file.bytes).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        _ => Err(file.error("expected whole certificates in PEM form")),
    }
}

fn roots(file: &FileContent) -> Result<RootCertStore, FileError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(file)?);
    if roots.is_empty() {
        Err(file.error("none of its certificates can be used as a CA"))
    } else {
        Ok(roots)
    }
}

fn certified_key(
    certificate: &FileContent,
    key: &FileContent,
) -> Result<Arc<SingleCertAndKey>, FileError> {
    let private = PrivateKeyDer::from_pem_slice(&key.bytes)
        .map_err(|_| key.error("expected a private key in PEM form, without a passphrase"))?;
    match CertifiedKey::from_der(certificates(certificate)?, private, &provider()) {
        Ok(certified) => Ok(Arc::new(certified.into())),
        Err(Error::InconsistentKeys(_)) => Err(key.error("this is not the key of the certificate")),
        Err(Error::InvalidCertificate(problem)) => {
            Err(certificate.error(explain_certificate(&problem)))
        }
        Err(error) => Err(key.error(error)),
    }
}

/// The settings for connections to members.
pub struct TlsClient {
    config: WatchedFiles<ClientConfig>,
    /// Takes the place of discovery's names.
    name: Option<ServerName<'static>>,
    names: Arc<HostNames>,
}

impl TlsClient {
    pub fn open(
        ca: &Path,
        own: Option<&KeyPair>,
        name: Option<ServerName<'static>>,
        names: Arc<HostNames>,
    ) -> Result<Self, FileError> {
        let mut paths = vec![ca.into()];
        if let Some(own) = own {
            paths.extend([own.certificate.clone(), own.key.clone()]);
        }
        let config = WatchedFiles::open(paths, client_config)?;
        Ok(Self {
            config,
            name,
            names,
        })
    }

    /// Reads the files again if they have changed.
    pub fn refresh(&self) {
        self.config.get();
    }

    /// The settings for a connection to `member`, and the name that its certificate must have.
    pub fn for_member(&self, member: SocketAddr) -> (Arc<ClientConfig>, ServerName<'static>) {
        let config = self.config.get();
        let name = self.name.clone().unwrap_or_else(|| self.names.of(member));
        (config, name)
    }
}

/// `files` are the CA, and then the client's own certificate and key if it has them.
fn client_config(files: &[FileContent]) -> Result<ClientConfig, FileError> {
    let ca = &files[0];
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| ca.error(error))?
        .with_root_certificates(roots(ca)?);
    let mut config = match files {
        [_, certificate, key] => {
            builder.with_client_cert_resolver(certified_key(certificate, key)?)
        }
        _ => builder.with_no_client_auth(),
    };
    config.resumption = Resumption::disabled();
    Ok(config)
}

/// Which clients a server admits.
pub enum ClientCheck {
    Any,
    /// Clients with a certificate from this CA.
    SignedBy(PathBuf),
    /// Clients with a certificate that a member of the cache could serve with.
    Member {
        ca: PathBuf,
        name: Option<ServerName<'static>>,
        names: Arc<HostNames>,
    },
}

/// The settings for a listener with TLS.
pub struct TlsServer(WatchedFiles<ServerConfig>);

impl TlsServer {
    pub fn open(own: &KeyPair, check: ClientCheck) -> Result<Self, FileError> {
        let mut paths = vec![own.certificate.clone(), own.key.clone()];
        if let ClientCheck::SignedBy(ca) | ClientCheck::Member { ca, .. } = &check {
            paths.push(ca.clone());
        }
        WatchedFiles::open(paths, move |files| server_config(files, &check)).map(Self)
    }

    /// The current settings, which are the same `Arc` until the files have changed.
    pub fn config(&self) -> Arc<ServerConfig> {
        self.0.get()
    }
}

/// `files` are the server's certificate and key, and then the CA if `check` has one.
fn server_config(files: &[FileContent], check: &ClientCheck) -> Result<ServerConfig, FileError> {
    let verifier = match check {
        ClientCheck::Any => WebPkiClientVerifier::no_client_auth(),
        ClientCheck::SignedBy(_) => {
            let ca = &files[2];
            WebPkiClientVerifier::builder_with_provider(roots(ca)?.into(), provider())
                .build()
                .map_err(|error| ca.error(error))?
        }
        ClientCheck::Member { name, names, .. } => Arc::new(PeerVerifier {
            roots: roots(&files[2])?,
            algorithms: provider().signature_verification_algorithms,
            name: name.clone(),
            names: names.clone(),
        }),
    };

    let certificate = &files[0];
    let key = &files[1];
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| certificate.error(error))?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(certified_key(certificate, key)?);
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(config)
}

/// Says what is wrong with the other side. The same fault always gets the same words, so that it is
/// logged once.
pub fn explain(error: &Error) -> io::Error {
    use AlertDescription as Alert;

    let cause = match error {
        Error::InvalidCertificate(problem) => explain_certificate(problem),
        Error::NoCertificatesPresented => "it has no client certificate".into(),
        Error::AlertReceived(Alert::CertificateRequired) => {
            "it wants a client certificate: set member-tls-cert".into()
        }
        Error::AlertReceived(
            alert @ (Alert::UnknownCA
            | Alert::BadCertificate
            | Alert::CertificateExpired
            | Alert::CertificateUnknown
            | Alert::UnsupportedCertificate
            | Alert::DecryptError),
        ) => format!("it refused our certificate ({alert:?})"),
        Error::AlertReceived(Alert::HandshakeFailure) => format!(
            "it may want a client certificate, or its key may be of a type other than RSA, P-256, \
             P-384 and Ed25519: set member-tls-cert, or {MAKE_ONE}"
        ),
        Error::InvalidMessage(_) => "it does not speak TLS".into(),
        other => other.to_string(),
    };
    io::Error::new(
        io::ErrorKind::PermissionDenied,
        format!("TLS failed: {cause}"),
    )
}

fn explain_certificate(problem: &CertificateError) -> String {
    use CertificateError as Certificate;

    // rustls passes these two on from its verifier, whose types it does not export.
    let other = match problem {
        Certificate::Other(other) => format!("{other:?}"),
        _ => String::new(),
    };
    match problem {
        _ if other.contains("CaUsedAsEndEntity") => format!(
            "its certificate is that of a CA, as `openssl req -x509` makes them: add \
             `-addext basicConstraints=CA:FALSE`, or {MAKE_ONE}"
        ),
        _ if other.contains("UnsupportedCertVersion") => format!(
            "its certificate has version 1, as `openssl x509 -req` makes them without extensions: \
             add a subjectAltName with `-extfile`, or {MAKE_ONE}"
        ),
        Certificate::UnknownIssuer | Certificate::BadSignature => {
            "its certificate is not from a trusted CA".into()
        }
        Certificate::Expired | Certificate::ExpiredContext { .. } => {
            "its certificate has expired".into()
        }
        Certificate::NotValidYet | Certificate::NotValidYetContext { .. } => {
            "its certificate is not valid yet".into()
        }
        Certificate::NotValidForName => "its certificate lacks the name of this cache".into(),
        Certificate::NotValidForNameContext {
            expected,
            presented,
        } => {
            let advice = if presented.is_empty() {
                format!("it has no subjectAltName, and a common name does not count; {MAKE_ONE}")
            } else {
                "see member-tls-name".into()
            };
            let name = expected.to_str();
            format!("its certificate lacks the name {name}: {advice}")
        }
        Certificate::InvalidPurpose | Certificate::InvalidPurposeContext { .. } => format!(
            "its certificate is not meant for this use: give it the extended key usages \
             serverAuth and clientAuth, or {MAKE_ONE}"
        ),
        Certificate::UnsupportedSignatureAlgorithmContext { .. }
        | Certificate::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => format!(
            "its certificate is signed in an unusual way: sign it with SHA-256 and a key of RSA or \
             P-256, or {MAKE_ONE}"
        ),
        other => format!("its certificate cannot be used ({other}): {MAKE_ONE}"),
    }
}

/// [Explains](explain) an error of an asynchronous stream, if it came from TLS.
pub fn name_cause(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(cause) => explain(cause),
        // rustls has a paragraph for this, and it means only that the other side has closed.
        None if error.kind() == io::ErrorKind::UnexpectedEof => error.kind().into(),
        None => error,
    }
}
