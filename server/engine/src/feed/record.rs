//! Records and effects, in the encoding that the buffer, the log, snapshots and replicas share.
//!
//! ```text
//! record:  varint(length of the effects) | lanes: u16 | time in Unix nanoseconds: u64 | effect ...
//! effect:  tag: u8 | version: u64 | key: string | [field: string] | [deadline: i64]
//!          | [stale window in ms: u32] | [value: string]
//! ```
//!
//! Integers are little-endian, a varint is LEB128, and a string is a varint length and its bytes.
//! Bit `n` of `lanes` is set if the record has a place in lane `n`. The tag's low four bits are the
//! [`Change`]; bits 4, 5 and 6 say that a deadline, a stale window and a value follow, and bit 7
//! that the key which is gone held a hash. The changes of a field, and only those, have a field.
//! The byte 15 before a tag says that the effect only moves the key between servers.
//! This encoding is stored, so it can only be extended.

use super::Lanes;
use crate::codec::{Decoder, put_string, put_varint};
use crate::deadline::Due;
use crate::{Deadline, MAX_KEY_BYTES, Version};

const CHANGE: u8 = 0x0f;
const HAS_DEADLINE: u8 = 1 << 4;
const HAS_STALE_WINDOW: u8 = 1 << 5;
const HAS_VALUE: u8 = 1 << 6;
const REMOVES_HASH: u8 = 1 << 7;
const MOVED: u8 = 15;

/// What happened to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Change {
    /// It holds a new string.
    Set = 0,
    /// It was deleted.
    Deleted = 1,
    /// It expired, or its last field did.
    Expired = 2,
    /// It was evicted.
    Evicted = 3,
    /// Its deadline was set, moved or taken away.
    DeadlineChanged = 4,
    /// Every key was removed.
    Flushed = 5,
    /// It holds a new, empty hash, whose fields follow.
    HashCreated = 6,
    /// A field was written.
    FieldSet = 7,
    /// A field was deleted.
    FieldDeleted = 8,
    /// A field expired.
    FieldExpired = 9,
    /// A field's deadline was set, moved or taken away.
    FieldDeadlineChanged = 10,
}

impl Change {
    const BY_NUMBER: [Self; 11] = [
        Self::Set,
        Self::Deleted,
        Self::Expired,
        Self::Evicted,
        Self::DeadlineChanged,
        Self::Flushed,
        Self::HashCreated,
        Self::FieldSet,
        Self::FieldDeleted,
        Self::FieldExpired,
        Self::FieldDeadlineChanged,
    ];

    /// Whether the change is to one field of a hash.
    pub fn is_of_field(self) -> bool {
        self as u8 >= Self::FieldSet as u8
    }

    /// Whether the effect's value is a new one, rather than the last one of something that is gone.
    pub fn writes_value(self) -> bool {
        matches!(self, Self::Set | Self::FieldSet)
    }
}

/// One change, with absolute deadlines. Applying it twice does no harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Effect<'a> {
    /// What happened.
    pub change: Change,
    /// Empty for a flush.
    pub key: &'a [u8],
    /// The field, for the changes of one.
    pub field: Option<&'a [u8]>,
    /// The new value, or the last one. `None` where there is none, or no reader wanted it.
    pub value: Option<&'a [u8]>,
    /// The key's version after the change, or its last one.
    pub version: Version,
    /// The key's deadline, or for the changes of a field, the field's.
    pub deadline: Option<Deadline>,
    /// How long past its deadline a lease call may serve the new string.
    pub stale_ms: u32,
    /// Whether the key that is gone held a hash, and so had no value to tell.
    pub removes_hash: bool,
    /// Whether the key only came from another server or left for one, which is no event.
    pub moved: bool,
}

impl<'a> Effect<'a> {
    #[inline]
    pub(crate) fn new(change: Change, key: &'a [u8], version: Version, deadline: Due) -> Self {
        Self {
            change,
            key,
            field: None,
            value: None,
            version,
            deadline: deadline.deadline(),
            stale_ms: 0,
            removes_hash: false,
            moved: false,
        }
    }

