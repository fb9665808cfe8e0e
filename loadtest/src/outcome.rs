//! How a command ends: its exit status, and the signals that cut it short.

use std::io;

use tokio::{
    select,
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;

use crate::audit::Faults;

/// The exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done = 0,
    CheckFailed = 1,
    WrongUsage = 2,
    ServerFailed = 3,
    Interrupted = 130,
}

impl Outcome {
    /// How a measurement that reached its report went.
    pub fn of(faults: &Faults, interrupted: bool) -> Self {
        if faults.any_bad_read() {
            Self::CheckFailed
        } else if interrupted {
            Self::Interrupted
        } else if faults.any_unanswered() {
            Self::ServerFailed
        } else {
            Self::Done
        }
    }
}

/// Why a command has no results.
#[derive(Debug)]
pub enum Failure {
    /// A flag or a file is at fault.
    Usage(anyhow::Error),
    Server(anyhow::Error),
}

/// A token that Ctrl-C or SIGTERM cancels, in place of ending the process.
pub fn interruption() -> io::Result<CancellationToken> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let token = CancellationToken::new();
    let guard = token.clone().drop_guard();
    tokio::spawn(async move {
        select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        drop(guard);
    });
    Ok(token)
}
