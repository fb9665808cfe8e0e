//! Reads a file's frames, and tells a write that a crash cut short from damage.
//!
//! No length is believed beyond the size of the file, so one frame bounds the memory used.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use super::error::{During, Error};
use super::frame::{FILE_HEADER_BYTES, FORMAT, FileKind, HEADER_BYTES, Header, Kind};

/// The least that a disk writes. A sector that a power loss kept from it reads as zeros.
const SECTOR_BYTES: u64 = 512;

/// What comes next in a file.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Found {
    /// An intact frame.
    Frame(Kind),
    /// The end of the file, right after a frame.
    Nothing,
    /// The rest of the file is what a crash leaves of an unfinished write.
    Torn,
    /// Bytes that were changed. The reader has moved on to the next frame that it can find.
    Damage(&'static str),
}

pub(super) struct Reader {
    path: PathBuf,
    file: BufReader<File>,
    size: u64,
    /// Where the last find began.
    offset: u64,
    /// Where the next begins.
    next: u64,
    kind: FileKind,
}

impl Reader {
    pub(super) fn open(path: &Path, kind: FileKind) -> Result<Self, Error> {
        let file = File::open(path).during("open", path)?;
        Ok(Self {
            path: path.to_owned(),
            size: file.metadata().during("read", path)?.len(),
            file: BufReader::new(file),
            offset: 0,
            next: 0,
            kind,
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    /// Where the last find began.
    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    /// How many bytes the last find took.
    pub(super) fn length(&self) -> u64 {
        self.next - self.offset
    }

    /// An error about the last find.
    pub(super) fn damaged(&self, what: impl Into<String>) -> Error {
        Error::damaged(&self.path, self.offset, what)
    }

    /// Reads on. If a frame is found, `payload` holds its payload.
    pub(super) fn next(&mut self, payload: &mut Vec<u8>) -> Result<Found, Error> {
        if self.next == 0 && !self.read_file_header()? {
            return Ok(Found::Damage("the file's header is not Wane's"));
        }
        self.offset = self.next;
        self.read_frame(payload).during("read", &self.path)
    }

    fn read_file_header(&mut self) -> Result<bool, Error> {
        let mut header = Vec::new();
        let mut start = self.file.by_ref().take(FILE_HEADER_BYTES as u64);
        start.read_to_end(&mut header).during("read", &self.path)?;
        self.next = FILE_HEADER_BYTES as u64;
        let format = header.strip_prefix(self.kind.magic());
        match format.and_then(|bytes| Some(u32::from_le_bytes(bytes.try_into().ok()?))) {
            Some(format) if format > FORMAT => Err(Error::Newer {
                path: self.path.clone(),
                format,
            }),
            format => Ok(format == Some(FORMAT)),
        }
    }

    fn read_frame(&mut self, payload: &mut Vec<u8>) -> io::Result<Found> {
        if self.offset >= self.size {
            return Ok(Found::Nothing);
        }
        self.next = self.size;
        let body = self.offset + HEADER_BYTES as u64;
        let Some(left) = self.size.checked_sub(body) else {
            return Ok(Found::Torn);
        };
        let mut bytes = [0; HEADER_BYTES];
        self.file.read_exact(&mut bytes)?;
        let Some(header) = Header::decode(&bytes, self.offset) else {
            return self.judge_bad_header(bytes, left);
        };
        if header.length > left {
            return Ok(Found::Torn);
        }
        let length = usize::try_from(header.length).map_err(io::Error::other)?;
        payload.resize(length, 0);
        self.file.read_exact(payload)?;
        self.next = body + header.length;
        if crc32fast::hash(payload) == header.checksum {
            return Ok(Found::Frame(header.kind));
        }
        if has_blank_sector(payload, body) && self.only_zeros_follow()? {
            self.next = self.size;
            return Ok(Found::Torn);
        }
        Ok(Found::Damage("a frame does not match its checksum"))
    }

    /// Looks for a later frame, a byte at a time. Without one this is the tail, and it is torn
    /// unless the `left` bytes are a whole payload.
    fn judge_bad_header(&mut self, bad: [u8; HEADER_BYTES], left: u64) -> io::Result<Found> {
        let damage = Found::Damage("a frame's header does not match its checksum");
        let mut window = bad;
        let mut rest = crc32fast::Hasher::new();
        for offset in self.offset + 1..=self.offset + left {
            window.copy_within(1.., 0);
            let newest = &mut window[HEADER_BYTES - 1..];
            self.file.read_exact(newest)?;
            rest.update(newest);
            if Header::decode(&window, offset).is_some() {
                self.next = self.file.seek(SeekFrom::Start(offset))?;
                return Ok(damage);
            }
        }
        let whole = Header::once_described(&bad, left, rest.finalize());
        let blank = bad.ends_with(&[0; 4]);
        Ok(if whole && !blank { damage } else { Found::Torn })
    }

    /// Leaves the file at `self.next` if the answer is no.
    fn only_zeros_follow(&mut self) -> io::Result<bool> {
        loop {
            let bytes = self.file.fill_buf()?;
            let length = bytes.len();
            if length == 0 {
                return Ok(true);
            }
            if !is_blank(bytes) {
                self.file.seek(SeekFrom::Start(self.next))?;
                return Ok(false);
            }
            self.file.consume(length);
        }
    }
}

/// Whether `payload`, which lies at `offset`, has only zeros in some sector that starts in it.
fn has_blank_sector(payload: &[u8], offset: u64) -> bool {
    let first = (offset.next_multiple_of(SECTOR_BYTES) - offset) as usize;
    let sectors = payload.get(first..).unwrap_or_default();
    sectors.chunks(SECTOR_BYTES as usize).any(is_blank)
}

fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
