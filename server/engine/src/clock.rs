//! Time: the wall clock for deadlines, and the monotonic clock for budgets and leases.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_utils::CachePadded;

const NANOS_PER_MS: u64 = 1_000_000;

/// A backward step of the wall clock that is shorter than this is waited out.
const ABSORBED_STEP_MS: u64 = 1000;

/// The source of time for a keyspace.
pub trait Clock: Send + Sync {
    /// The time since the Unix epoch. It may step either way.
    fn wall(&self) -> Duration;
    /// The time since any fixed moment. It never steps.
    fn monotonic(&self) -> Duration;
}

/// The operating system's clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn wall(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn monotonic(&self) -> Duration {
        static START: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(Instant::now);
        START.elapsed()
    }
}

/// A clock that moves only when told to, for tests.
#[derive(Debug, Default)]
pub struct ManualClock {
    wall: AtomicU64,
    monotonic: AtomicU64,
    cost_of_reading: AtomicU64,
}

impl ManualClock {
    /// A clock whose wall time is `unix_ms`.
    pub fn at(unix_ms: u64) -> Self {
        let clock = Self::default();
        clock.set_wall(unix_ms);
        clock
    }

    /// Lets time pass.
    pub fn advance(&self, by: Duration) {
        self.wall.fetch_add(nanos(by), Relaxed);
        self.monotonic.fetch_add(nanos(by), Relaxed);
    }

    /// Steps the wall clock alone.
    pub fn set_wall(&self, unix_ms: u64) {
        self.wall.store(unix_ms * NANOS_PER_MS, Relaxed);
    }

    /// Moves the monotonic clock by `cost` each time it is read, so that work takes time.
    pub fn charge_readings(&self, cost: Duration) {
        self.cost_of_reading.store(nanos(cost), Relaxed);
    }
}

impl Clock for ManualClock {
    fn wall(&self) -> Duration {
        Duration::from_nanos(self.wall.load(Relaxed))
    }

    fn monotonic(&self) -> Duration {
        let cost = self.cost_of_reading.load(Relaxed);
        Duration::from_nanos(self.monotonic.fetch_add(cost, Relaxed) + cost)
    }
}

pub(crate) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// One reading of the wall clock.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Now {
    pub ms: u64,
    pub nanos: u64,
}

impl Now {
    pub fn signed_ms(self) -> i64 {
        self.ms.cast_signed()
    }
}

/// A [`Clock`] whose wall time does not go back for a small step, so the dead stay dead.
pub(crate) struct SteadyClock {
    source: Arc<dyn Clock>,
    latest_ms: CachePadded<AtomicU64>,
}

impl SteadyClock {
    pub fn new(source: Arc<dyn Clock>) -> Self {
        let latest_ms = CachePadded::default();
        Self { source, latest_ms }
    }

    #[inline]
    pub fn now(&self) -> Now {
        // In this order, a thread that stalls between the two can't mistake that for a step.
        let latest = self.latest_ms.load(Relaxed);
        let nanos = nanos(self.source.wall());
        let ms = nanos / NANOS_PER_MS;
        if ms > latest {
            self.latest_ms.fetch_max(ms, Relaxed);
        } else if ms < latest {
            return self.after_backward_step(latest, Now { ms, nanos });
        }
        Now { ms, nanos }
    }

    #[cold]
    fn after_backward_step(&self, latest: u64, now: Now) -> Now {
        let step_ms = latest - now.ms;
        if step_ms < ABSORBED_STEP_MS {
            let nanos = latest * NANOS_PER_MS;
            return Now { ms: latest, nanos };
        }
        let followed = (self.latest_ms).compare_exchange(latest, now.ms, Relaxed, Relaxed);
        if followed.is_ok() {
            tracing::warn!(step_ms, "the wall clock stepped back; deadlines follow it");
        }
        now
    }

    pub fn monotonic(&self) -> Duration {
        self.source.monotonic()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_backward_step_is_absorbed_and_a_large_one_followed() {
        let source = Arc::new(ManualClock::at(10_000));
        let clock = SteadyClock::new(source.clone());
        for (wall, seen) in [
            (10_000, 10_000),
            (9_001, 10_000),
            (10_001, 10_001),
            (9_001, 9_001),
            (9_002, 9_002),
        ] {
            source.set_wall(wall);
            assert_eq!(clock.now().ms, seen);
        }
    }
}
