//! Converts between the standard library's times and the API's milliseconds.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Rounds up, so that a short TTL stays positive. The server refuses one that saturates.
pub(crate) fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_nanos().div_ceil(1_000_000)).unwrap_or(i64::MAX)
}

/// Any time before the epoch is as much in the past as the epoch is.
pub(crate) fn unix_millis(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, millis)
}

pub(crate) fn duration(millis: i64) -> Duration {
    Duration::from_millis(millis.try_into().unwrap_or(0))
}

/// Where the platform's clock ends sooner than the API's, gives a time near its end.
pub(crate) fn system_time(unix_millis: i64) -> SystemTime {
    let time = UNIX_EPOCH.checked_add(duration(unix_millis));
    time.unwrap_or_else(|| system_time(unix_millis / 2))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_positive_duration_never_becomes_zero_or_wraps() {
        assert_eq!(millis(Duration::from_nanos(1)), 1);
        assert_eq!(millis(Duration::from_millis(7)), 7);
        assert_eq!(millis(Duration::MAX), i64::MAX);
    }
}
