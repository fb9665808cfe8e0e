//! One line's fields. A quote can't run past its line, so a stray one never swallows the file.

use anyhow::{Result, ensure};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

/// In the order of preference, where a line has as many of one as of another.
const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];

pub struct Fields {
    reader: Reader,
    pub delimiter: u8,
    text: Vec<u8>,
    ends: Vec<usize>,
    count: usize,
}

impl Fields {
    pub fn new(delimiter: u8) -> Self {
        Self {
            reader: ReaderBuilder::new().delimiter(delimiter).build(),
            delimiter,
            text: Vec::new(),
            ends: Vec::new(),
            count: 0,
        }
    }

    /// The delimiter that a line has most of. `|` is common in keys, so it takes a row's worth.
    pub fn delimiter_of(line: &[u8]) -> Option<u8> {
        let count = |delimiter: &u8| memchr::memchr_iter(*delimiter, line).count();
        let found = DELIMITERS.into_iter().rev();
        found
            .filter(|d| count(d) >= if *d == b'|' { 6 } else { 1 })
            .max_by_key(count)
    }

    /// Splits a line. Empty fields at its end, which spreadsheets add, are dropped.
    pub fn split(&mut self, line: &[u8]) -> Result<()> {
        if self.text.len() < line.len() + 2 {
            self.text.resize(line.len() + 2, 0);
            self.ends.resize(line.len() + 2, 0);
        }
        let (_, _, written, ended) = self
            .reader
            .read_record(line, &mut self.text, &mut self.ends);
        let (text, ends) = (&mut self.text[written..], &mut self.ends[ended..]);
        let (result, _, _, last) = self.reader.read_record(b"\n", text, ends);
        ensure!(
            result == ReadRecordResult::Record,
            "a quote is never closed"
        );
        self.count = ended + last;
        while self.count > 0 && self.get(self.count - 1).is_empty() {
            self.count -= 1;
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// A field, trimmed; empty if the line has no such field.
    pub fn get(&self, index: usize) -> &[u8] {
        if index >= self.count {
            return &[];
        }
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.text[start..self.ends[index]].trim_ascii()
    }
}
