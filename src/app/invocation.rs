//! The command line, with the variables and the config file laid under it.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};

use super::{args, config, pools, replicas};
use crate::yaml;

pub struct Invocation {
    command: Command,
    arguments: Vec<OsString>,
    /// The subcommand, and what it was given apart from the file. Requirements may be met by the file, so none is checked.
    given: Option<(String, ArgMatches)>,
}

impl Invocation {
    pub fn new(command: Command, arguments: Vec<OsString>) -> Self {
        let first = command
            .clone()
            .ignore_errors(true)
            .try_get_matches_from(&arguments);
        Self {
            given: first.ok().and_then(|mut first| first.remove_subcommand()),
            command,
            arguments,
        }
    }

    pub fn config_path(&self) -> Option<&PathBuf> {
        self.given.as_ref()?.1.try_get_one("config").ok()?
    }

    /// `config` is the text of the config file. The inner error is a mistake in the arguments.
    pub fn parse(
        &self,
        config: Option<&str>,
    ) -> Result<Result<ArgMatches, clap::Error>, yaml::Error> {
        let mut command = self.command.clone();
        if let (Some((name, given)), Some(path), Some(text)) =
            (&self.given, self.config_path(), config)
            && let Some(subcommand) = command.find_subcommand_mut(name)
        {
            let is_given = |id: &&str| {
                given
                    .value_source(id)
                    .is_some_and(|source| source != ValueSource::DefaultValue)
            };
            let source_given = args::SOURCES.iter().any(is_given);
            for (id, values) in
                config::load(subcommand, &[pools::table(), replicas::table()], path, text)?
            {
                if !(source_given && args::SOURCES.contains(&id.as_str())) {
                    *subcommand = std::mem::take(subcommand)
                        .mut_arg(id, |arg| arg.required(false).default_values(values));
                }
            }
        }
        Ok(command.try_get_matches_from(&self.arguments))
    }
}
