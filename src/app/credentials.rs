//! The flags for certificates and passwords. Each names a file, so that no secret shows in a list
//! of processes.

use std::path::PathBuf;

use clap::builder::PossibleValue;
use clap::{Args, ValueEnum};

use super::output::UsageError;
use super::parsers;
use crate::keeper::{Port, PortSettings, TlsStage};
use crate::pools::{CredentialsSpec, key_pair};

#[derive(Args)]
#[command(next_help_heading = "TLS and a password for the members")]
pub struct CredentialsArgs {
    /// Use TLS, and trust the CAs in this PEM file
    #[arg(long, value_name = "FILE")]
    member_tls_ca: Option<PathBuf>,
    /// A client certificate, for members that want one
    #[arg(long, value_name = "FILE")]
    member_tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    member_tls_key: Option<PathBuf>,
    /// The name in the members' certificates [default: NAME.NAMESPACE.svc for a Service, or else
    /// the host that was given]
    #[arg(long, value_name = "NAME", value_parser = parsers::server_name)]
    member_tls_name: Option<String>,
    /// The port on which the members speak TLS [default: their usual one]
    #[arg(long, value_name = "PORT")]
    member_tls_port: Option<u16>,
    /// Lines of user:password as for memcached's -Y, which are tried in turn
    #[arg(long, value_name = "FILE")]
    member_auth_file: Option<PathBuf>,
}

impl CredentialsArgs {
    pub fn spec(&self) -> CredentialsSpec {
        CredentialsSpec {
            tls_ca: self.member_tls_ca.clone(),
            tls_cert: self.member_tls_cert.clone(),
            tls_key: self.member_tls_key.clone(),
            tls_name: self.member_tls_name.clone(),
            tls_port: self.member_tls_port,
            auth_file: self.member_auth_file.clone(),
        }
    }
}

/// The keeper's credentials. Its handoff port is protected with whatever protects the members.
#[derive(Args)]
pub struct PortArgs {
    #[command(flatten)]
    member: CredentialsArgs,
    /// The certificate that this member's memcached serves with, for the handoff port [default:
    /// --member-tls-cert]
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// How far a running cache has got in turning TLS on
    #[arg(long, value_name = "STAGE", default_value = "require")]
    tls_stage: TlsStage,
    /// Also admit keepers that give no password, while a running cache turns passwords on
    #[arg(long)]
    auth_optional: bool,
}

impl ValueEnum for TlsStage {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Offer, Self::Use, Self::Require]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(match self {
            Self::Offer => PossibleValue::new("offer")
                .help("Accept TLS and plain text, and connect in plain text"),
            Self::Use => PossibleValue::new("use").help("Accept both, and connect with TLS"),
            Self::Require => PossibleValue::new("require").help("Only TLS"),
        })
    }
}

impl PortArgs {
    pub fn open(&self) -> Result<Port, UsageError> {
        let credentials = self.member.spec().credentials()?;
        let mut own = key_pair("tls", &self.tls_cert, &self.tls_key)?;
        if let Some(tls) = &credentials.tls {
            own = own.or(tls.own.clone());
        }
        if credentials.tls.is_some() != own.is_some() {
            return Err(UsageError::new(
                "with TLS, a keeper needs --member-tls-ca, --tls-cert and --tls-key",
            ));
        }

        let settings = PortSettings {
            credentials,
            own,
            tls_stage: self.tls_stage,
            is_password_optional: self.auth_optional,
        };
        Port::open(settings).map_err(UsageError::new)
    }
}
