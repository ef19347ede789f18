//! Gives each flag a `MEMRING_*` variable and a key in the `--config` file. A flag beats a
//! variable, which beats a key.

mod lists;
mod values;

use std::error::Error;
use std::fmt;
use std::path::Path;

use clap::{Arg, ArgAction, Command, Id};
use serde::de::{DeserializeSeed, Deserializer, MapAccess, Visitor};

pub use self::lists::parse_list;
use self::lists::{ListItem, ListReader};
use self::values::{KeyReader, OneOrMany, OneValue, TrueOrFalse, expected_one_of};
use crate::pools::{NamedPoolSpec, ReplicaSpec};
use crate::yaml;

/// Lets a variable stand for each of the command's flags.
pub fn with_variables(command: Command) -> Command {
    command.mut_args(|arg| {
        let Some(flag) = arg.get_long() else {
            return arg;
        };
        let variable = format!("MEMRING_{}", flag.to_uppercase().replace('-', "_"));
        arg.env(variable).hide_env_values(true)
    })
}

/// What a config file says.
#[derive(Default)]
pub struct ConfigFile {
    pub flags: Vec<FlagValues>,
    pub lists: FileLists,
}

/// The values that the file gives to one flag. They become the flag's default.
pub struct FlagValues {
    pub id: Id,
    pub values: Vec<String>,
}

/// The file's nested settings, which do not pass through clap.
#[derive(Default)]
pub struct FileLists {
    pub pools: Vec<NamedPoolSpec>,
    pub replicas: Option<Vec<ReplicaSpec>>,
}

impl ConfigFile {
    /// Parses `text`, whose keys are the names of `command`'s flags.
    pub fn parse(command: &Command, path: &Path, text: &str) -> Result<Self, yaml::Error> {
        yaml::parse(path, text, FileReader { command })
    }
}

struct FileReader<'a> {
    command: &'a Command,
}

impl<'de> DeserializeSeed<'de> for FileReader<'_> {
    type Value = ConfigFile;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<ConfigFile, D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for FileReader<'_> {
    type Value = ConfigFile;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a mapping of settings, such as `listen: localhost:11211`")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<ConfigFile, M::Error> {
        let args = || self.command.get_arguments();
        let flags = args().filter_map(Arg::get_long);
        let mut keys = KeyReader::new(flags.filter(|&flag| flag != "config").collect());

        let mut file = ConfigFile::default();
        while let Some(key) = map.next_key_seed(&mut keys)? {
            if key == NamedPoolSpec::LIST {
                file.lists.pools = map.next_value_seed(ListReader::new())?;
            } else if key == ReplicaSpec::LIST {
                file.lists.replicas = Some(map.next_value_seed(ListReader::new())?);
            } else if let Some(arg) = args().find(|arg| arg.get_long() == Some(key)) {
                file.flags.push(read_flag(arg, &mut map)?);
            }
        }
        Ok(file)
    }
}

/// Reads the value of the current key, which stands for `arg`.
fn read_flag<'de, M: MapAccess<'de>>(arg: &Arg, map: &mut M) -> Result<FlagValues, M::Error> {
    let check = |text: &str| check_value(arg, text);
    let values = match arg.get_action() {
        ArgAction::SetTrue => vec![map.next_value_seed(TrueOrFalse)?.to_string()],
        ArgAction::Append => map.next_value_seed(OneOrMany(check))?,
        _ => vec![map.next_value_seed(OneValue(check))?],
    };
    Ok(FlagValues {
        id: arg.get_id().clone(),
        values,
    })
}

/// Tries `text` on the parser of `arg`, now that an error can still name the line. clap runs a
/// parser only as a part of a command, so this makes one.
fn check_value(arg: &Arg, text: &str) -> Result<String, String> {
    let value = Arg::new("value")
        .allow_hyphen_values(true)
        .value_delimiter(arg.get_value_delimiter())
        .value_parser(arg.get_value_parser().clone());
    let command = Command::new("").no_binary_name(true).arg(value);

    let Err(error) = command.try_get_matches_from(["--", text]) else {
        return Ok(text.into());
    };
    match error.source() {
        Some(cause) => Err(cause.to_string()),
        None => Err(expected_one_of(&arg.get_possible_values())),
    }
}
