//! The clocks that a measurement reads besides the monotonic one.

use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

/// The time since the Unix epoch, in which deadlines are set.
pub fn unix() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn unix_ms() -> u64 {
    unix().as_millis() as u64
}

/// The CPU time that this process has used.
pub fn own_cpu() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default()
}
