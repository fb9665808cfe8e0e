//! Values that prove themselves, so that every read is checked without a table of what was written.
//!
//! A value is an 8-byte stamp, then windows into a pool of random bytes. The stamp holds the
//! deadline and a tag of the writing process. Key, length and stamp choose the windows, so a
//! changed byte, a cut value or another key's value all fail a plain comparison. A value under
//! 12 bytes has no room for a stamp: only its content is checked.

use std::{hash::BuildHasher, sync::LazyLock};

use foldhash::quality::FixedState;
use rand::{Rng, SeedableRng, rngs::SmallRng};

const WINDOW: usize = 1 << 16;
const STAMP: usize = 8;
const SHORTEST_STAMPED: usize = STAMP + 4;
const DEADLINE_BITS: u32 = 44;
const NO_DEADLINE: u64 = (1 << DEADLINE_BITS) - 1;

/// The same in every process, so that what an earlier run left behind still checks out.
static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut pool = vec![0; 2 * WINDOW];
    SmallRng::seed_from_u64(0).fill_bytes(&mut pool);
    pool
});

/// Only this process's deadlines can be judged: it doesn't know how slow another's writes were.
static PROCESS_TAG: LazyLock<u64> = LazyLock::new(|| rand::random::<u64>() >> DEADLINE_BITS);

/// The recipe for a value's bytes.
#[derive(Clone, Copy, Debug)]
pub struct Value {
    len: usize,
    seed: u64,
    stamp: u64,
}

impl Value {
    /// Never empty, since an empty value would pass for any key's.
    pub fn new(key: &[u8], len: usize, deadline_ms: Option<u64>) -> Self {
        let len = len.max(1);
        let deadline = deadline_ms.map_or(NO_DEADLINE, |ms| ms.min(NO_DEADLINE));
        let stamp = *PROCESS_TAG << DEADLINE_BITS | deadline;
        Self {
            len,
            seed: seed(key, len),
            stamp: if len < SHORTEST_STAMPED { 0 } else { stamp },
        }
    }

    /// The value that `bytes` are, if they were ever written for `key`.
    pub fn recognise(key: &[u8], bytes: &[u8]) -> Option<Self> {
        let len = bytes.len();
        let seed = seed(key, len);
        let (stamp, body) = match bytes.split_first_chunk() {
            Some((head, body)) if len >= SHORTEST_STAMPED => {
                (u64::from_le_bytes(*head) ^ seed, body)
            }
            _ => (0, bytes),
        };
        let value = Self { len, seed, stamp };
        let mut chunks = body.chunks(WINDOW).enumerate();
        let intact = chunks.all(|(index, chunk)| chunk == value.window(index, chunk.len()));
        (intact && len > 0).then_some(value)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The deadline that this process meant the value to have.
    pub fn deadline_ms(&self) -> Option<u64> {
        let ours = self.len >= SHORTEST_STAMPED && self.stamp >> DEADLINE_BITS == *PROCESS_TAG;
        Some(self.stamp & NO_DEADLINE).filter(|&deadline| ours && deadline != NO_DEADLINE)
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let mut body = self.len;
        if self.len >= SHORTEST_STAMPED {
            out.extend_from_slice(&(self.stamp ^ self.seed).to_le_bytes());
            body -= STAMP;
        }
        for index in 0..body.div_ceil(WINDOW) {
            out.extend_from_slice(self.window(index, WINDOW.min(body - index * WINDOW)));
        }
    }

    fn window(&self, index: usize, len: usize) -> &'static [u8] {
        let hash = FixedState::default().hash_one((self.seed, self.stamp, index));
        &POOL[hash as usize % WINDOW..][..len]
    }
}

fn seed(key: &[u8], len: usize) -> u64 {
    FixedState::default().hash_one((key, len))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(key: &[u8], len: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        Value::new(key, len, Some(1234)).write(&mut bytes);
        bytes
    }

    #[test]
    fn a_value_of_any_length_is_recognised_with_its_deadline() {
        for len in [1, 11, 12, 100, WINDOW, WINDOW + STAMP, 3 * WINDOW + 1] {
            let bytes = written(b"key", len);
            assert_eq!(bytes.len(), len);
            let value = Value::recognise(b"key", &bytes).unwrap();
            assert_eq!(value.deadline_ms(), (len >= 12).then_some(1234));
        }
    }

    #[test]
    fn a_changed_cut_empty_or_foreign_value_is_not_recognised() {
        let stamp = 1234;
        let (len, seed) = (100, seed(b"key", 100));
        let mut bytes = Vec::new();
        Value { len, seed, stamp }.write(&mut bytes);
        assert!(Value::recognise(b"other", &bytes).is_none());
        for at in 0..len {
            assert!(Value::recognise(b"key", &bytes[..at]).is_none(), "{at}");
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert!(Value::recognise(b"key", &changed).is_none(), "{at}");
        }
    }
}
