//! Calls on strings, counters and the deadlines of keys.

use std::fmt;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use wane_proto::v1::{self, expire_request, set_request};

use crate::operation::operations;
use crate::{Client, owned, time};

/// Changes with every write of a key's value. A key never has the same one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version(u64);

impl Version {
    /// The version of a key that is missing.
    pub const MISSING: Self = Self(0);
}

impl From<u64> for Version {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl From<Version> for u64 {
    fn from(version: Version) -> Self {
        version.0
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A string that was found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its bytes.
    pub value: Bytes,
    /// Its version.
    pub version: Version,
    /// Its deadline, if it has one.
    pub expires_at: Option<SystemTime>,
}

impl Entry {
    pub(crate) fn new(value: Bytes, version: u64, expires_at_ms: Option<i64>) -> Self {
        Self {
            value,
            version: Version(version),
            expires_at: expires_at_ms.map(time::system_time),
        }
    }
}

/// What came of a write.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// False where the condition was not met, or the lease was void.
    pub stored: bool,
    /// The key's version after the call.
    pub version: Version,
    /// What the key held, if [asked for](Set::return_previous).
    pub previous: Option<Bytes>,
}

impl Written {
    pub(crate) fn new(stored: bool, version: u64, previous: Option<Bytes>) -> Self {
        Self {
            stored,
            version: Version(version),
            previous,
        }
    }
}

/// A counter after an increment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counter {
    /// Its new value.
    pub value: i64,
    /// Its deadline, if it has one.
    pub expires_at: Option<SystemTime>,
}

impl Counter {
    pub(crate) fn new(value: i64, expires_at_ms: Option<i64>) -> Self {
        let expires_at = expires_at_ms.map(time::system_time);
        Self { value, expires_at }
    }
}

/// A key that exists, without its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyStatus {
    /// How long it has left by the server's clock, if it has a deadline.
    pub ttl: Option<Duration>,
    /// Its deadline, if it has one.
    pub expires_at: Option<SystemTime>,
    /// Its version.
    pub version: Version,
    /// What it holds.
    pub value_type: ValueType,
}

impl KeyStatus {
    pub(crate) fn from_wire(response: v1::TtlResponse) -> Option<Self> {
        response.found.then(|| Self {
            ttl: response.ttl_ms.map(time::duration),
            expires_at: response.expires_at_ms.map(time::system_time),
            version: Version(response.version),
            value_type: ValueType::from_wire(response.r#type()),
        })
    }
}

/// What a key holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ValueType {
    /// Bytes, which may spell a counter.
    String,
    /// Fields with values.
    Hash,
    /// A type that a later server introduced.
    Unknown,
}

impl ValueType {
    pub(crate) fn from_wire(wire: v1::ValueType) -> Self {
        match wire {
            v1::ValueType::String => Self::String,
            v1::ValueType::Hash => Self::Hash,
            v1::ValueType::Unspecified => Self::Unknown,
        }
    }
}

/// When a new deadline applies. Having none counts as expiring infinitely late.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExpireIf {
    /// There is no deadline yet.
    NoDeadline,
    /// There is a deadline already.
    HasDeadline,
    /// The new deadline is later than the old.
    Later,
    /// The new deadline is earlier than the old.
    Earlier,
}

impl ExpireIf {
    pub(crate) fn into_wire(self) -> v1::ExpireCondition {
        match self {
            Self::NoDeadline => v1::ExpireCondition::NoDeadline,
            Self::HasDeadline => v1::ExpireCondition::HasDeadline,
            Self::Later => v1::ExpireCondition::Later,
            Self::Earlier => v1::ExpireCondition::Earlier,
        }
    }
}

operations! {
    /// Made by [`Client::get`].
    Get(GetRequest) -> Option<Entry>;
    /// Made by [`Client::set`].
    Set(SetRequest) -> Written;
    /// Made by [`Client::delete`].
    Delete(DeleteRequest) -> bool;
    /// Made by [`Client::expire`] and [`Client::expire_at`].
    Expire(ExpireRequest) -> bool;
    /// Made by [`Client::persist`].
    Persist(PersistRequest) -> bool;
    /// Made by [`Client::ttl`].
    Ttl(TtlRequest) -> Option<KeyStatus>;
    /// Made by [`Client::incr`].
    Increment(IncrementRequest) -> Counter;
}

