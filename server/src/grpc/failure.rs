//! The failures that several methods share.

use prost::Message;
use wane_engine::Error;
use wane_proto::{Reason, v1::Failure};

use super::wire::Malformed;

#[cold]
pub fn from_engine(error: Error) -> Failure {
    let reason = match error {
        Error::KeyTooLarge { .. } => Reason::KeyTooLarge,
        Error::ValueTooLarge { .. } => Reason::ValueTooLarge,
        Error::InvalidTtl => Reason::InvalidTtl,
        Error::TimeOverflow => Reason::TimeOverflow,
        Error::WrongType => Reason::WrongType,
        Error::NotAnInteger => Reason::NotAnInteger,
        Error::CounterOverflow => Reason::CounterOverflow,
        Error::OutOfMemory | Error::NeverFits { .. } => Reason::OutOfMemory,
        Error::ReadOnly => Reason::ReadOnly,
    };
    reason.failure(error.to_string())
}

#[cold]
pub fn missing(field: &str) -> Failure {
    Reason::MissingField.failure(format!("`{field}` is required"))
}

#[cold]
pub fn shutting_down() -> Failure {
    Reason::ShuttingDown.failure("the server is shutting down; connect again")
}

impl From<Malformed> for Failure {
    #[cold]
    fn from(_: Malformed) -> Self {
        Reason::InvalidArgument
            .failure("the request is not a protobuf message of this method's type")
    }
}

/// Decodes a message whose lists, if it has any, are known to be short.
pub fn decode<M: Message + Default>(bytes: impl bytes::Buf) -> Result<M, Failure> {
    Ok(M::decode(bytes).map_err(|_| Malformed)?)
}
