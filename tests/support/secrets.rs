//! Certificates and a password, in a folder that is laid out and updated as the kubelet does a
//! Secret's.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::atomic::{AtomicU32, Ordering};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, date_time_ymd,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

pub const NAME: &str = "cache.cache.svc";
pub const USER: &str = "app";
pub const PASSWORD: &str = "correct%horse:battery";

pub struct Ca(CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key, in PEM form.
#[derive(Clone)]
pub struct Issued {
    pub certificate: String,
    pub key: String,
}

impl Ca {
    pub fn new(name: &str) -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self, name: &str) -> Issued {
        self.issue_for_years(name, 2000, 2100)
    }

    pub fn issue_for_years(&self, name: &str, from: i32, until: i32) -> Issued {
        let mut parameters = CertificateParams::new([name.into()]).unwrap();
        let key = KeyPair::generate().unwrap();
        parameters.not_before = date_time_ymd(from, 1, 1);
        parameters.not_after = date_time_ymd(until, 1, 1);
        parameters.extended_key_usages = vec![
            ExtendedKeyUsagePurpose::ServerAuth,
            ExtendedKeyUsagePurpose::ClientAuth,
        ];
        Issued {
            certificate: parameters.signed_by(&key, &self.0).unwrap().pem(),
            key: key.serialize_pem(),
        }
    }
}

/// A folder with the files `ca.crt`, `tls.crt`, `tls.key` and `users`.
pub struct Secrets {
    folder: TempDir,
    version: AtomicU32,
}

impl Secrets {
    /// Secrets with a CA of their own, and a certificate for [`NAME`].
    pub fn any() -> Self {
        let ca = Ca::new("test");
        Self::new(&ca.pem(), &ca.issue(NAME))
    }

    pub fn new(trusted: &str, own: &Issued) -> Self {
        let secrets = Self {
            folder: TempDir::new().unwrap(),
            version: AtomicU32::new(0),
        };
        // memcached runs as nobody.
        fs::set_permissions(&secrets.folder, PermissionsExt::from_mode(0o755)).unwrap();
        for name in ["ca.crt", "tls.crt", "tls.key"] {
            symlink(format!("..data/{name}"), secrets.path(name)).unwrap();
        }
        secrets.renew(trusted, own);
        secrets.set_users(&format!("{USER}:{PASSWORD}\n"));
        secrets
    }

    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().into()
    }

    pub fn renew(&self, trusted: &str, own: &Issued) {
        let version = format!("..{}", self.version.fetch_add(1, Ordering::Relaxed));
        fs::create_dir(self.path(&version)).unwrap();
        for (name, content) in [
            ("ca.crt", trusted),
            ("tls.crt", &own.certificate),
            ("tls.key", &own.key),
        ] {
            fs::write(self.path(&format!("{version}/{name}")), content).unwrap();
        }
        symlink(version, self.path("..new")).unwrap();
        fs::rename(self.path("..new"), self.path("..data")).unwrap();
    }

    pub fn set_users(&self, lines: &str) {
        super::cache::write_whole(self.path("users").as_ref(), lines);
    }

    /// memcached's options for TLS. It asks clients for a certificate if they are to be `verified`.
    pub fn server_options(&self, verified: bool) -> Vec<String> {
        let [certificate, key, ca] = ["tls.crt", "tls.key", "ca.crt"].map(|name| self.path(name));
        let verify = if verified {
            format!(",ssl_ca_cert={ca},ssl_verify_mode=2")
        } else {
            String::new()
        };
        vec![
            "-Z".into(),
            "-o".into(),
            format!("ssl_chain_cert={certificate},ssl_key={key}{verify}"),
        ]
    }

    /// The flags with which a proxy or a keeper uses these certificates.
    pub fn tls_flags(&self) -> Vec<String> {
        let files = [("ca", "ca.crt"), ("cert", "tls.crt"), ("key", "tls.key")];
        let flags = files.map(|(flag, name)| format!("--member-tls-{flag}={}", self.path(name)));
        flags
            .into_iter()
            .chain([format!("--member-tls-name={NAME}")])
            .collect()
    }

    pub fn password_flag(&self) -> String {
        format!("--member-auth-file={}", self.path("users"))
    }
}

pub fn words(owned: &[String]) -> Vec<&str> {
    owned.iter().map(String::as_str).collect()
}

/// Connects to a server that must have a certificate for [`NAME`]. The handshake comes with the
/// first read or write.
pub fn connect_tls(
    address: SocketAddr,
    trusted: &str,
    own: Option<&Issued>,
) -> StreamOwned<ClientConnection, TcpStream> {
    let parse = |pem: &str| CertificateDer::from_pem_slice(pem.as_bytes()).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(parse(trusted)).unwrap();
    #[allow(deprecated, reason = "it is the provider that is compiled in")]
    let builder =
        ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let builder = builder
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
    let config = match own {
        Some(own) => builder
            .with_client_auth_cert(
                vec![parse(&own.certificate)],
                PrivateKeyDer::from_pem_slice(own.key.as_bytes()).unwrap(),
            )
            .unwrap(),
        None => builder.with_no_client_auth(),
    };
    let stream = TcpStream::connect(address).unwrap();
    stream
        .set_read_timeout(Some(std::time::Duration::from_secs(60)))
        .unwrap();
    StreamOwned::new(
        ClientConnection::new(config.into(), NAME.try_into().unwrap()).unwrap(),
        stream,
    )
}
