//! Writes results as text or JSON. Everything that is printed goes through here.
//!
//! Users' bytes reach a pipe exactly only where they are the whole output. On a terminal, and in
//! any output that has lines, they are escaped, so they can't move the cursor or forge a line.

use std::fmt::{Debug, Display, Write as _};
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::problem::{Problem, Result};

pub struct Output {
    pub json: bool,
    pub terminal: bool,
    stdout: BufWriter<Stdout>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self {
            json,
            terminal: io::stdout().is_terminal(),
            stdout: BufWriter::with_capacity(64 << 10, io::stdout()),
        }
    }

    pub fn raw(&mut self, bytes: &[u8]) -> Result<()> {
        self.stdout.write_all(bytes).map_err(write_failure)
    }

    /// A line whose users' bytes are [escaped](escape) already.
    pub fn line(&mut self, text: impl Display) -> Result<()> {
        writeln!(self.stdout, "{text}").map_err(write_failure)
    }

    pub fn object(&mut self, object: &Value) -> Result<()> {
        self.line(tame_json(object.to_string()))
    }

    /// A result, in whichever form was asked for.
    pub fn either(&mut self, object: Value, text: impl Display) -> Result<()> {
        match self.json {
            true => self.object(&object),
            false => self.line(text),
        }
    }

    /// A value that is the command's whole output.
    pub fn value(&mut self, bytes: &[u8]) -> Result<()> {
        match self.terminal {
            true => self.line(escape(bytes)),
            false => self.raw(bytes),
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        self.stdout.flush().map_err(write_failure)
    }
}

pub fn write_failure(error: io::Error) -> Problem {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Problem::ClosedPipe,
        _ => Problem::Failed(format!("cannot write the output: {error}")),
    }
}

/// Says something on standard error. If that fails, there is nowhere left to say so.
pub fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "wane: {}", tame(&message.to_string()));
}

pub fn json_note(object: &Value) {
    let _ = writeln!(io::stderr(), "{}", tame_json(object.to_string()));
}

/// Controls, line separators, and the marks that reorder text.
fn is_unruly(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Bytes as one line of text, from which they can be told exactly.
pub fn escape(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        text += &tame(&chunk.valid().replace('\\', "\\\\"));
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// A message as one line that is safe to show.
pub fn tame(message: &str) -> String {
    let mut text = String::with_capacity(message.len());
    for c in message.chars() {
        match u8::try_from(c) {
            _ if !is_unruly(c) => text.push(c),
            Ok(byte) if c.is_ascii() => text.extend(byte.escape_ascii().map(char::from)),
            _ => text.extend(c.escape_unicode()),
        }
    }
    text
}

/// JSON must escape only the ASCII controls; this escapes the other unruly characters.
pub fn tame_json(json: String) -> String {
    if !json.contains(is_unruly) {
        return json;
    }
    json.chars().fold(String::new(), |mut text, c| {
        let _ = match is_unruly(c) {
            true => write!(text, "\\u{:04x}", u32::from(c)),
            false => text.write_char(c),
        };
        text
    })
}

/// A string where the bytes are UTF-8, and otherwise `{"base64": "..."}`.
pub fn json_bytes(bytes: impl AsRef<[u8]>) -> Value {
    match str::from_utf8(bytes.as_ref()) {
        Ok(text) => text.into(),
        Err(_) => json!({ "base64": BASE64_STANDARD.encode(bytes) }),
    }
}

/// The name of one of the client's enum variants: `DeadlineChanged` is `deadline_changed`.
pub fn variant_name(variant: impl Debug) -> String {
    let mut name = String::new();
    for c in format!("{variant:?}").chars() {
        if c.is_ascii_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.push(c.to_ascii_lowercase());
    }
    name
}

/// Such as "1 key" or "3 keys".
pub fn counted(count: u64, noun: &str) -> String {
    let ending = match count {
        1 => "",
        _ if noun.ends_with("sh") => "es",
        _ => "s",
    };
    format!("{count} {noun}{ending}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_leaves_text_and_nothing_that_moves_the_cursor() {
        assert_eq!(escape("José \"榴\""), "José \"榴\"");
        assert_eq!(escape(b"a\n\x1b[2J\\\xff\0"), r"a\n\x1b[2J\\\xff\x00");
        assert_eq!(escape("\u{9b}\u{202e}"), r"\u{9b}\u{202e}");
    }

    #[test]
    fn tamed_json_means_the_same() {
        let value = json_bytes("\u{7f}\u{9b}\u{202e}é\n");
        let text = tame_json(value.to_string());
        assert_eq!(text, r#""\u007f\u009b\u202eé\n""#);
        assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), value);
    }
}
