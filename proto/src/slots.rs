//! How a cluster deals keys to slots, which is how Redis Cluster does.

use crc::{CRC_16_XMODEM, Crc};
use tonic::{Request, metadata::MetadataValue};

/// How many slots there are.
pub const COUNT: usize = 16_384;

/// The metadata key that marks a call as not to be forwarded. Its value is `1`.
pub const DIRECT: &str = "wane-direct";

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

/// The slot of a key. Keys with the same `{hash tag}` share one.
pub fn of(key: &[u8]) -> u16 {
    CRC.checksum(hash_tag(key).unwrap_or(key)) % COUNT as u16
}

/// Tells the server not to forward a call.
pub fn mark_direct<T>(request: &mut Request<T>) {
    let marked = MetadataValue::from_static("1");
    request.metadata_mut().insert(DIRECT, marked);
}

/// What lies between the first `{` and the next `}`, unless that is nothing.
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let tag = &rest[..rest.iter().position(|&byte| byte == b'}')?];
    (!tag.is_empty()).then_some(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_have_the_slots_that_redis_gives_them() {
        assert_eq!(of(b""), 0);
        assert_eq!(of(b"123456789"), 0x31c3);
        assert_eq!(of(b"foo"), 12_182);
    }

    #[test]
    fn only_the_first_tag_counts_and_only_if_it_is_not_empty() {
        assert_eq!(of(b"a{foo}b{c}"), of(b"foo"));
        assert_eq!(of(b"a{{foo}}"), of(b"{foo"));
        assert_ne!(of(b"a{}{foo}"), of(b"foo"));
    }
}
