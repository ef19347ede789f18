//! What the commands print, and the error for a wrong call.

use std::io::{self, Write};
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::pools::ConfigError;

/// A mistake in the flags or in a file that they name.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(String);

impl UsageError {
    pub fn new(cause: impl std::fmt::Display) -> Self {
        Self(cause.to_string())
    }

    /// Names the config file, if there is one. This is for settings that do not fit together, of
    /// which any may have come from the file.
    pub fn with_config_file(self, path: Option<&Path>) -> Self {
        match path {
            Some(path) => Self(format!("{self} (with the settings in {})", path.display())),
            None => self,
        }
    }
}

impl From<ConfigError> for UsageError {
    fn from(error: ConfigError) -> Self {
        Self::new(error)
    }
}

/// Writes to standard output. Unlike `print!`, this function does not panic when the reader has
/// gone.
pub fn print(bytes: impl AsRef<[u8]>) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(bytes.as_ref())?;
    out.flush()?;
    Ok(())
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print(serde_json::to_string(value)? + "\n")
}

/// Puts `bytes` into a JSON object: as text under `field`, or else in Base64 under `field` with
/// `_base64`.
pub fn insert_bytes(object: &mut serde_json::Value, field: &str, bytes: &[u8]) {
    match str::from_utf8(bytes) {
        Ok(text) => object[field] = text.into(),
        Err(_) => object[format!("{field}_base64")] = BASE64_STANDARD.encode(bytes).into(),
    }
}

/// Lays text out in columns, without borders.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = comfy_table::Table::new();
    table
        .load_style(comfy_table::presets::NOTHING)
        .set_header(header)
        .add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt() + "\n"
}
