//! A file's lines, whatever its compression, encoding and line endings.
//!
//! Only what a file marks is converted: zstd, and UTF-16 with a byte-order mark. Other bytes pass
//! unchanged, since keys need not be text. A line holds at most `LONGEST_LINE` bytes.

use std::io::{BufRead, BufReader, Cursor, Read};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::workload::LONGEST_KEY;

const LONGEST_LINE: usize = LONGEST_KEY + 1024;
const BOM: &[u8] = b"\xef\xbb\xbf";
/// What `zstd --long` needs; a larger window is refused.
const LARGEST_WINDOW_LOG: u32 = 27;

pub struct Lines {
    reader: BufReader<Box<dyn Read>>,
    line: Vec<u8>,
    number: u64,
    /// Whether the last line ended in CR, so that an LF now belongs to it.
    after_cr: bool,
}

impl Lines {
    pub fn new(mut file: impl Read + 'static) -> Result<Self> {
        let mut magic = Vec::new();
        file.by_ref().take(4).read_to_end(&mut magic)?;
        let file = Cursor::new(magic.clone()).chain(file);
        let plain: Box<dyn Read> = match magic[..] {
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                let mut decoder = zstd::Decoder::new(file)?;
                decoder.window_log_max(LARGEST_WINDOW_LOG)?;
                Box::new(decoder)
            }
            [0x1f, 0x8b, ..] | [0xfd, b'7', b'z', b'X'] | [b'P', b'K', 3, 4] => {
                bail!("this is packed, but not with zstd; unpack it, or pipe it into `replay -`")
            }
            _ => Box::new(file),
        };
        let mut decoding = DecodeReaderBytesBuilder::new();
        let decoded = decoding.utf8_passthru(true).strip_bom(true).build(plain);
        Ok(Self {
            reader: BufReader::with_capacity(1 << 16, Box::new(decoded)),
            line: Vec::new(),
            number: 0,
            after_cr: false,
        })
    }

    /// Moves to the next line, and tells whether there is one.
    pub fn advance(&mut self) -> Result<bool> {
        self.number += 1;
        self.read().with_context(|| format!("line {}", self.number))
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    /// The line, trimmed. Files that were joined have byte-order marks within.
    pub fn text(&self) -> &[u8] {
        self.line
            .strip_prefix(BOM)
            .unwrap_or(&self.line)
            .trim_ascii()
    }

    fn read(&mut self) -> Result<bool> {
        self.line.clear();
        loop {
            let buffer = self
                .reader
                .fill_buf()
                .context("the file is damaged or unreadable")?;
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            if std::mem::take(&mut self.after_cr) && buffer[0] == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = memchr::memchr3(b'\n', b'\r', 0, buffer);
            let (len, ending) = (end.unwrap_or(buffer.len()), end.map(|end| buffer[end]));
            self.line.extend_from_slice(&buffer[..len]);
            self.reader.consume(len + usize::from(end.is_some()));
            ensure!(
                self.line.len() <= LONGEST_LINE,
                "longer than a key may be (64KiB)"
            );
            match ending {
                None => {}
                Some(0) => bail!(
                    "a NUL byte: this is binary, UTF-32, or UTF-16 without a byte-order mark; \
                     save it as UTF-8"
                ),
                Some(ending) => {
                    self.after_cr = ending == b'\r';
                    return Ok(true);
                }
            }
        }
    }
}
