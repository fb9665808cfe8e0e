//! Numbered keys: a prefix, then the number padded with zeros to the key's size.

use std::hash::BuildHasher;

use anyhow::{Result, ensure};
use foldhash::quality::FixedState;
use rand::{SeedableRng, rngs::SmallRng};

use super::Sizes;

/// Wane's limit.
pub const LONGEST_KEY: usize = 64 << 10;

/// A family of keys. A number always names the same key.
#[derive(Clone, Debug)]
pub struct Keys {
    prefix: Vec<u8>,
    count: usize,
    sizes: Sizes,
    /// Set where all keys have one size, which saves drawing it.
    fixed_size: Option<usize>,
}

impl Keys {
    pub fn new(prefix: &str, count: usize, sizes: Sizes) -> Result<Self> {
        let shortest = sizes.shares().map(|((low, _), _)| low).min().unwrap_or(0);
        let needed = prefix.len() + count.saturating_sub(1).to_string().len();
        ensure!(
            shortest >= needed,
            "{count} keys with the prefix {prefix:?} need a key size of at least {needed}"
        );
        ensure!(sizes.largest() <= LONGEST_KEY, "a key has at most 64KiB");
        Ok(Self {
            prefix: prefix.into(),
            count,
            fixed_size: (shortest == sizes.largest()).then_some(shortest),
            sizes,
        })
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Puts the key with this number into `key`.
    pub fn name(&self, index: usize, key: &mut Vec<u8>) {
        let size = self.fixed_size.unwrap_or_else(|| {
            let seed = FixedState::default().hash_one(index);
            self.sizes.draw(&mut SmallRng::seed_from_u64(seed))
        });
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(index).as_bytes();
        key.clear();
        key.extend_from_slice(&self.prefix);
        key.resize(size.saturating_sub(digits.len()), b'0');
        key.extend_from_slice(digits);
    }

    /// The number of one of these keys.
    pub fn index(&self, key: &[u8]) -> Option<usize> {
        let digits = str::from_utf8(key.strip_prefix(&self.prefix[..])?).ok()?;
        digits.parse().ok().filter(|&index| index < self.count)
    }
}
