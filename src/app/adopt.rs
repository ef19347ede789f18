//! `memring adopt`: finds the placement under which a running cache's keys are where they are.
//!
//! - `sample` reads some keys of each member.
//! - `naming` lists the ways in which a client may have spelled the members' names.
//! - `ordering` works out the order of a client's list of members.
//! - `search` tries the placements, and `fit` says how well one explains the sample.
//! - `verdict` checks the best against the keys that are less recent.
//! - `settings` prints the result.

mod fit;
mod naming;
mod ordering;
mod sample;
mod search;
mod settings;
#[cfg(test)]
mod tests;
mod verdict;

use std::io::{self, Write};
use std::sync::Arc;

use clap::Args;

use self::sample::Sample;
use self::settings::AdoptedSettings;
use self::verdict::Verdict;
use super::credentials::CredentialsArgs;
use super::output::{UsageError, print, print_json};
use super::pools::SourceArgs;
use super::source::ready_members;
use crate::discovery::{Host, HostAndPort, SourceError};
use crate::net::Connector;

#[derive(Args)]
pub struct AdoptArgs {
    /// Every server, spelled as in your client's settings and with any :WEIGHT; or give one of the
    /// sources below
    #[arg(value_name = "HOST:PORT", value_delimiter = ',', value_parser = server)]
    servers: Vec<Host>,
    /// Print values for the Helm chart, in place of a file for --config
    #[arg(long, conflicts_with = "json")]
    helm: bool,
    /// Print JSON, which has the closest placement if none fits
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    credentials: CredentialsArgs,
}

fn server(text: &str) -> Result<Host, SourceError> {
    if text.contains('=') {
        return text.parse();
    }
    let has_port = text.contains(':') && !text.ends_with(']');
    let address = if has_port {
        text.into()
    } else {
        format!("{text}:11211")
    };
    // Dalli and twemproxy put a weight after the port.
    let name = match address.rsplit_once(':') {
        Some((name, _weight)) if name.parse::<HostAndPort>().is_ok() => name,
        _ => &address,
    };
    format!("{name}={address}").parse()
}

/// Returns whether some placement explains the keys.
pub async fn run(args: AdoptArgs) -> anyhow::Result<bool> {
    let mut source = args.source.spec();
    source.members.extend(args.servers);
    let Some(source) = source.optional().map_err(UsageError::new)? else {
        let advice = "give the servers as HOST:PORT, or a source such as --service NAMESPACE/NAME";
        return Err(UsageError::new(advice).into());
    };
    let credentials = args.credentials.spec();
    let checked = credentials.credentials().map_err(UsageError::new)?;
    let connector = Connector::open(&checked, Arc::default()).map_err(UsageError::new)?;

    let members = ready_members(source, &connector).await?;
    let sample = Sample::take(members, &connector).await?;
    if let Err(shortage) = sample.check_size() {
        writeln!(io::stderr(), "memring: {shortage}")?;
        return Ok(false);
    }

    let Verdict {
        fit,
        doubt,
        warning,
    } = Verdict::of(&sample);
    let settings = AdoptedSettings::new(&fit, &sample);
    if args.json {
        print_json(&settings.json(doubt.as_deref(), warning.as_deref()))?;
    } else if let Some(doubt) = &doubt {
        write!(io::stderr(), "{}", settings.refusal(doubt))?;
    } else if args.helm {
        print(settings.comment(warning.as_deref()) + &settings.helm_values())?;
    } else {
        print(settings.comment(warning.as_deref()) + &settings.config_file(&credentials))?;
    }
    Ok(doubt.is_none())
}
