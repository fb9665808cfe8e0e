//! Deadlines, and the ways in which an operation gives one.

use crate::Error;
use crate::clock::Now;

/// An absolute Unix time in milliseconds. A key is expired once the clock is past it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Deadline(i64);

impl Deadline {
    /// The deadline at this Unix time.
    pub const fn from_millis(unix_ms: i64) -> Self {
        Self(unix_ms)
    }

    /// Its Unix time.
    pub const fn millis(self) -> i64 {
        self.0
    }
}

/// A deadline or none, in one word that orders "none" last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Due(pub u64);

impl Due {
    pub const NEVER: Self = Self(u64::MAX);

    /// The one rule of expiry.
    #[inline]
    pub fn has_passed(self, now: Now) -> bool {
        now.ms > self.0
    }

    #[inline]
    pub fn deadline(self) -> Option<Deadline> {
        i64::try_from(self.0).ok().map(Deadline)
    }

    pub fn later_by(self, ms: u64) -> Self {
        Self(self.0.saturating_add(ms))
    }
}

impl From<Option<Deadline>> for Due {
    #[inline]
    fn from(deadline: Option<Deadline>) -> Self {
        deadline.map_or(Self::NEVER, |deadline| Self(deadline.0.max(0) as u64))
    }
}

/// How long a key or a field is to live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// Without a deadline.
    Forever,
    /// With the deadline that it has, if any.
    Keep,
    /// For this many milliseconds from now.
    For(i64),
    /// Until this deadline.
    Until(Deadline),
}

impl Lifetime {
    /// The deadline to set, or `None` to keep the current one.
    #[inline]
    pub(crate) fn resolve(self, now: Now) -> Result<Option<Due>, Error> {
        let deadline = match self {
            Self::Keep => return Ok(None),
            Self::Forever => None,
            Self::Until(deadline) => Some(deadline),
            Self::For(ms) => {
                let unix_ms = now.signed_ms().checked_add(ms);
                Some(Deadline(unix_ms.ok_or(Error::TimeOverflow)?))
            }
        };
        Ok(Some(deadline.into()))
    }

    /// The same for a value that is being written, whose TTL must be positive.
    #[inline]
    pub(crate) fn resolve_for_write(self, now: Now) -> Result<Option<Due>, Error> {
        match self {
            Self::For(..=0) => Err(Error::InvalidTtl),
            _ => self.resolve(now),
        }
    }
}

/// When a new deadline applies. No deadline counts as an infinitely late one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpireIf {
    /// Always.
    Always,
    /// Only where there is no deadline yet.
    NoDeadline,
    /// Only where there is one.
    HasDeadline,
    /// Only where the new one is later.
    Later,
    /// Only where the new one is earlier.
    Earlier,
    /// Only where there is one, and the new one is earlier.
    HasLaterDeadline,
}

/// What a request to change a deadline comes to.
pub(crate) enum Verdict {
    Refuse,
    Move(Due),
    Delete,
}

impl ExpireIf {
    /// Judges a move from `current` to `new`, for keys and fields alike.
    pub(crate) fn judge(self, current: Due, new: Option<Due>, now: Now) -> Verdict {
        let Some(new) = new else {
            return Verdict::Refuse;
        };
        let met = match self {
            Self::Always => true,
            Self::NoDeadline => current == Due::NEVER,
            Self::HasDeadline => current != Due::NEVER,
            Self::Later => new > current,
            Self::Earlier => new < current,
            Self::HasLaterDeadline => current != Due::NEVER && new < current,
        };
        if !met || (new == Due::NEVER && current == Due::NEVER) {
            Verdict::Refuse
        } else if new.0 <= now.ms {
            Verdict::Delete
        } else {
            Verdict::Move(new)
        }
    }
}
