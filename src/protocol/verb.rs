//! The name under which a client's command is counted, whichever protocol it came in.

use super::command::{Broadcast, Shape};
use super::query::{Effect, Expect, MetaVerb, Query};

/// A meta or binary command has the verb of the classic command that does the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verb {
    Get,
    GetAndTouch,
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas,
    Delete,
    Increment,
    Decrement,
    Touch,
    Flush,
    Stats,
    /// Any other command, and one that could not be parsed.
    Other,
}

impl Verb {
    pub const ALL: [Self; 15] = [
        Self::Get,
        Self::GetAndTouch,
        Self::Set,
        Self::Add,
        Self::Replace,
        Self::Append,
        Self::Prepend,
        Self::Cas,
        Self::Delete,
        Self::Increment,
        Self::Decrement,
        Self::Touch,
        Self::Flush,
        Self::Stats,
        Self::Other,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Get => "get",
            Self::GetAndTouch => "gat",
            Self::Set => "set",
            Self::Add => "add",
            Self::Replace => "replace",
            Self::Append => "append",
            Self::Prepend => "prepend",
            Self::Cas => "cas",
            Self::Delete => "delete",
            Self::Increment => "incr",
            Self::Decrement => "decr",
            Self::Touch => "touch",
            Self::Flush => "flush_all",
            Self::Stats => "stats",
            Self::Other => "other",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|verb| verb.name() == name)
    }

    /// Whether the command's outcome is a hit or a miss.
    #[inline(always)]
    pub fn is_retrieval(self) -> bool {
        matches!(self, Self::Get | Self::GetAndTouch)
    }

    /// The verb of a request with a key, whose query has that `effect`.
    #[inline(always)]
    pub fn of_request(query: &Query, shape: Shape, effect: Effect) -> Self {
        if effect == Effect::Read && query.expect != Expect::Debug {
            Self::Get
        } else if shape.is_too_large() {
            Self::Set
        } else {
            Self::of_query(query)
        }
    }

    /// The verb of what a member is asked.
    pub fn of_query(query: &Query) -> Self {
        match (query.expect, query.line) {
            (Expect::Stored, [b's', ..]) => Self::Set,
            (Expect::Stored, [b'a', b'd', ..]) => Self::Add,
            (Expect::Stored, [b'a', ..]) => Self::Append,
            (Expect::Stored, [b'r', ..]) => Self::Replace,
            (Expect::Stored, [b'p', ..]) => Self::Prepend,
            (Expect::Stored, _) => Self::Cas,
            (Expect::Number, [b'i', ..]) => Self::Increment,
            (Expect::Number, _) => Self::Decrement,
            (Expect::Deleted | Expect::Meta(MetaVerb::Delete), _) => Self::Delete,
            (Expect::Touched, _) => Self::Touch,
            (Expect::Values { .. }, []) => Self::Get,
            (Expect::Values { .. }, _) => Self::GetAndTouch,
            (Expect::Meta(MetaVerb::Get), _) if !query.sets_expiry() => Self::Get,
            (Expect::Meta(MetaVerb::Get), _) if query.flag(b'v').is_some() => Self::GetAndTouch,
            (Expect::Meta(MetaVerb::Get), _) => Self::Touch,
            (Expect::Meta(MetaVerb::Set), _) => Self::of_meta_store(query),
            (Expect::Meta(MetaVerb::Arithmetic), _) if query.decrements() => Self::Decrement,
            (Expect::Meta(MetaVerb::Arithmetic), _) => Self::Increment,
            (Expect::Debug | Expect::Ok | Expect::Stats, _) => Self::Other,
        }
    }

    /// Every binary store comes here, so the flags are read in one pass.
    fn of_meta_store(query: &Query) -> Self {
        // A key in base64 is longer than the key itself, and has no space.
        let start = b"ms ".len() + query.key.len();
        let flags = query.line.get(start..).unwrap_or_default();
        let mut verb = Self::Set;
        for window in flags.windows(3) {
            match window {
                [b' ', b'C', _] => verb = Self::Cas,
                b" ME" => return Self::Add,
                b" MR" => return Self::Replace,
                b" MA" => return Self::Append,
                b" MP" => return Self::Prepend,
                _ => {}
            }
        }
        verb
    }

    pub fn of_broadcast(broadcast: Broadcast) -> Self {
        match broadcast {
            Broadcast::Flush { .. } => Self::Flush,
            Broadcast::Stats(_) => Self::Stats,
            _ => Self::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Command, Decoded, Decoder, Scratch};

    #[test]
    fn each_spelling_of_a_command_has_its_verb() {
        let cases: [(&str, &[&str]); 13] = [
            ("get", &["get k", "gets k", "mg k v", "mg k v N30"]),
            ("gat", &["gat 1 k", "gats 1 k", "mg k v T1"]),
            (
                "set",
                &["set k 0 0 1", "ms C 1 T1", "ms TUU= 1 b", "set k 0 0 99"],
            ),
            ("add", &["add k 0 0 1", "ms k 1 ME"]),
            ("replace", &["replace k 0 0 1", "ms k 1 MR"]),
            ("append", &["append k 0 0 1", "ms k 1 C5 MA"]),
            ("prepend", &["prepend k 0 0 1", "ms k 1 MP"]),
            ("cas", &["cas k 0 0 1 5", "ms k 1 C5"]),
            ("delete", &["delete k", "md k"]),
            ("incr", &["incr k 1", "ma k", "ma k M+"]),
            ("decr", &["decr k 1", "ma k MD", "ma k M-"]),
            ("touch", &["touch k 1", "mg k T1"]),
            ("other", &["me k"]),
        ];
        for (name, lines) in cases {
            for line in lines {
                let input = format!("{line}\r\nv\r\n");
                let mut scratch = Scratch::default();
                let decoded = Decoder::new(10).decode(input.as_bytes(), &mut scratch);
                let Decoded::Command {
                    command: Command::Keyed(request),
                    ..
                } = decoded
                else {
                    panic!("{line} is no request");
                };
                let verb = Verb::of_request(&request.query, request.shape, request.query.effect());
                assert_eq!(verb.name(), name, "{line}");
            }
        }
    }
}
