//! The stable reasons for which a call fails, each with its gRPC code.

use std::collections::HashMap;

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::v1::Failure;

/// The `domain` of every `google.rpc.ErrorInfo` that a server sends.
const DOMAIN: &str = "wane";

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal, $code:ident;)*) => {
        /// Why a call failed. Every reason but [`Reason::OutcomeUnknown`] means "not applied".
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Reason {
            $($(#[$doc])* $variant,)*
        }

        impl Reason {
            /// The name on the wire, such as `WRONG_TYPE`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// The gRPC code that goes with the reason.
            pub fn code(self) -> Code {
                match self {
                    $(Self::$variant => Code::$code,)*
                }
            }

            /// The reason with this name, unless a later release introduced it.
            pub fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

reasons! {
    /// A field has a value that the call does not take.
    InvalidArgument = "INVALID_ARGUMENT", InvalidArgument;
    /// A required field is unset.
    MissingField = "MISSING_FIELD", InvalidArgument;
    /// A TTL that must be positive is not.
    InvalidTtl = "INVALID_TTL", InvalidArgument;
    /// A deadline does not fit 64 bits of milliseconds.
    TimeOverflow = "TIME_OVERFLOW", InvalidArgument;
    /// A key or a field name is over 64 KiB.
    KeyTooLarge = "KEY_TOO_LARGE", InvalidArgument;
    /// A value is over `--max-value-size`.
    ValueTooLarge = "VALUE_TOO_LARGE", InvalidArgument;
    /// A request has too many operations, fields or bytes.
    RequestTooLarge = "REQUEST_TOO_LARGE", InvalidArgument;
    /// The outcome does not fit the reply. The operation works in a smaller batch.
    ReplyTooLarge = "REPLY_TOO_LARGE", ResourceExhausted;
    /// A string operation met a hash, or the other way round.
    WrongType = "WRONG_TYPE", FailedPrecondition;
    /// The value to increment is not a decimal 64-bit integer.
    NotAnInteger = "NOT_AN_INTEGER", FailedPrecondition;
    /// The increment would take the counter beyond 64 bits.
    CounterOverflow = "COUNTER_OVERFLOW", OutOfRange;
    /// The write does not fit `--max-memory`.
    OutOfMemory = "OUT_OF_MEMORY", ResourceExhausted;
    /// The server no longer holds the changes that follow a resume token, or never did.
    PositionLost = "POSITION_LOST", OutOfRange;
    /// The server is at a bound on connections, streams or buffers.
    Overloaded = "OVERLOADED", ResourceExhausted;
    /// The server is still loading its data.
    Loading = "LOADING", Unavailable;
    /// The server is shutting down.
    ShuttingDown = "SHUTTING_DOWN", Unavailable;
    /// The server is a replica, and takes no writes.
    ReadOnly = "READ_ONLY", FailedPrecondition;
    /// The server can't write to its data directory, and takes no writes until it can.
    DiskFailing = "DISK_FAILING", Unavailable;
    /// The call needs a feature that the server was started without.
    NotEnabled = "NOT_ENABLED", FailedPrecondition;
    /// The write may or may not have been applied.
    OutcomeUnknown = "OUTCOME_UNKNOWN", Unknown;
    /// The token is missing or not known.
    Unauthenticated = "UNAUTHENTICATED", Unauthenticated;
    /// The token's role does not allow the operation.
    PermissionDenied = "PERMISSION_DENIED", PermissionDenied;
    /// A direct call reached a server that does not serve the key's slot. Read the slot map again.
    Moved = "MOVED", Unavailable;
    /// No server serves the key's slot just now, as during a failover.
    NoPrimary = "NO_PRIMARY", Unavailable;
    /// In a cluster, a transaction's keys are not all in one slot.
    CrossSlot = "CROSS_SLOT", InvalidArgument;
}

impl Reason {
    /// A failure for this reason. The message names the cause and the remedy.
    pub fn failure(self, message: impl Into<String>) -> Failure {
        Failure {
            code: self.code().into(),
            message: message.into(),
            reason: self.name().to_owned(),
        }
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let details = ErrorDetails::with_error_info(failure.reason, DOMAIN, HashMap::new());
        Status::with_error_details(failure.code.into(), failure.message, details)
    }
}

/// The `reason` is empty where the status did not come from a Wane server's handler.
impl From<&Status> for Failure {
    fn from(status: &Status) -> Self {
        let info = status.get_details_error_info();
        Failure {
            code: status.code().into(),
            message: status.message().to_owned(),
            reason: info.map(|info| info.reason).unwrap_or_default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failure_survives_a_trip_through_a_status() {
        let failure = Reason::WrongType.failure("the key holds a hash");
        let status = Status::from(failure.clone());
        assert_eq!(status.code(), Code::FailedPrecondition);
        assert_eq!(Failure::from(&status), failure);
        assert_eq!(Reason::from_name(&failure.reason), Some(Reason::WrongType));
    }
}
