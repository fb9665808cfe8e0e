//! Protobuf's wire format, read as borrowed slices and written in place.
//!
//! For the messages that are too frequent to allocate for, or whose lists must be counted before
//! they are decoded. Prost handles all others.

use prost::{Message, encoding::encoded_len_varint};

/// The bytes are not a protobuf message, or not of the expected type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Varint(u64),
    Bytes(&'a [u8]),
    /// No field of the API is of a fixed width, so these are only ever skipped.
    Fixed,
}

impl<'a> Value<'a> {
    #[inline]
    pub fn varint(self) -> Result<u64, Malformed> {
        match self {
            Self::Varint(number) => Ok(number),
            _ => Err(Malformed),
        }
    }

    #[inline]
    pub fn bytes(self) -> Result<&'a [u8], Malformed> {
        match self {
            Self::Bytes(bytes) => Ok(bytes),
            _ => Err(Malformed),
        }
    }
}

/// The unread fields of a message.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    /// The next field's number and value.
    #[inline(always)]
    pub fn read(&mut self) -> Result<Option<(u32, Value<'a>)>, Malformed> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let key = u32::try_from(self.varint()?).map_err(|_| Malformed)?;
        let value = match key & 7 {
            _ if key >> 3 == 0 => return Err(Malformed),
            0 => Value::Varint(self.varint()?),
            2 => {
                let length = self.varint()?;
                Value::Bytes(self.take(length)?)
            }
            1 => self.take(8).map(|_| Value::Fixed)?,
            5 => self.take(4).map(|_| Value::Fixed)?,
            _ => return Err(Malformed),
        };
        Ok(Some((key >> 3, value)))
    }

    #[inline(always)]
    fn varint(&mut self) -> Result<u64, Malformed> {
        if let [byte @ ..0x80, rest @ ..] = self.0 {
            self.0 = rest;
            return Ok(u64::from(*byte));
        }
        prost::encoding::decode_varint(&mut self.0).map_err(|_| Malformed)
    }

    #[inline(always)]
    fn take(&mut self, length: u64) -> Result<&'a [u8], Malformed> {
        let length = usize::try_from(length).map_err(|_| Malformed)?;
        self.0.split_off(..length).ok_or(Malformed)
    }
}

/// Appends fields to a message. Unlike prost, it writes default values too.
pub trait PutFields {
    fn put_varint(&mut self, field: u32, number: u64);
    fn put_bytes(&mut self, field: u32, bytes: &[u8]);
    fn put_message(&mut self, field: u32, message: &impl Message);
    /// A message that `fill` writes. Any `expected_bytes` works, and a close one saves a move.
    fn put_nested(&mut self, field: u32, expected_bytes: usize, fill: impl FnOnce(&mut Self));
}

impl PutFields for Vec<u8> {
    #[inline(always)]
    fn put_varint(&mut self, field: u32, number: u64) {
        push_varint(self, u64::from(field << 3));
        push_varint(self, number);
    }

    #[inline(always)]
    fn put_bytes(&mut self, field: u32, bytes: &[u8]) {
        push_varint(self, u64::from(field << 3 | 2));
        push_varint(self, bytes.len() as u64);
        self.extend_from_slice(bytes);
    }

    fn put_message(&mut self, field: u32, message: &impl Message) {
        prost::encoding::message::encode(field, message, self);
    }

    #[inline(always)]
    fn put_nested(&mut self, field: u32, expected_bytes: usize, fill: impl FnOnce(&mut Self)) {
        push_varint(self, u64::from(field << 3 | 2));
        let length_at = self.len();
        push_varint(self, expected_bytes as u64);
        let start = self.len();
        fill(self);
        let length = self.len() - start;
        match &mut self[length_at..start] {
            [byte] if length < 0x80 => *byte = length as u8,
            [low, high] if (0x80..0x4000).contains(&length) => {
                (*low, *high) = (length as u8 | 0x80, (length >> 7) as u8);
            }
            _ => correct_length(self, length_at..start, length as u64),
        }
    }
}

fn correct_length(out: &mut Vec<u8>, place: std::ops::Range<usize>, length: u64) {
    let bytes = varint_bytes(length).into_iter();
    out.splice(place, bytes.take(encoded_len_varint(length)));
}

#[inline(always)]
fn push_varint(out: &mut Vec<u8>, number: u64) {
    if number < 0x80 {
        return out.push(number as u8);
    }
    // A copy of a fixed size is two stores, where one of the exact size would be a call.
    let end = out.len() + encoded_len_varint(number);
    out.extend_from_slice(&varint_bytes(number));
    out.truncate(end);
}

/// The number as a varint, and padding after it.
#[inline(always)]
fn varint_bytes(number: u64) -> [u8; 10] {
    let mut bytes = std::array::from_fn(|index| (number >> (7 * index)) as u8 | 0x80);
    bytes[encoded_len_varint(number) - 1] &= 0x7f;
    bytes
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn fields_are_written_as_prost_writes_them(
            field in 1..40_u32,
            number in (any::<u64>(), 0..64).prop_map(|(bits, shift)| bits >> shift),
            length in prop_oneof![0..300_usize, 16_300..16_400_usize],
            expected_bytes in prop_oneof![0..300_usize, 0..3_000_000_usize],
        ) {
            let bytes = vec![7; length];
            let mut ours = Vec::new();
            ours.put_nested(field, expected_bytes, |out| {
                out.put_varint(field, number);
                out.put_bytes(2, &bytes);
            });
            let (mut inner, mut theirs) = (Vec::new(), Vec::new());
            prost::encoding::uint64::encode(field, &number, &mut inner);
            prost::encoding::bytes::encode(2, &bytes, &mut inner);
            prost::encoding::bytes::encode(field, &inner, &mut theirs);
            prop_assert_eq!(ours, theirs);
        }
    }
}
