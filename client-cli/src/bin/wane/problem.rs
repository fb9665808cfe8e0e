//! The ways in which a command ends without being done, and their exit statuses.

use std::process::ExitCode;

use serde_json::json;
use wane::ErrorKind;

use crate::output;

pub type Result<T, E = Problem> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Problem {
    /// A key is missing or a condition is not met. The command's output has said so.
    Unmet,
    /// The command line, or a file that it names, is wrong.
    Usage(String),
    /// Something other than a call to the server failed.
    Failed(String),
    /// A call failed. The message is the error's, with what the command line can add.
    Call(wane::Error, String),
    /// Whoever read the output has seen enough.
    ClosedPipe,
}

impl Problem {
    pub fn usage(message: impl Into<String>) -> Self {
        Self::Usage(message.into())
    }

    /// Rewrites the message, to say where it happened or what to do.
    pub fn reworded(self, reword: impl FnOnce(String) -> String) -> Self {
        match self {
            Self::Usage(message) => Self::Usage(reword(message)),
            Self::Failed(message) => Self::Failed(reword(message)),
            Self::Call(error, message) => Self::Call(error, reword(message)),
            Self::Unmet | Self::ClosedPipe => self,
        }
    }

    /// Tells the user, on standard error.
    pub fn report(&self, json: bool) -> ExitCode {
        let (status, message, reason) = match self {
            Self::ClosedPipe => return ExitCode::SUCCESS,
            Self::Unmet => return ExitCode::from(1),
            Self::Usage(message) => (2, message, None),
            Self::Failed(message) => (3, message, None),
            Self::Call(error, message) => match error.kind() {
                ErrorKind::InvalidArgument => (2, message, error.reason()),
                ErrorKind::OutcomeUnknown => {
                    (3, message, Some(wane_proto::Reason::OutcomeUnknown.name()))
                }
                _ => (3, message, error.reason()),
            },
        };
        if json {
            output::json_note(&json!({ "error": message, "reason": reason }));
        } else {
            output::note(message);
        }
        ExitCode::from(status)
    }
}

impl From<wane::Error> for Problem {
    fn from(error: wane::Error) -> Self {
        let message = match error.kind() {
            ErrorKind::Unauthenticated => format!("{error} (see --token, or WANE_TOKEN)"),
            _ => error.to_string(),
        };
        Self::Call(error, message)
    }
}

/// Ends a command by whether its key was found or its condition met.
pub fn unmet_unless(met: bool) -> Result<()> {
    if met { Ok(()) } else { Err(Problem::Unmet) }
}
