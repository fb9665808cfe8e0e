//! Why an operation fails. A failed operation has changed nothing.

use crate::MAX_KEY_BYTES;

/// The error of every operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says it")]
pub enum Error {
    #[error("the key or field name has {bytes} bytes, and the limit is {MAX_KEY_BYTES}")]
    KeyTooLarge { bytes: usize },
    #[error("the value has {bytes} bytes, and the limit is {limit}; raise --max-value-size")]
    ValueTooLarge { bytes: usize, limit: usize },
    #[error("the TTL must be positive")]
    InvalidTtl,
    #[error("the deadline does not fit 64 bits of milliseconds; use a shorter TTL")]
    TimeOverflow,
    #[error("the key holds another type of value; delete it first, or use another key")]
    WrongType,
    #[error("the value is not a decimal 64-bit integer")]
    NotAnInteger,
    #[error("the increment would take the counter beyond 64 bits")]
    CounterOverflow,
    #[error("the memory limit is reached; delete keys, raise --max-memory or allow eviction")]
    OutOfMemory,
    #[error(
        "{bytes} bytes would not fit the {room} that even an empty cache has; raise --max-memory"
    )]
    NeverFits { bytes: usize, room: usize },
    #[error("this server takes no writes at present")]
    ReadOnly,
}
