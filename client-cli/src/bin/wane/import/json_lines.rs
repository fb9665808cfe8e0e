//! Reads JSON Lines, as `wane export` writes them or as people do.

use std::io::Read;
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};

use super::lines::{Line, Lines};
use super::record::{Contents, Field, Lifetime, Record, Remarks, Sink, at_line, plain_name};
use crate::export::FORMAT;
use crate::moment::Conventions;
use crate::problem::Result;

/// Blank lines, comments and code fences, none of which can be a record.
pub fn is_filler(line: &str) -> bool {
    let line = line.trim();
    line.is_empty() || line.starts_with("//") || line.starts_with("```")
}

pub fn looks_like_json(line: &str) -> bool {
    let line = line.trim();
    let inside = line.strip_prefix('[').map(str::trim_start);
    line.starts_with('{')
        || inside.is_some_and(|rest| rest.is_empty() || rest.starts_with(['{', ']']))
}

pub fn read(
    first: Line,
    mut lines: Lines<impl Read>,
    conventions: &Conventions,
    sink: Sink,
) -> Result<Remarks> {
    let mut reader = Reader {
        conventions,
        remarks: Remarks::default(),
    };
    let mut next = Some(first);
    while let Some(line) = next {
        if !is_filler(&line.text) {
            sink(
                reader
                    .record(line.text.trim())
                    .map_err(|why| at_line(line.number, why))?,
            )?;
        }
        next = lines.next()?;
    }
    Ok(reader.remarks)
}

struct Reader<'a> {
    conventions: &'a Conventions,
    remarks: Remarks,
}

impl Reader<'_> {
    fn record(&mut self, line: &str) -> Result<Record, String> {
        if line.starts_with('[') || line == "{" {
            let filter = if line == "{" { "." } else { ".[]" };
            return Err(format!(
                "expected one whole JSON object a line; `jq -c '{filter}'` makes that of this file"
            ));
        }
        let object: Map<String, Value> = serde_json::from_str(line).map_err(|error| {
            format!("it is not a JSON object: {error}").replace(" at line 1 column", " at column")
        })?;
        // Data frames write whole numbers with a point.
        let format = object.get("format").and_then(Value::as_f64);
        if let Some(format) = format.filter(|&format| format != FORMAT as f64) {
            return Err(format!("it has format {format}, which needs a newer wane"));
        }
        let ([key, value, fields, continues, _], deadline) =
            self.members(object, ["key", "value", "fields", "continues", "format"])?;
        let contents = match (value, fields) {
            (Value::Null, Value::Null) => {
                return Err("it has neither \"value\" nor \"fields\"".into());
            }
            (value, Value::Null) => Contents::String(bytes(value, "value")?),
            (Value::Null, fields) if continues == true => {
                Contents::MoreFields(self.fields(fields)?)
            }
            (Value::Null, fields) => Contents::Hash(self.fields(fields)?),
            _ => return Err("it has both \"value\" and \"fields\"; keep one".into()),
        };
        Ok(Record {
            key: bytes(key, "key")?,
            contents,
            deadline,
        })
    }

    fn fields(&mut self, fields: Value) -> Result<Vec<Field>, String> {
        let wrong = || {
            "\"fields\" must be an object, or a list of objects with \"name\" and \"value\", and not empty".to_owned()
        };
        let field = |name, value, deadline| {
            Ok(Field {
                name: bytes(name, "name")?,
                value: bytes(value, "value")?,
                deadline,
            })
        };
        match fields {
            Value::Object(fields) if !fields.is_empty() => fields
                .into_iter()
                .map(|(name, value)| field(name.into(), value, None))
                .collect(),
            Value::Array(fields) if !fields.is_empty() => {
                let listed = |item| {
                    let Value::Object(object) = item else {
                        return Err(wrong());
                    };
                    let ([name, value], deadline) = self.members(object, ["name", "value"])?;
                    field(name, value, deadline)
                };
                fields.into_iter().map(listed).collect()
            }
            _ => Err(wrong()),
        }
    }

    /// The members with these names, null where missing, and the object's deadline.
    fn members<const N: usize>(
        &mut self,
        object: Map<String, Value>,
        names: [&str; N],
    ) -> Result<([Value; N], Option<SystemTime>), String> {
        let mut members = [const { Value::Null }; N];
        let mut lifetimes = Vec::new();
        for (name, value) in object.into_iter().filter(|(_, value)| !value.is_null()) {
            let plain = plain_name(&name);
            match (
                names.iter().position(|name| *name == plain),
                Lifetime::named(&plain),
            ) {
                (Some(n), _) if members[n].is_null() => members[n] = value,
                (Some(_), _) => return Err(format!("\"{plain}\" comes twice")),
                (_, Some(lifetime)) => {
                    lifetimes.push((
                        lifetime,
                        value
                            .as_str()
                            .map_or_else(|| value.to_string(), str::to_owned),
                    ));
                }
                _ => self.remarks.ignore("member", &name)?,
            }
        }
        Ok((members, Lifetime::deadline(lifetimes, self.conventions)?))
    }
}

fn bytes(value: Value, member: &str) -> Result<Vec<u8>, String> {
    match value {
        Value::String(text) => Ok(text.into_bytes()),
        // A fraction would not come back as it was written.
        Value::Number(number) if !number.is_f64() => Ok(number.to_string().into_bytes()),
        Value::Object(object) if object.len() == 1 && object.contains_key("base64") => {
            let decoded = object["base64"]
                .as_str()
                .and_then(|text| BASE64_STANDARD.decode(text).ok());
            decoded.ok_or_else(|| format!("\"{member}\" is not valid base64"))
        }
        Value::Null => Err(format!("\"{member}\" is missing")),
        _ => Err(format!(
            "\"{member}\" must be a string, a whole number or {{\"base64\": \"...\"}}"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(line: &str) -> Result<Record, String> {
        let conventions = &Conventions::default();
        Reader {
            conventions,
            remarks: Remarks::default(),
        }
        .record(line)
    }

    #[test]
    fn a_hand_written_line_reads_like_an_exported_one() {
        let exported = r#"{"format":1,"key":"h","fields":[{"name":"a","value":"1"}],"expires_at_ms":1932138360000}"#;
        let by_hand = r#"{"Key":{"base64":"aA=="},"fields":{"a":1},"ttl":null,"expiresAt":"2031-03-24T17:06:00Z"}"#;
        let by_data_frame = r#"{"format":1.0,"key":"h","value":null,"fields":{"a":"1"},"expires_at_ms":1932138360000.0}"#;
        for line in [by_hand, by_data_frame] {
            assert_eq!(record(line).unwrap(), record(exported).unwrap());
        }
    }

    #[test]
    fn a_line_that_would_lose_something_is_refused() {
        for (line, expected) in [
            (r#"{"format":2,"key":"a","value":"b"}"#, "newer wane"),
            (r#"{"key":"a","value":1.50}"#, "must be a string"),
            (r#"{"key":"a","value":{"base64":"!"}}"#, "base64"),
            (r#"{"key":"a","value":"b","expiry":5}"#, "rename it"),
            (
                r#"{"key":"a","value":"b","ttl":5,"expires_at_ms":5}"#,
                "keep one",
            ),
            (r#"{"key":"a","fields":[]}"#, "not empty"),
            (r#"{"value":"b"}"#, "\"key\" is missing"),
            (r#"{"key":"a","value":"b"#, "at column"),
            (r#"[{"key":"a","value":"b"}]"#, "jq -c"),
        ] {
            let message = record(line).unwrap_err();
            assert!(message.contains(expected), "{line}: {message}");
        }
    }
}
