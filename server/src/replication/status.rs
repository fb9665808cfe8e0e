//! What a replica knows of its link, for `Stats` and for the log.

use std::time::Instant;

use parking_lot::Mutex;
use wane_proto::v1::{LinkState, LinkStats};

pub(super) struct Status {
    pub(super) primary: String,
    inner: Mutex<Inner>,
}

struct Inner {
    state: LinkState,
    error: String,
    lag_records: u64,
    contact: Option<Instant>,
    /// When the replica last had all that the primary had.
    in_step: Instant,
}

impl Status {
    pub(super) fn new(primary: &str) -> Self {
        Self {
            primary: primary.to_owned(),
            inner: Mutex::new(Inner {
                state: LinkState::Down,
                error: String::new(),
                lag_records: 0,
                contact: None,
                in_step: Instant::now(),
            }),
        }
    }

    /// Notes that the primary had `head` records when it spoke, and the replica has `applied`.
    pub(super) fn heard(&self, state: LinkState, head: u64, applied: u64) {
        let (mut inner, now) = (self.inner.lock(), Instant::now());
        inner.state = state;
        inner.contact = Some(now);
        inner.lag_records = head.saturating_sub(applied);
        if state == LinkState::Up {
            inner.error.clear();
            if inner.lag_records == 0 {
                inner.in_step = now;
            }
        }
    }

    /// Notes a break, and logs it unless it is the last one again. Says whether the link was up.
    pub(super) fn broke(&self, error: String) -> bool {
        let mut inner = self.inner.lock();
        if inner.error != error {
            tracing::warn!("the link to the primary {} is down: {error}", self.primary);
            inner.error = error;
        }
        std::mem::replace(&mut inner.state, LinkState::Down) == LinkState::Up
    }

    pub(super) fn stats(&self) -> LinkStats {
        let inner = self.inner.lock();
        let since = |instant: Instant| instant.elapsed().as_millis() as i64;
        let is_in_step = inner.state == LinkState::Up && inner.lag_records == 0;
        LinkStats {
            primary: self.primary.clone(),
            state: inner.state.into(),
            error: inner.error.clone(),
            lag_records: inner.lag_records,
            lag_ms: if is_in_step { 0 } else { since(inner.in_step) },
            last_contact_ms: inner.contact.map(since),
        }
    }
}
