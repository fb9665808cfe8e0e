//! The bytes of format 1: a file header, then checksummed frames. `docs/persistence.md` has
//! the tables.
//!
//! A frame's header has a checksum of its own, so a length is trusted only if it is intact.
//! That checksum covers the frame's offset, so a frame inside a stored value, or one left from
//! another file, is not taken for the next.

use bytes::{Buf, BufMut};
use wane_engine::Version;
use wane_engine::feed::{History, Offsets, Position};

/// The format that this release writes, and the newest that it reads. It covers the encoding
/// of records too.
pub const FORMAT: u32 = 1;

pub(super) const FILE_HEADER_BYTES: usize = 12;
pub(super) const HEADER_BYTES: usize = 17;

/// The two kinds of file that hold frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FileKind {
    Segment,
    Snapshot,
}

impl FileKind {
    pub(super) fn magic(self) -> &'static [u8; 8] {
        match self {
            Self::Segment => b"WANE-LOG",
            Self::Snapshot => b"WANESNAP",
        }
    }

    pub(super) fn header(self) -> Vec<u8> {
        [self.magic().as_slice(), &FORMAT.to_le_bytes()].concat()
    }
}

/// What a frame's payload is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A [`Start`]: the first frame of a segment.
    Start = 1,
    /// Whole feed records.
    Records = 2,
    /// An [`End`]: the last frame of a snapshot.
    End = 3,
}

/// What precedes a payload.
#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub(super) length: u64,
    pub(super) kind: Kind,
    pub(super) checksum: u32,
}

impl Header {
    /// The header of a frame that holds `payload` and starts at `offset`.
    pub(super) fn encode(kind: Kind, payload: &[u8], offset: u64) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        let (fields, seal) = bytes.split_at_mut(HEADER_BYTES - 4);
        let mut out = &mut *fields;
        out.put_u64_le(payload.len() as u64);
        out.put_u8(kind as u8);
        out.put_u32_le(crc32fast::hash(payload));
        seal.copy_from_slice(&Self::seal(fields, offset).to_le_bytes());
        bytes
    }

    /// The header found at `offset`, if it is intact.
    pub(super) fn decode(bytes: &[u8; HEADER_BYTES], offset: u64) -> Option<Self> {
        let mut rest = bytes.as_slice();
        let length = rest.get_u64_le();
        let kind = match rest.get_u8() {
            1 => Kind::Start,
            2 => Kind::Records,
            3 => Kind::End,
            _ => return None,
        };
        let checksum = rest.get_u32_le();
        (rest.get_u32_le() == Self::seal(&bytes[..HEADER_BYTES - 4], offset)).then_some(Self {
            length,
            kind,
            checksum,
        })
    }

    /// Whether a damaged header still shows that it belongs to exactly this payload.
    pub(super) fn once_described(bytes: &[u8; HEADER_BYTES], length: u64, checksum: u32) -> bool {
        length > 0 && (bytes[..8] == length.to_le_bytes() || bytes[9..13] == checksum.to_le_bytes())
    }

    fn seal(fields: &[u8], offset: u64) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&offset.to_le_bytes());
        hasher.update(fields);
        hasher.finalize()
    }
}

/// Where in the feed a segment begins.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Start {
    /// Whether it goes on from the segment before. If not, it needs the snapshot of its number.
    pub(super) continues: bool,
    pub(super) version_floor: Version,
    pub(super) history: History,
    pub(super) offsets: Offsets,
}

impl Start {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = vec![u8::from(self.continues)];
        out.put_u64_le(self.version_floor.get());
        out.put_u64_le(self.history.id);
        put_offsets(&mut out, &self.offsets);
        for fork in &self.history.forks {
            out.put_u64_le(fork.history);
            put_offsets(&mut out, &fork.offsets);
        }
        out
    }

    pub(super) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let continues = bytes.try_get_u8().ok()? != 0;
        let version_floor = Version::new(bytes.try_get_u64_le().ok()?);
        let id = bytes.try_get_u64_le().ok()?;
        let offsets = get_offsets(&mut bytes)?;
        let mut forks = Vec::new();
        while !bytes.is_empty() {
            forks.push(Position {
                history: bytes.try_get_u64_le().ok()?,
                offsets: get_offsets(&mut bytes)?,
            });
        }
        Some(Self {
            continues,
            version_floor,
            history: History { id, forks },
            offsets,
        })
    }
}

/// The proof that a snapshot is whole.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct End {
    pub(super) version_floor: Version,
    /// The snapshot is exact once the log is replayed at least this far.
    pub(super) exact_at: Offsets,
}

impl End {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = self.version_floor.get().to_le_bytes().to_vec();
        put_offsets(&mut out, &self.exact_at);
        out
    }

    pub(super) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let version_floor = Version::new(bytes.try_get_u64_le().ok()?);
        let exact_at = get_offsets(&mut bytes)?;
        bytes.is_empty().then_some(Self {
            version_floor,
            exact_at,
        })
    }
}

fn put_offsets(out: &mut Vec<u8>, offsets: &Offsets) {
    for offset in offsets.0 {
        out.put_u64_le(offset);
    }
}

fn get_offsets(bytes: &mut &[u8]) -> Option<Offsets> {
    let mut offsets = Offsets::default();
    for offset in &mut offsets.0 {
        *offset = bytes.try_get_u64_le().ok()?;
    }
    Some(offsets)
}
