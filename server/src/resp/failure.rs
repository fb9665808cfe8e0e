//! Why a command failed, in the words that Redis clients expect.

use std::borrow::Cow;

use wane_engine::Error;
use wane_proto::Reason;

/// How much of a client's own text an error repeats, in bytes.
pub const QUOTED_BYTES: usize = 128;

/// What a handler returns. After a failure, whatever it wrote is replaced by the error.
pub type Outcome = Result<(), Failure>;

/// An error reply.
#[derive(Clone, Debug)]
pub enum Failure {
    /// The whole text, starting with its code.
    Text(Cow<'static, str>),
    /// The wrong number of arguments. The text names the command.
    Arity,
    /// A time that is out of range. The text names the command.
    ExpireTime,
}

impl Failure {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_AN_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const READ_ONLY: Self =
        Self::fixed("READONLY You can't write against a read only replica.");

    pub const fn fixed(text: &'static str) -> Self {
        Self::Text(Cow::Borrowed(text))
    }

    pub fn new(text: String) -> Self {
        Self::Text(Cow::Owned(text))
    }

    /// The text's first word, which never comes from a client.
    pub fn code(&self) -> &str {
        match self {
            Self::Text(text) => text.split(' ').next().unwrap_or_default(),
            Self::Arity | Self::ExpireTime => "ERR",
        }
    }

    /// The text of the reply to `command`.
    pub fn text(&self, command: &str) -> Cow<'_, str> {
        match self {
            Self::Text(text) => Cow::Borrowed(text),
            Self::Arity => format!("ERR wrong number of arguments for '{command}' command").into(),
            Self::ExpireTime => format!("ERR invalid expire time in '{command}' command").into(),
        }
    }
}

impl From<Error> for Failure {
    #[cold]
    fn from(error: Error) -> Self {
        match error {
            Error::InvalidTtl | Error::TimeOverflow => Self::ExpireTime,
            Error::WrongType => Self::WRONG_TYPE,
            Error::NotAnInteger => Self::NOT_AN_INTEGER,
            Error::CounterOverflow => Self::fixed("ERR increment or decrement would overflow"),
            Error::OutOfMemory => {
                Self::fixed("OOM command not allowed when used memory > 'maxmemory'.")
            }
            Error::NeverFits { .. } => Self::new(format!("OOM {error}")),
            Error::ReadOnly => Self::READ_ONLY,
            _ => Self::new(format!("ERR {error}")),
        }
    }
}

impl From<wane_proto::v1::Failure> for Failure {
    #[cold]
    fn from(failure: wane_proto::v1::Failure) -> Self {
        let code = match Reason::from_name(&failure.reason) {
            Some(Reason::ReadOnly) => return Self::READ_ONLY,
            Some(Reason::Unauthenticated) => "NOAUTH",
            Some(Reason::PermissionDenied) => "NOPERM",
            Some(Reason::Moved | Reason::NoPrimary) => "TRYAGAIN",
            Some(Reason::DiskFailing) => "MISCONF",
            _ => &failure.reason,
        };
        Self::new(format!("{code} {}", failure.message))
    }
}

/// The start of an argument, to repeat in an error.
pub fn quoted(argument: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&argument[..argument.len().min(QUOTED_BYTES)])
}
