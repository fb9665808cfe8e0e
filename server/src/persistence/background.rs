//! The two threads of persistence. One writes and syncs the log, the other takes snapshots.
//!
//! The log reports its own faults, so these loops only try again.

use std::time::{Duration, Instant};

use super::Fsync;
use super::error::Error;
use super::log::Log;
use super::snapshot::Snapshots;

/// How soon a change that no request waits for, such as an expiry, is written.
const WRITE_PERIOD: Duration = Duration::from_millis(20);
const SYNC_PERIOD: Duration = Duration::from_secs(1);
/// How often a failing log, and the need for a snapshot, are looked at.
const CHECK_PERIOD: Duration = Duration::from_millis(250);
/// After a snapshot fails, the next waits this many times as long as it ran, and at least the
/// pause for its kind: on a disk that is nearly full, each attempt takes room that the log needs.
const RETRY_FACTOR: u32 = 10;
const RESTART_PAUSE: Duration = Duration::from_secs(1);
const COMPACTION_PAUSE: Duration = Duration::from_secs(30);

pub(super) fn tend_log(log: &Log, fsync: Fsync) {
    let (mut synced, mut checked) = (Instant::now(), Instant::now());
    while log.alarm.sleep(WRITE_PERIOD) {
        let sync_is_due = match fsync {
            Fsync::Always => true,
            Fsync::Everysec => synced.elapsed() >= SYNC_PERIOD,
            Fsync::Never => false,
        };
        let outcome = if sync_is_due {
            synced = Instant::now();
            log.sync()
        } else {
            log.catch_up()
        };
        if outcome.is_err() && checked.elapsed() >= CHECK_PERIOD {
            log.mend();
            checked = Instant::now();
        }
    }
}

pub(super) fn tend_snapshots(snapshots: &Snapshots, log: &Log, compact_bytes: u64) {
    // When the last attempt failed, and how long it had run.
    let mut failure: Option<(Instant, Duration)> = None;
    while snapshots.alarm.sleep(CHECK_PERIOD) {
        let pause = if log.is_abandoned() {
            RESTART_PAUSE
        } else if log.check().is_ok() && snapshots.is_due(compact_bytes) {
            COMPACTION_PAUSE
        } else {
            continue;
        };
        let is_early =
            failure.is_some_and(|(at, ran)| at.elapsed() < pause.max(ran * RETRY_FACTOR));
        if is_early || snapshots.is_running() {
            continue;
        }
        let began = Instant::now();
        failure = None;
        match snapshots.take() {
            Ok(bytes) => tracing::info!(bytes, took = ?began.elapsed(), "compacted the log"),
            Err(Error::Interrupted) => {}
            Err(error) => {
                tracing::warn!("a snapshot failed, and will be tried again: {error}");
                failure = Some((Instant::now(), began.elapsed()));
            }
        }
    }
}
