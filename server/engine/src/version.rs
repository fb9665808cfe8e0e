//! Versions of values.

use crate::clock::Now;

/// Names one write of a key. Versions start from the time in nanoseconds and only grow, so a
/// key does not get the same one twice, even from a server that has lost its data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(u64);

impl Version {
    /// The version of a missing key.
    pub const NONE: Self = Self(0);

    /// The version with this number.
    pub const fn new(number: u64) -> Self {
        Self(number)
    }

    /// Its number.
    pub const fn get(self) -> u64 {
        self.0
    }

    #[inline]
    pub(crate) fn next(self, now: Now) -> Self {
        Self(self.0.saturating_add(1).max(now.nanos))
    }
}
