//! What the commands print, and the error for a wrong call.

use std::io::{self, Write};
use std::path::Path;

use crate::pools::ConfigError;

/// A mistake in the flags or in a file that they name.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(String);

impl Usage {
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

impl From<ConfigError> for Usage {
    fn from(error: ConfigError) -> Self {
        Self::new(error)
    }
}

/// Unlike `print!`, it does not panic when the reader has gone.
pub fn print(bytes: impl AsRef<[u8]>) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    Ok(out.write_all(bytes.as_ref()).and_then(|()| out.flush())?)
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print(serde_json::to_string(value)? + "\n")
}

pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = comfy_table::Table::new();
    table
        .load_style(comfy_table::presets::NOTHING)
        .set_header(header)
        .add_rows(rows);
    table
        .column_iter_mut()
        .for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt() + "\n"
}
