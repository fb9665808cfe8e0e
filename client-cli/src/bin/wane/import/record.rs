//! What every source of an import is read into, and the rules that they share.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use crate::moment::{Conventions, Unclear, from_unix_millis, parse_ttl};
use crate::problem::{Problem, Result};

const MAX_NOTES: usize = 20;
const QUOTED_CHARACTERS: usize = 60;

/// Takes each record as it is read.
pub type Sink<'a> = &'a mut dyn FnMut(Record) -> Result<()>;

#[derive(Debug, PartialEq)]
pub struct Record {
    pub key: Vec<u8>,
    pub contents: Contents,
    pub deadline: Option<SystemTime>,
}

#[derive(Debug, PartialEq)]
pub enum Contents {
    String(Vec<u8>),
    /// Replaces the key.
    Hash(Vec<Field>),
    /// Adds to the hash of an earlier record.
    MoreFields(Vec<Field>),
}

#[derive(Debug, PartialEq)]
pub struct Field {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
    pub deadline: Option<SystemTime>,
}

impl Record {
    pub fn starts_key(&self) -> bool {
        !matches!(self.contents, Contents::MoreFields(_))
    }

    pub fn size(&self) -> usize {
        self.key.len()
            + match &self.contents {
                Contents::String(value) => value.len(),
                Contents::Hash(fields) | Contents::MoreFields(fields) => {
                    fields.iter().map(Field::size).sum()
                }
            }
    }
}

impl Field {
    pub fn size(&self) -> usize {
        self.name.len() + self.value.len()
    }
}

/// What the user should know about an import that went through.
#[derive(Debug, Default)]
pub struct Remarks {
    pub notes: Vec<String>,
    /// Keys that were left out, by the reason.
    pub skipped: BTreeMap<String, u64>,
}

impl Remarks {
    /// Says a thing once.
    pub fn note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if self.notes.len() < MAX_NOTES && !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// Notes a column or member that is not used, unless ignoring it would lose deadlines.
    pub fn ignore(&mut self, what: &str, name: &str) -> Result<(), String> {
        let (plain, name) = (plain_name(name), quoted(name));
        if plain.starts_with("ttl")
            || ["expir", "deadline", "timetolive"]
                .iter()
                .any(|word| plain.contains(word))
        {
            return Err(format!(
                "the {what} {name} seems to hold deadlines; rename it to ttl or expires_at, or remove it"
            ));
        }
        self.note(format!("the {what} {name} was ignored"));
        Ok(())
    }

    pub fn skip(&mut self, reason: &str, keys: u64) {
        if keys > 0 {
            *self.skipped.entry(reason.into()).or_default() += keys;
        }
    }

    /// A sentence to follow another, or nothing.
    pub fn skips(&self) -> String {
        let reasons = Vec::from_iter(
            self.skipped
                .iter()
                .map(|(why, keys)| format!("{keys} {why}")),
        );
        match reasons.is_empty() {
            true => String::new(),
            false => crate::output::tame(&format!(" Skipped: {}.", reasons.join(", "))),
        }
    }
}

/// The name of a column or a member, however it is capitalized or spaced.
pub fn plain_name(name: &str) -> String {
    name.chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

/// A column or member that gives a deadline.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lifetime {
    Ttl,
    TtlMs,
    ExpiresAt,
    ExpiresAtMs,
}

impl Lifetime {
    pub fn named(plain_name: &str) -> Option<Self> {
        match plain_name {
            "ttl" | "ttls" | "ttlseconds" => Some(Self::Ttl),
            "ttlms" => Some(Self::TtlMs),
            "expiresat" => Some(Self::ExpiresAt),
            "expiresatms" => Some(Self::ExpiresAtMs),
            _ => None,
        }
    }

    /// The deadline that a record's cells give, of which all but one must be empty.
    pub fn deadline(
        cells: impl IntoIterator<Item = (Self, impl AsRef<str>)>,
        conventions: &Conventions,
    ) -> Result<Option<SystemTime>, String> {
        let mut filled = cells
            .into_iter()
            .filter(|(_, text)| !text.as_ref().trim().is_empty());
        match (filled.next(), filled.next()) {
            (None, _) => Ok(None),
            (Some((lifetime, text)), None) => {
                let text = text.as_ref().trim();
                let deadline = lifetime.parse(text, conventions);
                deadline
                    .map(Some)
                    .map_err(|why| format!("{} as a deadline: {why}", quoted(text)))
            }
            _ => Err("it has both a TTL and a deadline; keep one".into()),
        }
    }

    fn parse(self, text: &str, conventions: &Conventions) -> Result<SystemTime, String> {
        // Data frames write whole numbers this way in a column that has gaps.
        let whole = text.strip_suffix(".0").unwrap_or(text).parse::<i64>().ok();
        let ttl = match (self, whole) {
            (Self::ExpiresAt, _) => return conventions.parse(text).map_err(remedy),
            (Self::ExpiresAtMs, _) => {
                let deadline = whole.and_then(|ms| from_unix_millis(ms.try_into().ok()?).ok());
                return deadline.ok_or("expected Unix milliseconds".into());
            }
            (_, Some(..=0)) => {
                return Err(
                    "a TTL is above zero; leave it empty for a key that never expires".into(),
                );
            }
            (Self::Ttl, Some(seconds)) => Duration::from_secs(seconds.unsigned_abs()),
            (Self::Ttl, None) => {
                parse_ttl(text).map_err(|why| format!("{why}, or whole seconds"))?
            }
            (Self::TtlMs, Some(ms)) => Duration::from_millis(ms.unsigned_abs()),
            (Self::TtlMs, None) => return Err("expected whole milliseconds".into()),
        };
        let deadline = SystemTime::now().checked_add(ttl);
        let fits = |time: &SystemTime| from_unix_millis(crate::moment::unix_millis(*time)).is_ok();
        deadline.filter(fits).ok_or("it is too far away".into())
    }
}

fn remedy(why: Unclear) -> String {
    match why {
        Unclear::Zone => format!("{why}; say which with --time-zone, such as --time-zone UTC"),
        Unclear::Order => format!("{why}; say which is first with --date-order dmy or mdy"),
        _ => why.to_string(),
    }
}

/// The start of some input, for a message.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(QUOTED_CHARACTERS) {
        Some((end, _)) => format!("\"{}...\"", &text[..end]),
        None => format!("\"{text}\""),
    }
}

pub fn at_line(number: u64, why: impl std::fmt::Display) -> Problem {
    Problem::Usage(format!("line {number}: {why}"))
}
