//! Reads the keys and the values of settings from YAML.
//!
//! These readers check as they read, so that the YAML parser can add the line and the key to an
//! error. A value is parsed from its text, as a flag's is: `name: 010` is not the number ten.

use std::fmt::{self, Display};

use serde::de::{self, DeserializeSeed, Deserializer, SeqAccess, Visitor};

/// Reads the keys of one mapping. It refuses a key that is unknown or repeated, and takes `_` for
/// `-`.
pub struct KeyReader<'a> {
    known: Vec<&'a str>,
    seen: Vec<&'a str>,
}

impl<'a> KeyReader<'a> {
    pub fn new(known: Vec<&'a str>) -> Self {
        Self {
            known,
            seen: Vec::new(),
        }
    }
}

impl<'de, 'a> DeserializeSeed<'de> for &mut KeyReader<'a> {
    type Value = &'a str;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<&'a str, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<'a> Visitor<'_> for &mut KeyReader<'a> {
    type Value = &'a str;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("the name of a flag")
    }

    fn visit_str<E: de::Error>(self, written: &str) -> Result<&'a str, E> {
        let with_hyphens = written.replace('_', "-");
        let Some(&key) = self.known.iter().find(|&&key| key == with_hyphens) else {
            let known = self.known.join(", ");
            let message = format!("unknown key {written:?} (the keys are {known})");
            return Err(E::custom(message));
        };

        if self.seen.contains(&key) {
            return Err(E::custom(format!("{written:?} is set twice")));
        }
        self.seen.push(key);
        Ok(key)
    }
}

/// Reads one value with the given parser.
pub struct OneValue<F>(pub F);

impl<'de, T, P: Display, F: Fn(&str) -> Result<T, P>> DeserializeSeed<'de> for OneValue<F> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<T, P: Display, F: Fn(&str) -> Result<T, P>> Visitor<'_> for OneValue<F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("one value (in quotes, if it has braces or brackets)")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        if text.is_empty() {
            return Err(E::custom("the value is missing"));
        }
        self.0(text).map_err(|cause| E::custom(format!("invalid value {text:?}: {cause}")))
    }
}

/// Reads one value or a list of them, with the given parser.
pub struct OneOrMany<F>(pub F);

impl<'de, T, P: Display, F: Fn(&str) -> Result<T, P>> DeserializeSeed<'de> for OneOrMany<F> {
    type Value = Vec<T>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Vec<T>, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de, T, P: Display, F: Fn(&str) -> Result<T, P>> Visitor<'de> for OneOrMany<F> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string or a list of strings")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
        let value = OneValue(self.0).visit_str(text)?;
        Ok(vec![value])
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Vec<T>, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut items: S) -> Result<Vec<T>, S::Error> {
        let mut values = Vec::new();
        while let Some(value) = items.next_element_seed(OneValue(&self.0))? {
            values.push(value);
        }
        Ok(values)
    }
}

/// Reads `true` or `false`, with or without quotes.
pub struct TrueOrFalse;

impl<'de> DeserializeSeed<'de> for TrueOrFalse {
    type Value = bool;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<bool, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl Visitor<'_> for TrueOrFalse {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("true or false")
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<bool, E> {
        Ok(value)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<bool, E> {
        let expected = r#"expected one of ["true", "false"]"#;
        let parse = |text: &str| text.parse().map_err(|_| expected);
        OneValue(parse).visit_str(text)
    }
}

/// The cause to give for a value that is none of `choices`.
pub fn expected_one_of(choices: &[clap::builder::PossibleValue]) -> String {
    let names: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
    format!("expected one of {names:?}")
}
