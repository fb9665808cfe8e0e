//! Recorded traces, read a line at a time: a key a line, or Twitter's CSV.
//!
//! The first line that isn't blank decides the format. A later one that doesn't fit is an error
//! that names it; only blank lines and headers are ever passed over.

mod fields;
mod lines;
mod title;
mod twitter;

use std::{io::Read, time::Duration};

use anyhow::{Context, Result, bail, ensure};

use self::{fields::Fields, lines::Lines, title::TitleWatch, twitter::Columns};
use crate::batch::Verb;

/// What a single column of keys tends to be headed with.
const KEY_HEADERS: [&str; 12] = [
    "key",
    "keys",
    "cachekey",
    "id",
    "objid",
    "objectid",
    "block",
    "blocks",
    "blocknumber",
    "lbn",
    "lba",
    "url",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Each line is a key, exactly as it stands: read it, and write it on a miss
    Keys,
    /// timestamp, key, key size, value size, client, operation, TTL
    Twitter,
}

/// One line of a trace.
#[derive(Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub verb: Verb,
    pub key: &'a [u8],
    pub timestamp: Option<Duration>,
    pub value_size: Option<usize>,
    pub ttl: Option<Duration>,
}

enum Layout {
    /// Each line is a key as it stands.
    Verbatim,
    /// A key a line, which a spreadsheet may have quoted or padded.
    OneColumn,
    Twitter(Columns),
}

pub struct Trace {
    lines: Lines,
    fields: Fields,
    layout: Layout,
    /// A header is passed over again where files were joined.
    header: Option<(u64, Vec<u8>)>,
    /// Whether `lines` is at a request that was not yet returned.
    pending: bool,
    key: Vec<u8>,
    title: TitleWatch,
}

impl Trace {
    pub fn open(file: impl Read + 'static, format: Option<Format>) -> Result<Self> {
        let mut trace = Self {
            lines: Lines::new(file)?,
            fields: Fields::new(b','),
            layout: match format {
                Some(Format::Keys) => Layout::Verbatim,
                _ => Layout::OneColumn,
            },
            header: None,
            pending: true,
            key: Vec::new(),
            title: TitleWatch::default(),
        };
        let mut found = trace.advance()?;
        // Excel's hint at the delimiter.
        if found
            && format != Some(Format::Keys)
            && matches!(trace.lines.text(), [b's', b'e', b'p', b'=', _] | b"sep=")
        {
            found = trace.advance()?;
        }
        if found && format != Some(Format::Keys) {
            let line = trace.lines.number();
            trace
                .detect(format)
                .with_context(|| format!("line {line}"))?;
            found = trace.header.is_none() || trace.advance()?;
        }
        ensure!(found, "the trace has no requests");
        Ok(trace)
    }

    pub fn next(&mut self) -> Result<Option<Request<'_>>> {
        if !std::mem::take(&mut self.pending) && !self.advance()? {
            return Ok(None);
        }
        let line = self.lines.number();
        self.parse()
            .map(Some)
            .with_context(|| format!("line {line}"))
    }

    /// What was taken for granted while reading.
    pub fn notes(&self) -> Vec<String> {
        let note =
            |(line, _): &(u64, _)| format!("Line {line}, and any like it, was taken for a header.");
        self.header.iter().map(note).collect()
    }

    /// Moves to the next line that holds a request.
    fn advance(&mut self) -> Result<bool> {
        while self.lines.advance()? {
            let text = self.lines.text();
            let blank = match self.layout {
                Layout::Verbatim => text.is_empty(),
                _ => text.iter().all(|byte| b",;\t\" \x1a".contains(byte)),
            };
            if !blank
                && self
                    .header
                    .as_ref()
                    .is_none_or(|(_, header)| header != text)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn detect(&mut self, format: Option<Format>) -> Result<()> {
        let text = self.lines.text();
        self.fields = Fields::new(Fields::delimiter_of(text).unwrap_or(b','));
        self.fields.split(text)?;
        let is_header = if self.fields.count() == 1 && format.is_none() {
            KEY_HEADERS.contains(&&*twitter::letters(self.fields.get(0)))
        } else if self.fields.count() >= 5 && Columns::is_header(&self.fields) {
            self.layout = Layout::Twitter(Columns::named(&self.fields)?);
            true
        } else {
            if self.fields.count() >= twitter::COLUMNS || format.is_some() {
                self.layout = Layout::Twitter(Columns::USUAL);
            }
            false
        };
        self.header = is_header.then(|| (self.lines.number(), text.into()));
        Ok(())
    }

    fn parse(&mut self) -> Result<Request<'_>> {
        let text = self.lines.text();
        let key = match &self.layout {
            Layout::Twitter(columns) => {
                self.fields.split(text)?;
                return columns.read(&self.fields, &mut self.key);
            }
            Layout::Verbatim => text,
            Layout::OneColumn => {
                let delimiter = Fields::delimiter_of(text).unwrap_or(self.fields.delimiter);
                if delimiter != self.fields.delimiter {
                    self.fields = Fields::new(delimiter);
                }
                self.fields.split(text)?;
                if self.fields.count() != 1 {
                    bail!(
                        "found {} fields, where a trace has a key a line or else Twitter's 7 \
                         columns from its first line on; remove any title, or take each whole \
                         line for a key with --format keys",
                        self.fields.count()
                    );
                }
                self.title.see(self.lines.number(), self.fields.get(0))?;
                self.fields.get(0)
            }
        };
        Ok(Request {
            verb: Verb::Get,
            key,
            timestamp: None,
            value_size: None,
            ttl: None,
        })
    }
}

#[cfg(test)]
mod tests;
