//! The arguments of one command, borrowed from the bytes that it arrived in.

use wane_engine::Glob;

use super::failure::Failure;

/// A match may take as many steps as the pattern's length times the key's.
const MAX_PATTERN_BYTES: usize = 4096;

/// Where one argument lies, from the start of its frame.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// The parser's limits keep a frame under 4 GiB.
    pub fn new(start: usize, end: usize) -> Self {
        Self {
            start: start as u32,
            end: end as u32,
        }
    }

    fn of(self, frame: &[u8]) -> &[u8] {
        &frame[self.start as usize..self.end as usize]
    }
}

/// A list of arguments. That of a whole command starts with the command's name.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    frame: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Args<'a> {
    pub fn new(frame: &'a [u8], spans: &'a [Span]) -> Self {
        Self { frame, spans }
    }

    pub fn frame(self) -> &'a [u8] {
        self.frame
    }

    pub fn spans(self) -> &'a [Span] {
        self.spans
    }

    pub fn len(self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| span.of(self.frame))
    }

    /// An argument that the command's arity guarantees.
    pub fn at(self, index: usize) -> &'a [u8] {
        self.spans[index].of(self.frame)
    }

    /// The arguments from `index` on.
    pub fn skip(self, index: usize) -> Self {
        Self::new(self.frame, self.spans.get(index..).unwrap_or_default())
    }

    /// The arguments before `index`.
    pub fn take(self, index: usize) -> Self {
        Self::new(self.frame, self.spans.get(..index).unwrap_or(self.spans))
    }

    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.spans.iter().map(move |span| span.of(self.frame))
    }

    /// The arguments two by two, without an odd one at the end.
    pub fn pairs(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {
        let pairs = self.spans.chunks_exact(2);
        pairs.map(move |pair| (pair[0].of(self.frame), pair[1].of(self.frame)))
    }
}

/// An argument in lower case, to `match` against option names. A long one matches none.
pub struct Keyword {
    bytes: [u8; 24],
    len: usize,
}

impl Keyword {
    pub fn new(argument: &[u8]) -> Self {
        let mut bytes = [0; 24];
        for (folded, byte) in bytes.iter_mut().zip(argument) {
            *folded = byte.to_ascii_lowercase();
        }
        let len = argument.len().min(bytes.len());
        Self { bytes, len }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub fn integer(argument: &[u8]) -> Result<i64, Failure> {
    wane_engine::parse_integer(argument).ok_or(Failure::NOT_AN_INTEGER)
}

pub fn glob(argument: &[u8]) -> Result<Glob, Failure> {
    if argument.len() > MAX_PATTERN_BYTES {
        return Err(Failure::new(format!(
            "ERR a pattern may have {MAX_PATTERN_BYTES} bytes"
        )));
    }
    Ok(Glob::new(argument))
}
