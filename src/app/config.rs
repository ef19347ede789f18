//! Gives each flag a `MEMRING_*` variable and a key in the `--config` file. A flag beats a variable beats a key.

use std::fmt;
use std::path::Path;

use clap::{Arg, ArgAction, ArgMatches, Command};
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::output::Usage;
use crate::yaml;

pub fn with_variables(command: Command) -> Command {
    command.mut_args(|arg| {
        match arg
            .get_long()
            .map(|long| long.to_uppercase().replace('-', "_"))
        {
            Some(name) => arg.env(format!("MEMRING_{name}")).hide_env_values(true),
            None => arg,
        }
    })
}

/// The values that a file gives to `command`'s arguments, by their ids.
pub fn load(
    command: &Command,
    tables: &[Table],
    path: &Path,
    text: &str,
) -> Result<Settings, yaml::Error> {
    yaml::parse(path, text, File(command, tables))
}

/// The values of arguments, by their ids.
type Settings = Vec<(String, Vec<String>)>;

/// An argument whose value is a list of mappings, each with the flags of `row` as its keys.
pub struct Table {
    pub id: &'static str,
    /// The key that a row is expected to begin with.
    pub first_key: &'static str,
    pub row: Command,
    /// Those of the row's arguments that are tables themselves.
    pub tables: Vec<Table>,
    /// It is given the rows so far, after each one.
    pub check: fn(&[ArgMatches]) -> Result<(), Usage>,
}

impl Table {
    /// Reads the argument's value, which is YAML.
    pub fn parse(&self, text: &str) -> Result<Vec<ArgMatches>, yaml::Error> {
        yaml::parse(Path::new(self.id), text, Rows(self)).map(|(rows, _)| rows)
    }
}

/// These types check as they read, so that the YAML parser can say where a mistake is.
struct File<'a>(&'a Command, &'a [Table]);

impl<'de> DeserializeSeed<'de> for File<'_> {
    type Value = Settings;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for File<'_> {
    type Value = Settings;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a mapping of settings, such as `listen: localhost:11211`")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let mut settings = Self::Value::new();
        while let Some(arg) = map.next_key_seed(Key(self.0, &settings))? {
            let values = match self.1.iter().find(|table| arg.get_id() == table.id) {
                Some(table) => vec![map.next_value_seed(Rows(table))?.1.to_string()],
                None => map.next_value_seed(Values(&arg))?,
            };
            settings.push((arg.get_id().to_string(), values));
        }
        Ok(settings)
    }
}

/// Gives a table's rows, and the same as JSON, which can be its argument's value.
struct Rows<'a>(&'a Table);

impl<'de> DeserializeSeed<'de> for Rows<'_> {
    type Value = (Vec<ArgMatches>, Value);

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_seq(self)
    }
}

impl<'de> Visitor<'de> for Rows<'_> {
    type Value = (Vec<ArgMatches>, Value);

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "a list, in which each item starts with `- {}:`",
            self.0.first_key
        )
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut items: S) -> Result<Self::Value, S::Error> {
        let mut rows = Vec::new();
        let mut objects = Vec::new();
        while let Some(object) = items.next_element_seed(Row(self.0, &mut rows))? {
            objects.push(object);
        }
        Ok((rows, objects.into()))
    }
}

/// Adds one row to the earlier ones.
struct Row<'a>(&'a Table, &'a mut Vec<ArgMatches>);

impl<'de> DeserializeSeed<'de> for Row<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for Row<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "a mapping of settings, such as `{}: ...`",
            self.0.first_key
        )
    }

    fn visit_map<M: MapAccess<'de>>(self, map: M) -> Result<Value, M::Error> {
        let mut command = self.0.row.clone().no_binary_name(true);
        let mut object = Map::new();
        for (id, values) in File(&self.0.row, &self.0.tables).visit_map(map)? {
            let value = match &values[..] {
                [rows] if self.0.tables.iter().any(|table| table.id == id) => {
                    rows.parse().map_err(de::Error::custom)?
                }
                [value] => value.clone().into(),
                _ => values.clone().into(),
            };
            object.insert(id.clone(), value);
            command = command.mut_arg(id, |arg| arg.default_values(values));
        }
        self.1.push(
            command
                .try_get_matches_from([""; 0])
                .map_err(de::Error::custom)?,
        );
        (self.0.check)(self.1).map_err(de::Error::custom)?;
        Ok(object.into())
    }
}

struct Key<'a>(&'a Command, &'a [(String, Vec<String>)]);

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = Arg;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Arg, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Key<'_> {
    type Value = Arg;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("the name of a flag")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<Arg, E> {
        let flags = || {
            self.0
                .get_arguments()
                .filter_map(|arg| Some((arg.get_long().filter(|&long| long != "config")?, arg)))
        };
        match flags().find(|(long, _)| *long == key.replace('_', "-")) {
            Some((_, arg)) if self.1.iter().any(|(id, _)| arg.get_id() == id) => {
                Err(E::custom(format!("{key:?} is set twice")))
            }
            Some((_, arg)) => Ok(arg.clone()),
            None => {
                let known: Vec<_> = flags().map(|(long, _)| long).collect();
                Err(E::custom(format!(
                    "unknown key {key:?} (the keys are {})",
                    known.join(", ")
                )))
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Values<'a>(&'a Arg);

impl<'de> DeserializeSeed<'de> for Values<'_> {
    type Value = Vec<String>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Vec<String>, D::Error> {
        // As a string, a scalar keeps its spelling: `name: 010` is not the number ten.
        match self.0.get_action() {
            ArgAction::Append | ArgAction::SetTrue => deserializer.deserialize_any(self),
            _ => deserializer.deserialize_str(self),
        }
    }
}

impl<'de> Visitor<'de> for Values<'_> {
    type Value = Vec<String>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self.0.get_action() {
            ArgAction::Append => "a string or a list of strings",
            ArgAction::SetTrue => "true or false",
            _ => "one value (in quotes, if it has braces or brackets)",
        })
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<String>, E> {
        if text.is_empty() {
            return Err(E::custom("the value is missing"));
        }
        let alone = Arg::new("value")
            .allow_hyphen_values(true)
            .value_parser(self.0.get_value_parser().clone());
        match Command::new("")
            .no_binary_name(true)
            .arg(alone)
            .try_get_matches_from(["--", text])
        {
            Ok(_) => Ok(vec![text.into()]),
            Err(error) => {
                let choices: Vec<_> = self
                    .0
                    .get_possible_values()
                    .iter()
                    .map(|value| value.get_name().to_owned())
                    .collect();
                let why = std::error::Error::source(&error).map_or_else(
                    || format!("expected one of {choices:?}"),
                    ToString::to_string,
                );
                Err(E::custom(format!("invalid value {text:?}: {why}")))
            }
        }
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Vec<String>, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut items: S) -> Result<Vec<String>, S::Error> {
        if !matches!(self.0.get_action(), ArgAction::Append) {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        }
        let single = self.0.clone().action(ArgAction::Set);
        let mut values = Vec::new();
        while let Some(value) = items.next_element_seed(Values(&single))? {
            values.extend(value);
        }
        Ok(values)
    }
}
