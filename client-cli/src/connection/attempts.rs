//! Decides whether a failed attempt may be repeated, and keeps a call within its timeout.
//!
//! A write is repeated only where the server is known not to have applied it.

use std::{error::Error as StdError, iter, time::Duration};

use tokio::time::{Instant, timeout, timeout_at};
use tonic::{Code, ConnectError, Status};
use wane_proto::{Reason, v1::Failure};

use crate::{Error, ErrorKind, Result};

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// Stands for any longer timeout, which might overflow the clock.
const FOREVER: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Whether a call may safely run twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    Read,
    Write,
}

/// How one attempt failed.
#[derive(Clone, Debug)]
pub(crate) enum Fault {
    /// Another attempt would fare no better.
    Final(Error),
    /// It was not applied, and may work later.
    NotApplied(Error),
    /// It was sent, and no answer came.
    Unanswered(Error),
}

impl Fault {
    pub(crate) fn of_failure(failure: Failure) -> Self {
        let error = Error::refusal(failure);
        match error.known_reason() {
            Some(
                Reason::Loading
                | Reason::ShuttingDown
                | Reason::Overloaded
                | Reason::Moved
                | Reason::NoPrimary,
            ) => Self::NotApplied(error),
            _ => Self::Final(error),
        }
    }

    pub(crate) fn of_status(address: &str, status: &Status) -> Self {
        let failure = Failure::from(status);
        if !failure.reason.is_empty() {
            return Self::of_failure(failure);
        }
        let cause = match status.source() {
            Some(source) => root_cause(source),
            None if status.message().is_empty() => status.code().to_string(),
            None => status.message().to_owned(),
        };
        if causes(status).any(never_left) {
            let message = format!("cannot connect to {address}: {cause}");
            return Self::NotApplied(Error::new(ErrorKind::Unavailable, message));
        }
        // Without a source, the status was sent by the other end: its gRPC stack, or a proxy.
        let kind = match (status.source(), status.code()) {
            (None, Code::OutOfRange) => ErrorKind::TooLarge,
            (None, Code::Unauthenticated) => ErrorKind::Unauthenticated,
            (None, Code::PermissionDenied) => ErrorKind::PermissionDenied,
            (None, Code::Unimplemented) => ErrorKind::Other,
            _ => return Self::connection_lost(address, &cause),
        };
        Self::Final(Error::new(kind, format!("{address} refused: {cause}")))
    }

    pub(crate) fn connection_lost(address: &str, cause: &str) -> Self {
        let message = format!("lost the connection to {address}: {cause}");
        Self::Unanswered(Error::new(ErrorKind::Unavailable, message))
    }

    pub(crate) fn into_error(self) -> Error {
        let (Self::Final(error) | Self::NotApplied(error) | Self::Unanswered(error)) = self;
        error
    }
}

/// Whether an error proves that no handler saw the request.
fn never_left(error: &(dyn StdError + 'static)) -> bool {
    let turned_away = |error: &h2::Error| {
        // A stream fails with the peer's graceful GOAWAY only if it is past the last one served.
        let past_last = error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR);
        error.is_remote() && (past_last || error.reason() == Some(h2::Reason::REFUSED_STREAM))
    };
    error.is::<ConnectError>()
        || error.downcast_ref().is_some_and(hyper::Error::is_canceled)
        || error.downcast_ref().is_some_and(turned_away)
}

fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    iter::successors(Some(error), |&error| error.source())
}

/// The innermost error, since the outer ones say no more than "transport error".
pub(crate) fn root_cause(error: &(dyn StdError + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

/// The attempts of one call.
pub(crate) struct Attempts {
    effect: Effect,
    timeout: Duration,
    deadline: Instant,
    pause: Duration,
    /// The last answer, which says more than a timeout that follows it.
    refusal: Option<Error>,
}

impl Attempts {
    pub(crate) fn new(effect: Effect, timeout: Duration) -> Self {
        Self {
            effect,
            timeout,
            deadline: Instant::now() + timeout.min(FOREVER),
            pause: FIRST_PAUSE,
            refusal: None,
        }
    }

    /// Runs a step that comes before anything is sent.
    pub(crate) async fn prepare<T>(
        &self,
        address: &str,
        step: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let result = timeout_at(self.deadline, step).await;
        result.unwrap_or_else(|_| Err(Fault::Final(self.timed_out(address))))
    }

    /// Runs a step that sends the request.
    pub(crate) async fn send<T>(
        &self,
        address: &str,
        step: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let result = timeout_at(self.deadline, step).await;
        result.unwrap_or_else(|_| Err(Fault::Unanswered(self.timed_out(address))))
    }

    /// Pauses before the next attempt, unless `news` comes, or gives the error that ends the call.
    pub(crate) async fn recover(&mut self, fault: Fault, news: impl Future) -> Result<()> {
        let error = match fault {
            Fault::Final(error) => return Err(error),
            Fault::Unanswered(error) if self.effect == Effect::Write => {
                let message = format!("{error}; the write may or may not have been applied");
                return Err(Error::new(ErrorKind::OutcomeUnknown, message));
            }
            Fault::NotApplied(error) | Fault::Unanswered(error) => error,
        };
        // An attempt with no time left for its answer would turn "not applied" into "unknown".
        if Instant::now() + 2 * self.pause >= self.deadline {
            return Err(error);
        }
        self.refusal = error.reason().is_some().then_some(error);
        let _ = timeout(self.pause, news).await;
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        Ok(())
    }

    fn timed_out(&self, address: &str) -> Error {
        let message = format!("{address} did not answer within {:?}", self.timeout);
        let silence = || Error::new(ErrorKind::Timeout, message);
        let refusal = self.refusal.clone().filter(|_| self.effect == Effect::Read);
        refusal.unwrap_or_else(silence)
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;

    #[tokio::test]
    async fn a_read_that_times_out_after_a_refusal_gives_the_refusal() {
        let mut attempts = Attempts::new(Effect::Read, FOREVER);
        let refusal = Fault::of_failure(Reason::NoPrimary.failure("no primary"));
        attempts.recover(refusal, ready(())).await.unwrap();
        attempts.deadline = Instant::now();
        let fault = attempts.send::<()>("a:1", pending()).await.unwrap_err();
        assert_eq!(fault.into_error().reason(), Some("NO_PRIMARY"));
    }
}
