//! Keys, their hashes, and what each bit of a hash decides.
//!
//! ```text
//! 63       57 56   53 52    47 46    32 31          0
//! table's tag | shard | stripe |  rank  | table's slot
//! ```

use std::hash::Hasher;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;

use crate::Error;

/// The number of shards.
pub const SHARDS: usize = 16;

/// The longest key or field name, in bytes.
pub const MAX_KEY_BYTES: usize = 64 << 10;

/// Enough that a stripe's resize takes about a millisecond at 10M keys.
pub(crate) const STRIPES_PER_SHARD: usize = 64;
pub(crate) const STRIPES: usize = SHARDS * STRIPES_PER_SHARD;

pub(crate) const RANK_BITS: u32 = 15;

/// A key with its hash. It is good for the keyspace that made it.
#[derive(Clone, Copy, Debug)]
pub struct Key<'k> {
    pub(crate) bytes: &'k [u8],
    pub(crate) hash: KeyHash,
}

impl<'k> Key<'k> {
    /// The key itself.
    pub fn bytes(self) -> &'k [u8] {
        self.bytes
    }
}

#[inline]
pub(crate) fn check_length(name: &[u8]) -> Result<(), Error> {
    match name.len() {
        ..=MAX_KEY_BYTES => Ok(()),
        bytes => Err(Error::KeyTooLarge { bytes }),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct KeyHash(pub u64);

impl KeyHash {
    #[inline]
    pub fn stripe(self) -> StripeId {
        StripeId((self.0 >> (32 + RANK_BITS)) as usize % STRIPES)
    }

    /// The key's place in its stripe's scan order, which no resize changes.
    #[inline]
    pub fn rank(self) -> u16 {
        (self.0 >> 32) as u16 % (1 << RANK_BITS)
    }
}

/// One lock and table among those of all shards. Locks are taken in ascending order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StripeId(pub usize);

impl StripeId {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..STRIPES).map(Self)
    }

    pub fn new(shard: usize, index: usize) -> Self {
        Self(shard * STRIPES_PER_SHARD + index % STRIPES_PER_SHARD)
    }

    #[inline]
    pub fn shard(self) -> usize {
        self.0 / STRIPES_PER_SHARD % SHARDS
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0 % STRIPES_PER_SHARD
    }
}

/// The seeded hash function of a keyspace.
#[derive(Clone)]
pub(crate) struct KeyHasher {
    seed: u64,
    /// With the library's fixed one, some keys collide whatever the seed.
    shared_seed: SharedSeed,
}

impl KeyHasher {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            shared_seed: SharedSeed::from_u64(seed),
        }
    }

    #[inline]
    pub fn hash(&self, bytes: &[u8]) -> KeyHash {
        let mut hasher = FoldHasher::with_seed(self.seed, &self.shared_seed);
        hasher.write(bytes);
        KeyHash(hasher.finish())
    }

    #[inline]
    pub fn key<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        let hash = self.hash(bytes);
        Key { bytes, hash }
    }
}
