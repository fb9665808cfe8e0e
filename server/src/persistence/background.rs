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
/// A snapshot that failed waits at least this long, and this many times as long as it ran: on
/// a disk that is nearly full, each attempt takes the room that the log needs.
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const RETRY_FACTOR: u32 = 10;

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
    let mut pause = CHECK_PERIOD;
    while snapshots.alarm.sleep(pause) {
        pause = CHECK_PERIOD;
        let is_due = log.check().is_ok() && snapshots.is_due(compact_bytes);
        if snapshots.is_running() || !(is_due || log.is_abandoned()) {
            continue;
        }
        let began = Instant::now();
        match snapshots.take() {
            Ok(bytes) => tracing::info!(bytes, took = ?began.elapsed(), "compacted the log"),
            Err(Error::Interrupted) => {}
            Err(error) => {
                pause = RETRY_PAUSE.max(began.elapsed() * RETRY_FACTOR);
                tracing::warn!("a snapshot failed: {error}; trying again in {pause:.0?}");
            }
        }
    }
}
