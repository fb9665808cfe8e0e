//! Shows what came of a command on one key, the same way alone and in a transaction.

use std::time::SystemTime;

use serde_json::{Value, json};
use wane::{Bytes, FieldValue, Operation, Outcome};

use crate::moment::{millis, show_duration, unix_millis};
use crate::output::{Output, escape, json_bytes, note, variant_name};
use crate::problem::Result;
use crate::word::Word;

/// What an operation named, which its outcome does not repeat.
pub struct Step {
    key: Word,
    fields: Vec<Word>,
}

pub struct Shown {
    pub json: Value,
    text: Text,
    /// Why the command's exit status is 1.
    unmet: Option<&'static str>,
}

enum Text {
    Nothing,
    Value(Bytes),
    Lines(Vec<String>),
}

impl Step {
    pub fn on(key: &Word) -> Self {
        Self {
            key: key.clone(),
            fields: Vec::new(),
        }
    }

    pub fn fields(mut self, fields: &[Word]) -> Self {
        self.fields = fields.to_vec();
        self
    }

    pub fn of(self, call: impl Into<Operation>) -> (Operation, Self) {
        (call.into(), self)
    }

    /// Prints the outcome as a command's whole output, and tells whether it was met.
    pub fn print_alone(&self, outcome: Outcome, out: &mut Output) -> Result<bool> {
        let shown = self.show(outcome);
        match &shown.text {
            _ if out.json => out.object(&shown.json)?,
            Text::Value(value) => out.value(value)?,
            Text::Lines(lines) => lines.iter().try_for_each(|line| out.line(line))?,
            Text::Nothing if out.terminal && shown.unmet.is_none() => out.line("OK")?,
            Text::Nothing => {}
        }
        if let Some(why) = shown.unmet.filter(|_| !out.json) {
            out.flush()?;
            note(format_args!("{}: {why}", escape(&self.key)));
        }
        Ok(shown.unmet.is_none())
    }

    pub fn show(&self, outcome: Outcome) -> Shown {
        let mut shown = match outcome {
            Outcome::Get(None) | Outcome::Ttl(None) | Outcome::HashGet(None) => {
                Shown::new(json!({ "found": false }), Text::Nothing).unless(false, "not found")
            }
            Outcome::Get(Some(entry)) => {
                let json = json!({
                    "found": true,
                    "value": json_bytes(&entry.value),
                    "version": entry.version.to_string(),
                    "expires_at_ms": entry.expires_at.map(unix_millis),
                });
                Shown::new(json, Text::Value(entry.value))
            }
            Outcome::Set(written) => {
                let version = written.version.to_string();
                let mut json = json!({ "stored": written.stored, "version": version });
                if let Some(previous) = &written.previous {
                    json["previous"] = json_bytes(previous);
                }
                Shown::new(json, written.previous.map_or(Text::Nothing, Text::Value))
                    .unless(written.stored, "not stored: the condition was not met")
            }
            Outcome::Delete(deleted) => Shown::new(json!({ "deleted": deleted }), Text::Nothing)
                .unless(deleted, "not found, or the condition was not met"),
            Outcome::Expire(applied) => Shown::new(json!({ "applied": applied }), Text::Nothing)
                .unless(applied, "not found, or the condition was not met"),
            Outcome::Persist(applied) => Shown::new(json!({ "applied": applied }), Text::Nothing)
                .unless(
                    applied,
                    "not found, without a deadline, or of another version",
                ),
            Outcome::Ttl(Some(status)) => {
                let json = json!({
                    "found": true,
                    "ttl_ms": status.ttl.map(millis),
                    "expires_at_ms": status.expires_at.map(unix_millis),
                    "version": status.version.to_string(),
                    "type": variant_name(status.value_type),
                });
                Shown::line(json, status.ttl.map_or("never".into(), show_duration))
            }
            Outcome::Increment(counter) | Outcome::HashIncrement(counter) => {
                let deadline = counter.expires_at.map(unix_millis);
                let json = json!({ "value": counter.value, "expires_at_ms": deadline });
                Shown::line(json, counter.value)
            }
            outcome => self.show_fields(outcome),
        };
        shown.json["key"] = json_bytes(&self.key);
        shown
    }

