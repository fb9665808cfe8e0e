//! Everything that went wrong with one server, over all connections, fill and warm-up included.
//!
//! A value's stamp holds the time of sending plus the TTL. The server's deadline is later by at
//! most what that write took, so a read is late only if it passed the stamp by more than the
//! slowest write. That is judged at the end, and needs no agreement between the two clocks.

use std::{
    collections::BTreeMap,
    fmt::Display,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use serde::Serialize;

use crate::{report::Verdict, value::Value};

/// Stamps, deadlines and the time of a read are each rounded to a millisecond.
const ROUNDING_MS: u64 = 2;

/// Checks reads and collects faults.
#[derive(Debug, Default)]
pub struct Audit {
    /// How coarse the server's deadlines are by design.
    resolution_ms: u64,
    slowest_write_ms: AtomicU64,
    faults: Mutex<Faults>,
    /// Counts of reads by how far past their stamp they were, rounded down to 8 significant bits.
    overdue_ms: Mutex<BTreeMap<u64, u64>>,
}

/// An audit's result.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Faults {
    pub errors: u64,
    pub timeouts: u64,
    pub wrong_values: u64,
    pub late_values: u64,
    /// What the first error or wrong value was.
    pub first: Option<String>,
}

impl Audit {
    pub fn new(resolution: Duration) -> Self {
        Self {
            resolution_ms: resolution.as_millis() as u64,
            ..Self::default()
        }
    }

    /// Checks what a read that was sent at `sent_ms` returned.
    pub fn check(&self, key: &[u8], bytes: &[u8], sent_ms: u64) {
        let Some(value) = Value::recognise(key, bytes) else {
            let mut faults = self.faults.lock();
            faults.wrong_values += 1;
            let (key, len) = (key.escape_ascii(), bytes.len());
            faults.describe(format_args!("{key} held {len} bytes never written to it"));
            return;
        };
        if let Some(deadline) = value.deadline_ms().filter(|&deadline| deadline < sent_ms) {
            let overdue = sent_ms - deadline;
            let spare_bits = overdue.ilog2().saturating_sub(7);
            let rounded = overdue >> spare_bits << spare_bits;
            *self.overdue_ms.lock().entry(rounded).or_default() += 1;
        }
    }

    pub fn write_took(&self, time: Duration) {
        let ms = time.as_millis() as u64;
        if ms > self.slowest_write_ms.load(Relaxed) {
            self.slowest_write_ms.fetch_max(ms, Relaxed);
        }
    }

    pub fn failed(&self, operations: usize, cause: impl Display) {
        let mut faults = self.faults.lock();
        faults.errors += operations as u64;
        faults.describe(cause);
    }

    pub fn timed_out(&self, operations: usize) {
        self.faults.lock().timeouts += operations as u64;
    }

    pub fn faults(&self) -> Faults {
        let allowed = self.slowest_write_ms.load(Relaxed) + self.resolution_ms + ROUNDING_MS;
        let overdue = self.overdue_ms.lock();
        Faults {
            late_values: overdue.range(allowed + 1..).map(|(_, reads)| reads).sum(),
            ..self.faults.lock().clone()
        }
    }
}

impl Faults {
    /// Whether the server returned something that it must not.
    pub fn any_bad_read(&self) -> bool {
        self.wrong_values + self.late_values > 0
    }

    pub fn any_unanswered(&self) -> bool {
        self.errors + self.timeouts > 0
    }

    pub fn add(&mut self, other: Self) {
        self.errors += other.errors;
        self.timeouts += other.timeouts;
        self.wrong_values += other.wrong_values;
        self.late_values += other.late_values;
        self.first = self.first.take().or(other.first);
    }

    /// One sentence, unless all went well.
    pub fn summary(&self) -> Option<String> {
        let first = self.first.as_ref().map(|text| format!(" First: {text}"));
        (self.any_bad_read() || self.any_unanswered()).then(|| {
            format!(
                "{} wrong values, {} served after their deadline, {} errors, {} timeouts.{}",
                self.wrong_values,
                self.late_values,
                self.errors,
                self.timeouts,
                first.unwrap_or_default()
            )
        })
    }

    pub fn verdict(&self) -> (Verdict, String) {
        let clean = "No wrong value, none served after its deadline, no error, no timeout.";
        self.summary()
            .map_or((Verdict::Held, clean.into()), |summary| {
                (Verdict::Failed, summary)
            })
    }

    fn describe(&mut self, cause: impl Display) {
        self.first.get_or_insert_with(|| format!("{cause:.300}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_is_late_only_beyond_what_the_slowest_write_explains() {
        let mut bytes = Vec::new();
        Value::new(b"key", 50, Some(1000)).write(&mut bytes);
        let audit = Audit::default();
        for sent_ms in [999, 1002, 1010, 5000] {
            audit.check(b"key", &bytes, sent_ms);
        }
        assert_eq!(audit.faults().late_values, 2);
        audit.write_took(Duration::from_millis(8));
        assert_eq!(audit.faults().late_values, 1);
        assert_eq!(audit.faults().wrong_values, 0);
    }
}
