//! The operations of one round trip and their replies, in terms that every protocol shares.
//!
//! A batch is cleared and refilled, so that a steady load allocates nothing.

use std::{ops::Range, str::FromStr, time::Duration};

use crate::value::Value;

/// What an operation does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Get,
    Set,
    /// Writes only a key that is missing.
    Add,
    /// Writes only a key that is there.
    Replace,
    Delete,
    /// Adds one to a counter, which gets its lifetime when this creates it.
    Increment,
}

impl Verb {
    pub fn carries_value(self) -> bool {
        matches!(self, Self::Set | Self::Add | Self::Replace)
    }
}

/// Takes memcached's names, as Twitter's traces do. Those that not every server has become
/// the operation that costs about the same.
impl FromStr for Verb {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        const NAMES: [(&str, Verb); 11] = [
            ("get", Verb::Get),
            ("gets", Verb::Get),
            ("set", Verb::Set),
            ("add", Verb::Add),
            ("replace", Verb::Replace),
            ("cas", Verb::Replace),
            ("append", Verb::Replace),
            ("prepend", Verb::Replace),
            ("delete", Verb::Delete),
            ("incr", Verb::Increment),
            ("decr", Verb::Increment),
        ];
        let known = NAMES.iter().find(|(n, _)| n.eq_ignore_ascii_case(name));
        known.map(|&(_, verb)| verb).ok_or_else(|| {
            let names = NAMES.map(|(name, _)| name).join(", ");
            format!("{name:?} is not an operation; expected one of {names}")
        })
    }
}

/// How long a written key lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    Forever,
    /// So many milliseconds from when the server applies the write.
    For(u64),
    /// Until this Unix time in milliseconds.
    Until(u64),
}

impl Lifetime {
    /// Rounds into what every server takes: from a millisecond to ten years.
    pub fn lasting(ttl: Duration) -> Self {
        const LONGEST_MS: u128 = 10 * 365 * 86_400_000;
        Self::For(ttl.as_millis().clamp(1, LONGEST_MS) as u64)
    }
}

/// One operation of a batch.
#[derive(Clone, Copy, Debug)]
pub struct Operation<'a> {
    pub verb: Verb,
    pub key: &'a [u8],
    pub value_len: usize,
    pub lifetime: Lifetime,
}

impl<'a> Operation<'a> {
    pub fn get(key: &'a [u8]) -> Self {
        Self {
            verb: Verb::Get,
            ..Self::set(key, 0, Lifetime::Forever)
        }
    }

    pub fn set(key: &'a [u8], value_len: usize, lifetime: Lifetime) -> Self {
        Self {
            verb: Verb::Set,
            key,
            value_len,
            lifetime,
        }
    }

    /// The value that this writes if it is sent at the Unix time `now_ms`.
    pub fn value(&self, now_ms: u64) -> Value {
        let deadline_ms = match self.lifetime {
            Lifetime::Forever => None,
            Lifetime::For(ms) => Some(now_ms + ms),
            Lifetime::Until(ms) => Some(ms),
        };
        Value::new(self.key, self.value_len, deadline_ms)
    }
}

/// A server's answer to one operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply<'a> {
    Value(&'a [u8]),
    /// The key is missing, or a write's condition was not met.
    Nothing,
    Done,
    /// The server's reason for refusing.
    Failed(&'a [u8]),
}

/// Operations that travel together.
#[derive(Debug, Default)]
pub struct Batch {
    keys: Vec<u8>,
    slots: Vec<Slot>,
    value_bytes: usize,
}

#[derive(Debug)]
struct Slot {
    verb: Verb,
    key: Range<usize>,
    value_len: usize,
    lifetime: Lifetime,
}

impl Batch {
    /// Wane bounds a request and its reply to a few MiB more than its largest value.
    const HEAVY_BYTES: usize = 1 << 20;

    pub fn push(&mut self, operation: Operation) {
        let start = self.keys.len();
        self.keys.extend_from_slice(operation.key);
        self.value_bytes += operation.value_len;
        self.slots.push(Slot {
            verb: operation.verb,
            key: start..self.keys.len(),
            value_len: operation.value_len,
            lifetime: operation.lifetime,
        });
    }

    pub fn clear(&mut self) {
        self.keys.clear();
        self.slots.clear();
        self.value_bytes = 0;
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// Whether it holds `depth` operations, or so many bytes that it should take no more.
    pub fn is_full(&self, depth: usize) -> bool {
        self.len() >= depth || self.keys.len() + self.value_bytes >= Self::HEAVY_BYTES
    }

    pub fn get(&self, index: usize) -> Operation<'_> {
        let slot = &self.slots[index];
        Operation {
            verb: slot.verb,
            key: &self.keys[slot.key.clone()],
            value_len: slot.value_len,
            lifetime: slot.lifetime,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Operation<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }
}
