//! Wakes the cycle when a write sets a deadline earlier than any that it is waiting for.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::bell::Bell;
use crate::deadline::Due;

/// The cycle sets the alarm and then reads the stripes' bounds; a writer lowers a bound and then
/// reads the alarm. So one of them sees the other.
#[derive(Default)]
pub(crate) struct Alarm {
    rings_before: AtomicU64,
    pub bell: Bell,
}

impl Alarm {
    pub fn set(&self, rings_before: Due) {
        self.rings_before.store(rings_before.0, SeqCst);
    }

    pub fn silence(&self) {
        self.set(Due(0));
    }

    pub fn note(&self, due: Due) {
        if due.0 < self.rings_before.load(SeqCst) {
            self.silence();
            self.bell.ring();
        }
    }
}
