//! Parsers for the values of settings, whether they come from a flag, a variable or YAML.

use std::net::SocketAddr;
use std::time::Duration;

use bytesize::ByteSize;
use rustls::pki_types::ServerName;

use crate::net::{AddressError, TcpAddress};
use crate::pools::{DURATION_RANGE, PlacementSpec};

const MAX_SIZE: usize = 1 << 40;

#[derive(Debug, thiserror::Error)]
pub enum ValueError {
    #[error("{0}; write it like 400ms or 2m")]
    NotADuration(humantime::DurationError),
    #[error("expected {0}")]
    Expected(&'static str),
}

pub fn socket_address(text: &str) -> Result<SocketAddr, AddressError> {
    text.parse().map(TcpAddress::first)
}

pub fn duration(text: &str) -> Result<Duration, ValueError> {
    let duration = humantime::parse_duration(text).map_err(ValueError::NotADuration)?;
    if !DURATION_RANGE.contains(&duration) {
        return Err(ValueError::Expected("between 1ms and 24h"));
    }
    Ok(duration)
}

/// Parses a number of bytes.
pub fn size(text: &str) -> Result<usize, ValueError> {
    let Ok(size) = text.parse::<ByteSize>() else {
        return Err(ValueError::Expected("a size such as 64MiB"));
    };
    match usize::try_from(size.as_u64()) {
        Ok(bytes) if bytes <= MAX_SIZE => Ok(bytes),
        _ => Err(ValueError::Expected("at most 1TiB")),
    }
}

/// Parses a number of virtual nodes that the memring placement takes.
pub fn virtual_nodes(text: &str) -> anyhow::Result<u32> {
    let count = text.parse()?;
    let spec = PlacementSpec {
        virtual_nodes: Some(count),
        ..PlacementSpec::default()
    };
    spec.placement()?;
    Ok(count)
}

/// Parses the permissions of a file.
pub fn file_mode(text: &str) -> Result<u32, ValueError> {
    match u32::from_str_radix(text, 8) {
        Ok(mode @ ..=0o777) => Ok(mode),
        _ => Err(ValueError::Expected("three octal digits, such as 660")),
    }
}

/// Checks a name that a certificate could have.
pub fn server_name(text: &str) -> Result<String, ValueError> {
    if ServerName::try_from(text).is_err() {
        let expected = "a host name or an IP address, without a port";
        return Err(ValueError::Expected(expected));
    }
    Ok(text.into())
}