    fn show_fields(&self, outcome: Outcome) -> Shown {
        match outcome {
            Outcome::HashSet(written) => {
                let json =
                    json!({ "added": written.added, "version": written.version.to_string() });
                Shown::line(json, written.added)
            }
            Outcome::HashGet(Some(field)) => {
                let json = json!({
                    "found": true,
                    "value": json_bytes(&field.value),
                    "expires_at_ms": field.expires_at.map(unix_millis),
                });
                Shown::new(json, Text::Value(field.value))
            }
            Outcome::HashGetMany(values) => {
                let named = self.fields.iter().zip(&values);
                let found: Vec<(&Word, &FieldValue)> = named
                    .filter_map(|(name, field)| Some((name, field.as_ref()?)))
                    .collect();
                let json = found
                    .iter()
                    .map(|(name, f)| field_json(name, &f.value, f.expires_at));
                let lines = found
                    .iter()
                    .map(|(name, field)| field_line(name, &field.value));
                Shown::new(
                    json!({ "fields": Value::from_iter(json) }),
                    Text::Lines(lines.collect()),
                )
                .unless(found.len() == values.len(), "some fields were not found")
            }
            Outcome::HashGetAll(page) => {
                let json = page
                    .fields
                    .iter()
                    .map(|f| field_json(&f.name, &f.value, f.expires_at));
                let json = json!({ "fields": Value::from_iter(json), "complete": page.is_last() });
                let lines = page.fields.iter().map(|f| field_line(&f.name, &f.value));
                let more = (!page.is_last()).then(|| "(and more fields)".to_owned());
                Shown::new(json, Text::Lines(lines.chain(more).collect()))
                    .unless(!page.fields.is_empty() || !page.is_last(), "not found")
            }
            Outcome::HashDelete(deleted) => Shown::line(json!({ "deleted": deleted }), deleted)
                .unless(deleted > 0, "none of the fields was found"),
            Outcome::HashLength(length) => {
                Shown::line(json!({ "length": length }), length).unless(length > 0, "not found")
            }
            Outcome::HashExpire(applied) | Outcome::HashPersist(applied) => {
                let all = !applied.contains(&false);
                Shown::new(json!({ "applied": applied }), Text::Nothing).unless(
                    all,
                    "some fields were not found, or did not meet the condition",
                )
            }
            _ => Shown::new(json!({}), Text::Nothing),
        }
    }
}

impl Shown {
    fn new(json: Value, text: Text) -> Self {
        Self {
            json,
            text,
            unmet: None,
        }
    }

    fn line(json: Value, line: impl ToString) -> Self {
        Self::new(json, Text::Lines(vec![line.to_string()]))
    }

    fn unless(mut self, met: bool, why: &'static str) -> Self {
        self.unmet = (!met).then_some(why);
        self
    }

    /// As one line among others.
    pub fn summary(&self) -> String {
        match (&self.text, self.unmet) {
            (Text::Value(value), None) => escape(value),
            (Text::Lines(lines), _) if !lines.is_empty() => lines.join("\t"),
            (_, Some(why)) => format!("({why})"),
            (_, None) => "OK".into(),
        }
    }
}

pub fn field_json(name: impl AsRef<[u8]>, value: &[u8], deadline: Option<SystemTime>) -> Value {
    let mut json = json!({ "name": json_bytes(name), "value": json_bytes(value) });
    if let Some(deadline) = deadline {
        json["expires_at_ms"] = unix_millis(deadline).into();
    }
    json
}

pub fn field_line(name: impl AsRef<[u8]>, value: &[u8]) -> String {
    format!("{}\t{}", escape(name), escape(value))
}