impl Client {
    /// Reads a string. Gives `None` for a missing key.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Get {
        let request = v1::GetRequest {
            key: owned(key),
            ..Default::default()
        };
        Get::new(self, request)
    }

    /// Writes a string, replacing whatever the key held, and its deadline.
    pub fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Set {
        let request = v1::SetRequest {
            key: owned(key),
            value: owned(value),
            ..Default::default()
        };
        Set::new(self, request)
    }

    /// Removes a key, and tells whether it did.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Delete {
        let request = v1::DeleteRequest {
            key: owned(key),
            ..Default::default()
        };
        Delete::new(self, request)
    }

    /// Gives a key a deadline this long from now, and tells whether it did.
    pub fn expire(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Expire {
        self.expire_with(key, expire_request::Lifetime::TtlMs(time::millis(ttl)))
    }

    /// Gives a key a deadline, and tells whether it did. One that has passed removes the key.
    pub fn expire_at(&self, key: impl AsRef<[u8]>, deadline: SystemTime) -> Expire {
        let deadline = time::unix_millis(deadline);
        self.expire_with(key, expire_request::Lifetime::ExpiresAtMs(deadline))
    }

    fn expire_with(&self, key: impl AsRef<[u8]>, lifetime: expire_request::Lifetime) -> Expire {
        let request = v1::ExpireRequest {
            key: owned(key),
            lifetime: Some(lifetime),
            ..Default::default()
        };
        Expire::new(self, request)
    }

    /// Takes a key's deadline away, and tells whether it did.
    pub fn persist(&self, key: impl AsRef<[u8]>) -> Persist {
        let request = v1::PersistRequest {
            key: owned(key),
            ..Default::default()
        };
        Persist::new(self, request)
    }

    /// Tells how long a key has left, and what it holds. Gives `None` for a missing key.
    pub fn ttl(&self, key: impl AsRef<[u8]>) -> Ttl {
        Ttl::new(self, v1::TtlRequest { key: owned(key) })
    }

    /// Adds to a decimal counter, keeping its deadline. A missing key counts as 0.
    pub fn incr(&self, key: impl AsRef<[u8]>, delta: i64) -> Increment {
        let request = v1::IncrementRequest {
            key: owned(key),
            delta,
            ..Default::default()
        };
        Increment::new(self, request)
    }
}

impl Get {
    /// Also moves the deadline to this long from now, for sliding expiry. This makes it a write.
    pub fn renew(mut self, ttl: Duration) -> Self {
        self.request.renew_ttl_ms = Some(time::millis(ttl));
        self
    }
}

impl Set {
    /// The key expires this long from now.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.request.lifetime = Some(set_request::Lifetime::TtlMs(time::millis(ttl)));
        self
    }

    /// The key expires at this time.
    pub fn expires_at(mut self, deadline: SystemTime) -> Self {
        let deadline = time::unix_millis(deadline);
        self.request.lifetime = Some(set_request::Lifetime::ExpiresAtMs(deadline));
        self
    }

    /// The key keeps the deadline that it has.
    pub fn keep_ttl(mut self) -> Self {
        self.request.lifetime = Some(set_request::Lifetime::KeepTtl(true));
        self
    }

    /// Writes only if the key is missing.
    pub fn if_absent(mut self) -> Self {
        self.request.condition = Some(set_request::Condition::IfAbsent(true));
        self
    }

    /// Writes only if the key exists.
    pub fn if_present(mut self) -> Self {
        self.request.condition = Some(set_request::Condition::IfPresent(true));
        self
    }

    /// Writes only over this version.
    pub fn if_version(mut self, version: Version) -> Self {
        self.request.condition = Some(set_request::Condition::IfVersion(version.0));
        self
    }

    /// Fills in [`Written::previous`].
    pub fn return_previous(mut self) -> Self {
        self.request.return_previous = true;
        self
    }
}

impl Delete {
    /// Removes only this version, as when releasing a lock.
    pub fn if_version(mut self, version: Version) -> Self {
        self.request.if_version = Some(version.0);
        self
    }
}

impl Expire {
    /// Applies only under a condition on the key's present deadline.
    pub fn only_if(mut self, condition: ExpireIf) -> Self {
        self.request.set_condition(condition.into_wire());
        self
    }

    /// Applies only to this version, as when renewing a lock.
    pub fn if_version(mut self, version: Version) -> Self {
        self.request.if_version = Some(version.0);
        self
    }
}

impl Persist {
    /// Applies only to this version.
    pub fn if_version(mut self, version: Version) -> Self {
        self.request.if_version = Some(version.0);
        self
    }
}

impl Increment {
    /// Gives the key a TTL only if this call creates it, which makes a rate limit one call.
    pub fn initial_ttl(mut self, ttl: Duration) -> Self {
        self.request.initial_ttl_ms = Some(time::millis(ttl));
        self
    }
}