    /// Appends a record of just this effect, which has no place in any feed.
    pub fn encode_alone(&self, out: &mut Vec<u8>) {
        let mut effect =
            Vec::with_capacity(self.key.len() + self.value.map_or(0, <[u8]>::len) + 64);
        self.encode(&mut effect);
        Record::encode_header(Lanes::default(), 0, effect.len(), out);
        out.extend_from_slice(&effect);
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        if self.moved {
            out.push(MOVED);
        }
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        out.push(
            self.change as u8
                | flag(self.deadline.is_some(), HAS_DEADLINE)
                | flag(self.stale_ms != 0, HAS_STALE_WINDOW)
                | flag(self.value.is_some(), HAS_VALUE)
                | flag(self.removes_hash, REMOVES_HASH),
        );
        out.extend_from_slice(&self.version.get().to_le_bytes());
        put_string(out, self.key);
        if self.change.is_of_field() {
            put_string(out, self.field.unwrap_or_default());
        }
        if let Some(deadline) = self.deadline {
            out.extend_from_slice(&deadline.millis().to_le_bytes());
        }
        if self.stale_ms != 0 {
            out.extend_from_slice(&self.stale_ms.to_le_bytes());
        }
        if let Some(value) = self.value {
            put_string(out, value);
        }
    }

    #[inline]
    fn decode(input: &mut Decoder<'a>) -> Option<Self> {
        let [first] = input.array()?;
        let moved = first == MOVED;
        let [tag] = if moved { input.array()? } else { [first] };
        let change = *Change::BY_NUMBER.get(usize::from(tag & CHANGE))?;
        let version = Version::new(input.u64()?);
        let key = input.string().filter(|key| key.len() <= MAX_KEY_BYTES)?;
        let mut effect = Self::new(change, key, version, Due::NEVER);
        effect.removes_hash = tag & REMOVES_HASH != 0;
        effect.moved = moved;
        if change.is_of_field() {
            effect.field = Some(input.string()?);
        }
        if tag & HAS_DEADLINE != 0 {
            effect.deadline = Some(Deadline::from_millis(i64::from_le_bytes(input.array()?)));
        }
        if tag & HAS_STALE_WINDOW != 0 {
            effect.stale_ms = u32::from_le_bytes(input.array()?);
        }
        if tag & HAS_VALUE != 0 {
            effect.value = Some(input.string()?);
        }
        Some(effect)
    }
}

/// The effects of one operation or transaction, to be applied all or none.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    bytes: &'a [u8],
    effects: &'a [u8],
    pub(crate) lanes: Lanes,
    pub(crate) stamp: u64,
}

impl<'a> Record<'a> {
    /// The most bytes that a record has beyond its effects.
    pub(crate) const MAX_HEADER_BYTES: usize = 20;

    pub(crate) fn encode_header(lanes: Lanes, stamp: u64, effects_len: usize, out: &mut Vec<u8>) {
        put_varint(out, effects_len as u64);
        out.extend_from_slice(&lanes.0.to_le_bytes());
        out.extend_from_slice(&stamp.to_le_bytes());
    }

    /// The record at the start of `bytes`, with its effects unchecked.
    #[inline]
    pub(crate) fn frame(bytes: &'a [u8]) -> Option<Self> {
        let mut input = Decoder(bytes);
        let len = input.varint()?;
        let lanes = Lanes(u16::from_le_bytes(input.array()?));
        let stamp = input.u64()?;
        let effects = input.bytes(len)?;
        let bytes = &bytes[..bytes.len() - input.0.len()];
        Some(Self {
            bytes,
            effects,
            lanes,
            stamp,
        })
    }

    /// The whole record, encoded.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The Unix time of the change, on the clock of the server that made it.
    pub fn happened_at_ms(&self) -> i64 {
        (self.stamp / 1_000_000).cast_signed()
    }

    /// Its effects, in order. A barrier has none.
    pub fn effects(&self) -> impl Iterator<Item = Effect<'a>> + Clone + use<'a> {
        let mut input = Decoder(self.effects);
        std::iter::from_fn(move || Effect::decode(&mut input))
    }

    fn is_well_formed(&self) -> bool {
        let mut input = Decoder(self.effects);
        while !input.0.is_empty() {
            if Effect::decode(&mut input).is_none() {
                return false;
            }
        }
        true
    }
}

/// The records in any bytes. It ends after the first that is malformed.
#[derive(Clone, Debug)]
pub struct Records<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Records<'a> {
    /// The records that lie back to back in `bytes`.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, offset: 0 }
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<Record<'a>, Malformed>;

    fn next(&mut self) -> Option<Self::Item> {
        let offset = self.offset;
        let rest = self.bytes.get(offset..).filter(|rest| !rest.is_empty())?;
        let record = Record::frame(rest).filter(Record::is_well_formed);
        self.offset += record.map_or(rest.len(), |record| record.bytes.len());
        Some(record.ok_or(Malformed { offset }))
    }
}

/// Bytes that are not a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed change record at byte {offset}")]
pub struct Malformed {
    /// Where the record starts.
    pub offset: usize,
}
