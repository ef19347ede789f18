//! Prints a fit as the settings of a proxy or of the chart.

use serde_json::{Value, json};

use super::fit::Fit;
use super::sample::Sample;
use crate::membership::ordinal;
use crate::pools::CredentialsSpec;
use crate::ring::Placement;

/// The settings under which a proxy has the owners of a fit.
pub struct AdoptedSettings<'a> {
    fit: &'a Fit,
    placement: Placement,
    /// Values for `--member`.
    members: Vec<String>,
}

/// A string in YAML. It is quoted as in JSON, so that no name can be taken for anything else.
fn quoted(text: impl Into<String>) -> Value {
    Value::String(text.into())
}

impl<'a> AdoptedSettings<'a> {
    pub fn new(fit: &'a Fit, sample: &Sample) -> Self {
        let candidate = &fit.candidate;
        let mut indexes: Vec<_> = (0..sample.members.len()).collect();
        indexes.sort_by_key(|&index| ordinal(&candidate.names[index]));

        let mut members = Vec::new();
        for index in indexes {
            let sampled = &sample.members[index];
            let address = sampled.member.identity.address;
            // A host name still leads to a pod that has been given another address.
            let address = match &sampled.host {
                Some(host) if sampled.host_resolves => format!("{host}:{}", address.port()),
                _ => address.to_string(),
            };
            let name = &candidate.names[index];
            members.push(match candidate.weights[index] {
                1 => format!("{name}={address}"),
                weight => format!("{name}={address}:{weight}"),
            });
        }
        Self {
            fit,
            placement: candidate.placement,
            members,
        }
    }

    fn explained(&self) -> String {
        let Fit {
            explained, sampled, ..
        } = self.fit;
        // The figure is rounded down, so that 100% means all.
        let percent = (self.fit.share() * 1000.0).floor() / 10.0;
        format!("{explained} of {sampled} sampled keys ({percent}%)")
    }

    /// The lines that go above the settings.
    pub fn comment(&self, warning: Option<&str>) -> String {
        if self.members.len() == 1 {
            return "# There is only one member, so any placement finds its keys.\n".into();
        }
        let mut text = format!(
            "# These settings explain {}.\n# The placement is that of {}.\n",
            self.explained(),
            self.placement.scheme.description()
        );
        if let Some(warning) = warning {
            text += &format!("# Warning: {warning}.\n");
        }
        text
    }

    /// The lines for the hash and the tag, where those are not the scheme's usual ones.
    fn hash_lines(&self, indent: &str, tag_key: &str) -> String {
        let mut lines = String::new();
        if self.placement.hash != self.placement.scheme.default_hash() {
            lines += &format!("{indent}hash: {}\n", self.placement.hash.name());
        }
        if let Some(tag) = self.placement.hash_tag {
            lines += &format!("{indent}{tag_key}: {}\n", quoted(tag.to_string()));
        }
        lines
    }

    fn member_lines(&self, indent: &str) -> String {
        let mut lines = format!("{indent}member:\n");
        for member in &self.members {
            lines += &format!("{indent}  - {}\n", quoted(member));
        }
        lines
    }

    fn proxy_keys(&self) -> String {
        let scheme = self.placement.scheme.name();
        let hash = self.hash_lines("", "hash-tag");
        format!("placement: {scheme}\n{hash}{}", self.member_lines(""))
    }

    pub fn config_file(&self, credentials: &CredentialsSpec) -> String {
        let mut text = self.proxy_keys();
        let files = [
            ("member-tls-ca", &credentials.tls_ca),
            ("member-tls-cert", &credentials.tls_cert),
            ("member-tls-key", &credentials.tls_key),
            ("member-auth-file", &credentials.auth_file),
        ];
        for (key, path) in files {
            if let Some(path) = path {
                text += &format!("{key}: {}\n", quoted(path.to_string_lossy()));
            }
        }
        if let Some(name) = &credentials.tls_name {
            text += &format!("member-tls-name: {}\n", quoted(name));
        }
        if let Some(port) = credentials.tls_port {
            text += &format!("member-tls-port: {port}\n");
        }
        text
    }

    pub fn helm_values(&self) -> String {
        let mut text = String::from("memcached:\n  enabled: false\n");
        text += &format!("placement:\n  scheme: {}\n", self.placement.scheme.name());
        text += &self.hash_lines("  ", "hashTag");
        text += "proxy:\n  settings:\n";
        text + &self.member_lines("    ")
    }

    /// What is said in place of the settings, if there is a `doubt` about them.
    pub fn refusal(&self, doubt: &str) -> String {
        let mut text = format!(
            "memring: no placement is sure to find the keys. {doubt}.\n\
             The closest explains {}:\n",
            self.explained()
        );
        for line in self.proxy_keys().lines() {
            text += &format!("  {line}\n");
        }
        text
    }

    pub fn json(&self, doubt: Option<&str>, warning: Option<&str>) -> Value {
        json!({
            "fits": doubt.is_none(),
            "doubt": doubt,
            "warning": warning,
            "sampled": self.fit.sampled,
            "explained": self.fit.explained,
            "placement": self.placement.scheme.name(),
            "hash": self.placement.hash.name(),
            "hash_tag": self.placement.hash_tag.map(|tag| tag.to_string()),
            "members": self.members,
        })
    }
}
