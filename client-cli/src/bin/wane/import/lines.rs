//! Reads a file as numbered lines of text, whatever its encoding and line ends.
//!
//! Bytes that are not valid in the encoding are an error, never a replacement character.

use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::record::at_line;
use crate::problem::{Problem, Result};

const CHUNK_BYTES: usize = 64 << 10;
/// Room for the largest values, even with every byte escaped.
pub const MAX_RECORD_BYTES: usize = 1 << 30;

#[derive(Debug, PartialEq)]
pub struct Line {
    pub number: u64,
    pub text: String,
    /// As it was in the file; empty at its end.
    pub ending: &'static str,
}

pub struct Lines<R> {
    input: R,
    decoder: Decoder,
    text: String,
    /// Where in `text` the next line starts, and up to where it is known not to end.
    start: usize,
    searched: usize,
    /// What follows `text`.
    rest: Rest,
    number: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Rest {
    Unread,
    Malformed,
    Nothing,
}

impl<R: Read> Lines<R> {
    pub fn new(mut input: R, encoding: Option<&'static Encoding>) -> Result<Self> {
        let mut head = Vec::new();
        input
            .by_ref()
            .take(4)
            .read_to_end(&mut head)
            .map_err(unreadable)?;
        let encoding = match head[..] {
            [0x1f, 0x8b, ..] => {
                return Err(Problem::usage("it is compressed; pipe it through zcat"));
            }
            [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0] => {
                return Err(Problem::usage(
                    "it is a workbook or an archive; save it as CSV",
                ));
            }
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
                return Err(Problem::usage("it is in UTF-32; save it as UTF-8"));
            }
            [_, 0, _, 0] => encoding.unwrap_or(UTF_16LE),
            [0, _, 0, _] => encoding.unwrap_or(UTF_16BE),
            _ => encoding.unwrap_or(UTF_8),
        };
        let mut lines = Self {
            input,
            // A byte-order mark overrides the encoding.
            decoder: encoding.new_decoder(),
            text: String::new(),
            start: 0,
            searched: 0,
            rest: Rest::Unread,
            number: 0,
        };
        lines.decode(&head);
        Ok(lines)
    }

    pub fn next(&mut self) -> Result<Option<Line>> {
        loop {
            let unsearched = &self.text.as_bytes()[self.searched..];
            let length = unsearched
                .iter()
                .position(|byte| matches!(byte, b'\r' | b'\n'));
            self.searched += length.unwrap_or(unsearched.len());
            let ending = match (&self.text.as_bytes()[self.searched..], self.rest) {
                ([b'\r', b'\n', ..], _) => "\r\n",
                ([] | [b'\r'], Rest::Unread) => {
                    self.read_more()?;
                    continue;
                }
                ([b'\r', ..], _) => "\r",
                ([_, ..], _) => "\n",
                ([], Rest::Malformed) => return Err(self.malformed()),
                ([], _) if self.start == self.searched => return Ok(None),
                ([], _) => "",
            };
            // Joining files leaves a byte-order mark at the start of each.
            let text = self.text[self.start..self.searched]
                .trim_start_matches('\u{feff}')
                .to_owned();
            self.searched += ending.len();
            self.start = self.searched;
            self.number += 1;
            return Ok(Some(Line {
                number: self.number,
                text,
                ending,
            }));
        }
    }

    fn read_more(&mut self) -> Result<()> {
        self.text.drain(..self.start);
        self.searched -= self.start;
        self.start = 0;
        if self.text.len() > MAX_RECORD_BYTES {
            return Err(at_line(self.number + 1, "it is longer than 1 GiB"));
        }
        let mut chunk = vec![0; CHUNK_BYTES];
        let length = self.input.read(&mut chunk).map_err(unreadable)?;
        self.decode(&chunk[..length]);
        Ok(())
    }

    /// No bytes mean the end of the input.
    fn decode(&mut self, bytes: &[u8]) {
        let room = self
            .decoder
            .max_utf8_buffer_length_without_replacement(bytes.len());
        // Into a piece of its own, since the decoder touches all of a string's spare room.
        let mut piece = String::with_capacity(room.unwrap_or(4 * CHUNK_BYTES));
        let (result, _) =
            self.decoder
                .decode_to_string_without_replacement(bytes, &mut piece, bytes.is_empty());
        self.text += &piece;
        self.rest = match result {
            DecoderResult::InputEmpty if bytes.is_empty() => Rest::Nothing,
            DecoderResult::InputEmpty => Rest::Unread,
            _ => Rest::Malformed,
        };
    }

    fn malformed(&self) -> Problem {
        let why = format!(
            "it is not valid {}; name the file's encoding, such as --encoding windows-1252",
            self.decoder.encoding().name()
        );
        at_line(self.number + 1, why)
    }
}

fn unreadable(error: std::io::Error) -> Problem {
    Problem::Usage(error.to_string())
}

pub fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    let name = name.to_ascii_lowercase();
    let label = match name.as_str() {
        "cp874" => "windows-874",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "latin-1" => "latin1",
        label => label,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("expected an encoding such as windows-1252, windows-1251, gbk or shift_jis")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives a byte at a time, so that every character and line end is split.
    struct Trickle<'a>(&'a [u8]);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            self.0.read(&mut buffer[..1])
        }
    }

    fn read(bytes: &[u8], encoding: Option<&'static Encoding>) -> Result<Vec<String>> {
        let mut lines = Lines::new(Trickle(bytes), encoding)?;
        let lines = std::iter::from_fn(|| lines.next().transpose());
        lines.map(|line| Ok(line?.text)).collect()
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_lines() {
        let text = "key\r\né€\r\rlast\nx";
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
            Vec::from_iter(text.encode_utf16().flat_map(order))
        };
        let marked = format!("\u{feff}{text}");
        let cp1252 = parse_encoding("CP1252").unwrap();
        for (bytes, encoding) in [
            (text.into(), None),
            (marked.clone().into(), Some(cp1252)),
            (utf16(&marked, u16::to_le_bytes), None),
            (utf16(&marked, u16::to_be_bytes), None),
            (utf16(text, u16::to_le_bytes), None),
            (cp1252.encode(text).0.into(), Some(cp1252)),
        ] {
            assert_eq!(
                read(&bytes, encoding).unwrap(),
                ["key", "é€", "", "last", "x"]
            );
        }
    }

    #[test]
    fn a_byte_of_another_encoding_is_refused_with_its_line() {
        for bytes in [&b"one\ntwo\nJos\xe9,x\n"[..], b"one\ntwo\r\xe9"] {
            let Err(Problem::Usage(message)) = read(bytes, None) else {
                panic!("it was read");
            };
            assert!(
                message.starts_with("line 3: it is not valid UTF-8"),
                "{message}"
            );
        }
    }
}
