//! The one allowance of time that all workers draw on.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use crate::clock::{SteadyClock, nanos};

/// How long a worker goes on before it lets other threads have the processor.
const STRETCH: Duration = Duration::from_millis(1);

/// Nanoseconds left in this period.
#[derive(Default)]
pub(super) struct Budget(AtomicI64);

impl Budget {
    /// Starts a period. An overdraft is carried over, up to half of it; unused time is not.
    pub fn refill(&self, per_period: Duration) {
        let full = nanos(per_period).cast_signed();
        self.0
            .store(full + self.0.load(Relaxed).clamp(-full / 2, 0), Relaxed);
    }

    pub fn is_spent(&self) -> bool {
        self.0.load(Relaxed) <= 0
    }

    fn spend(&self, time: Duration) {
        self.0.fetch_sub(nanos(time).cast_signed(), Relaxed);
    }
}

/// One worker's draw on the budget.
pub(super) struct Turn<'a> {
    pub budget: &'a Budget,
    pub clock: &'a SteadyClock,
    /// The end of the cycle that the turn belongs to.
    pub ends_at: Duration,
    /// Up to when the budget has been charged.
    pub charged_to: Duration,
    pub spent: Duration,
    /// When the thread last paused, and how it does.
    pub paused_at: &'a mut Duration,
    pub pause: &'a mut dyn FnMut(),
}

impl Turn<'_> {
    /// Charges the time since the last call, and says whether the turn may go on.
    pub fn has_time(&mut self) -> bool {
        self.charge();
        let has_time = self.charged_to < self.ends_at && !self.budget.is_spent();
        if has_time && self.charged_to >= *self.paused_at + STRETCH {
            (self.pause)();
            self.charged_to = self.clock.monotonic();
            *self.paused_at = self.charged_to;
        }
        has_time
    }

    pub fn charge(&mut self) {
        let now = self.clock.monotonic();
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.charged_to, now));
        self.budget.spend(elapsed);
        self.spent += elapsed;
    }
}
