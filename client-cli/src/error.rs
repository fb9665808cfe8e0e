//! Why a call failed: a kind for programs, and a message for people.

use wane_proto::{Reason, v1::Failure};

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed call. Nothing was changed, unless its kind is [`ErrorKind::OutcomeUnknown`].
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    reason: Option<Box<str>>,
    message: String,
}

/// The kinds of failure that a program may want to tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument, or a setting of the [`Builder`](crate::Builder), is not valid.
    InvalidArgument,
    /// A key, a value, a request or its reply is over the server's limit.
    TooLarge,
    /// A string operation met a hash, or the other way round.
    WrongType,
    /// The value to increment is not a decimal 64-bit integer.
    NotAnInteger,
    /// The increment would take the counter beyond 64 bits.
    CounterOverflow,
    /// The write does not fit the server's memory limit.
    OutOfMemory,
    /// The server no longer holds the events that a watcher has yet to see.
    PositionLost,
    /// The server is a replica, and takes no writes.
    ReadOnly,
    /// The token is missing or not known.
    Unauthenticated,
    /// The token's role does not allow the call.
    PermissionDenied,
    /// No server for the call could be reached, or was ready, within the timeout.
    Unavailable,
    /// The server did not answer within the timeout.
    Timeout,
    /// A write may or may not have been applied, so it was not repeated.
    OutcomeUnknown,
    /// Anything else. A later release may give it a kind: match on [`Error::reason`] instead.
    Other,
}

impl Error {
    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The server's stable name for the cause, such as `VALUE_TOO_LARGE`, if it gave one.
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            reason: None,
            message: message.into(),
        }
    }

    pub(crate) fn refusal(failure: Failure) -> Self {
        Self {
            kind: Reason::from_name(&failure.reason).map_or(ErrorKind::Other, kind_of),
            reason: Some(failure.reason.into()),
            message: failure.message,
        }
    }

    pub(crate) fn mismatched_reply() -> Self {
        let message = "the server's reply does not match the request, which it may have applied";
        Self::new(ErrorKind::OutcomeUnknown, message)
    }

    pub(crate) fn known_reason(&self) -> Option<Reason> {
        self.reason().and_then(Reason::from_name)
    }
}

fn kind_of(reason: Reason) -> ErrorKind {
    use Reason::*;
    match reason {
        InvalidArgument | MissingField | InvalidTtl | TimeOverflow | CrossSlot => {
            ErrorKind::InvalidArgument
        }
        KeyTooLarge | ValueTooLarge | RequestTooLarge | ReplyTooLarge => ErrorKind::TooLarge,
        WrongType => ErrorKind::WrongType,
        NotAnInteger => ErrorKind::NotAnInteger,
        CounterOverflow => ErrorKind::CounterOverflow,
        OutOfMemory => ErrorKind::OutOfMemory,
        PositionLost => ErrorKind::PositionLost,
        Overloaded | Loading | ShuttingDown | DiskFailing | Moved | NoPrimary => {
            ErrorKind::Unavailable
        }
        ReadOnly => ErrorKind::ReadOnly,
        OutcomeUnknown => ErrorKind::OutcomeUnknown,
        Unauthenticated => ErrorKind::Unauthenticated,
        PermissionDenied => ErrorKind::PermissionDenied,
        _ => ErrorKind::Other,
    }
}
