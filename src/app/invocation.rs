//! The command line, with the variables and the config file laid under it.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};

use super::config::{ConfigFile, FileLists, FlagValues};
use super::pools::SOURCE_FLAGS;
use crate::yaml;

/// How the program was called. A reload parses the same call again, with the file's new text.
pub struct Invocation {
    command: Command,
    arguments: Vec<OsString>,
    /// `None` if the arguments name no subcommand, or ask for help.
    given: Option<GivenFlags>,
}

/// What flags and variables alone give to the subcommand. No requirement has been checked, since
/// the file may meet it.
struct GivenFlags {
    subcommand: String,
    matches: ArgMatches,
}

/// The settings from flags, variables and the config file together.
pub struct MergedSettings {
    pub matches: ArgMatches,
    pub lists: FileLists,
}

#[derive(Debug, thiserror::Error)]
pub enum InvocationError {
    #[error(transparent)]
    File(#[from] yaml::Error),
    /// A mistake in the arguments, or a request for help.
    #[error(transparent)]
    Arguments(#[from] clap::Error),
}

impl GivenFlags {
    fn has_source(&self) -> bool {
        SOURCE_FLAGS.iter().any(|id| {
            let origin = self.matches.value_source(id);
            origin.is_some_and(|origin| origin != ValueSource::DefaultValue)
        })
    }
}

impl Invocation {
    pub fn new(command: Command, arguments: Vec<OsString>) -> Self {
        let lenient = command.clone().ignore_errors(true);
        let matches = lenient.try_get_matches_from(&arguments).ok();
        let given = matches
            .and_then(|mut matches| matches.remove_subcommand())
            .map(|(subcommand, matches)| GivenFlags {
                subcommand,
                matches,
            });

        Self {
            command,
            arguments,
            given,
        }
    }

    pub fn config_path(&self) -> Option<&PathBuf> {
        let given = self.given.as_ref()?;
        given.matches.try_get_one("config").ok().flatten()
    }

    /// Parses the arguments, with `config_text` as the content of the config file.
    pub fn parse(&self, config_text: Option<&str>) -> Result<MergedSettings, InvocationError> {
        let mut command = self.command.clone();
        let mut lists = FileLists::default();

        if let Some(given) = &self.given
            && let Some(path) = self.config_path()
            && let Some(text) = config_text
            && let Some(subcommand) = command.find_subcommand_mut(&given.subcommand)
        {
            let mut file = ConfigFile::parse(subcommand, path, text)?;
            // A source in a flag or a variable replaces the file's, whatever its kind.
            if given.has_source() {
                file.flags
                    .retain(|flag| !SOURCE_FLAGS.contains(&flag.id.as_str()));
                file.lists.replicas = None;
            }
            *subcommand = with_defaults(std::mem::take(subcommand), file.flags);
            lists = file.lists;
        }

        let matches = command.try_get_matches_from(&self.arguments)?;
        Ok(MergedSettings { matches, lists })
    }
}

fn with_defaults(mut command: Command, flags: Vec<FlagValues>) -> Command {
    for FlagValues { id, values } in flags {
        command = command.mut_arg(id, |arg| arg.required(false).default_values(values));
    }
    command
}
