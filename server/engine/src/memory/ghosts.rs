//! Fingerprints of keys that were lately evicted from probation. One that is written again was
//! evicted too soon, and goes straight to the main queue.

use crate::key::KeyHash;

const WAYS: usize = 4;

/// Two bytes a key, in buckets that forget their oldest first. Empty until the first eviction.
#[derive(Default)]
pub(crate) struct Ghosts(Box<[[u16; WAYS]]>);

impl Ghosts {
    pub fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// Starts over if the size is far from `capacity`, and says whether it did.
    pub fn resize(&mut self, capacity: usize) -> bool {
        let buckets = capacity.div_ceil(WAYS).max(1);
        let far = self.0.is_empty() || self.0.len().abs_diff(buckets) > 1 + buckets / 4;
        if far {
            self.0 = vec![[0; WAYS]; buckets].into();
        }
        far
    }

    pub fn add(&mut self, hash: KeyHash) {
        if let Some(bucket) = self.bucket(hash) {
            bucket.rotate_right(1);
            bucket[0] = fingerprint(hash);
        }
    }

    /// Forgets a key, and says whether it was remembered.
    #[inline]
    pub fn take(&mut self, hash: KeyHash) -> bool {
        let Some(bucket) = self.bucket(hash) else {
            return false;
        };
        let Some(way) = bucket.iter().position(|&ghost| ghost == fingerprint(hash)) else {
            return false;
        };
        bucket[way] = 0;
        bucket[way..].rotate_left(1);
        true
    }

    #[inline]
    fn bucket(&mut self, hash: KeyHash) -> Option<&mut [u16; WAYS]> {
        let index = (hash.0 as u32 as usize * self.0.len()) >> 32;
        self.0.get_mut(index)
    }
}

/// Never zero, which marks a free way.
fn fingerprint(hash: KeyHash) -> u16 {
    hash.rank() + 1
}
