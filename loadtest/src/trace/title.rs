//! Finds a title above a column of numbers, which would otherwise pass for a few more keys.

use anyhow::{Result, ensure};

/// More lines of text than this are keys.
const LONGEST_TITLE: usize = 5;
/// So many numbers in a row show that the keys are numbers.
const EVIDENCE: usize = 20;

/// Watches the first keys of a trace.
#[derive(Default)]
pub struct TitleWatch {
    text_lines: Vec<u64>,
    numbers: usize,
    settled: bool,
}

impl TitleWatch {
    pub fn see(&mut self, line: u64, key: &[u8]) -> Result<()> {
        if self.settled {
            return Ok(());
        }
        if !key.iter().all(u8::is_ascii_digit) {
            self.text_lines.push(line);
            self.settled = self.numbers > 0 || self.text_lines.len() > LONGEST_TITLE;
            return Ok(());
        }
        self.numbers += 1;
        self.settled = self.numbers == EVIDENCE;
        if let Some(first) = self.text_lines.first() {
            ensure!(
                !self.settled,
                "the keys are numbers, so the text from line {first} on looks like a title; remove \
                 it, or take it for a key with --format keys"
            );
        }
        Ok(())
    }
}
