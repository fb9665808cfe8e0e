//! Writes snapshots, beside traffic and without a second copy in memory.
//!
//! The usual snapshot is a dump that began after its segment did. Keys change while it runs,
//! and replaying the segment puts them right, so it gets its name only once the log is synced
//! past its end. A log that has lost its place is restarted from a full copy instead.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use wane_engine::feed::{Offsets, Position};
use wane_engine::{DumpCursor, Keyspace, Version};

use super::alarm::Alarm;
use super::copy::FullCopy;
use super::directory::{Directory, Draft};
use super::error::Error;
use super::frame::{End, FileKind, Kind};
use super::log::{Generation, Log, Mark};

/// How much is dumped between pauses. A request that shares the core waits for one at most.
const SLICE_BYTES: usize = 16 << 10;
/// A pause lasts this many times as long as the slice before it, up to `LONGEST_PAUSE`.
const PAUSE_FACTOR: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_millis(1);
/// The pieces of a full copy, which does not pause: writes are waiting for it.
const COPY_BYTES: usize = 256 << 10;
/// Syncing as it goes keeps a snapshot from holding up the log's syncs at its end.
const SYNC_BYTES: u64 = 4 << 20;
/// The log is compacted at this many segments, however small they are. Each start adds one.
const MAX_SEGMENTS: u64 = 64;

/// A snapshot that is being written.
pub struct SnapshotFile {
    draft: Draft,
    synced: u64,
}

impl SnapshotFile {
    pub(super) fn create(directory: &Directory) -> Result<Self, Error> {
        let draft = directory.draft(&FileKind::Snapshot.header())?;
        Ok(Self { draft, synced: 0 })
    }

    pub fn append(&mut self, records: &[u8]) -> Result<(), Error> {
        let output = &mut self.draft.output;
        if !records.is_empty() {
            output.append_frame(Kind::Records, records)?;
        }
        if output.length - self.synced >= SYNC_BYTES {
            output.sync()?;
            self.synced = output.length;
        }
        Ok(())
    }

    pub(super) fn finish(mut self, version_floor: Version, at: Offsets) -> Result<Draft, Error> {
        let end = End {
            version_floor,
            exact_at: at,
        };
        self.draft.output.append_frame(Kind::End, &end.encode())?;
        self.draft.output.sync()?;
        Ok(self.draft)
    }
}

/// What is known of the newest snapshot, and of the last attempt.
#[derive(Clone, Default)]
pub(super) struct Summary {
    pub(super) number: u64,
    pub(super) bytes: u64,
    pub(super) finished_at_ms: i64,
    /// The log's [`Mark::bytes`] when its segment began.
    pub(super) log_bytes: u64,
    pub(super) taken: u64,
    pub(super) error: Option<String>,
}

pub(super) struct Snapshots {
    keyspace: Arc<Keyspace>,
    directory: Arc<Directory>,
    log: Arc<Log>,
    running: Mutex<()>,
    pub(super) summary: Mutex<Summary>,
    /// Wakes the snapshots' thread. Once it is stopped, a running snapshot gives up.
    pub(super) alarm: Alarm,
}

impl Snapshots {
    pub(super) fn new(keyspace: Arc<Keyspace>, directory: Arc<Directory>, log: Arc<Log>) -> Self {
        Self {
            keyspace,
            directory,
            log,
            running: Mutex::new(()),
            summary: Mutex::default(),
            alarm: Alarm::default(),
        }
    }

    pub(super) fn is_running(&self) -> bool {
        self.running.is_locked()
    }

    /// Whether the log has outgrown both `floor_bytes` and the snapshot that it follows.
    pub(super) fn is_due(&self, floor_bytes: u64) -> bool {
        let Mark { number, bytes } = self.log.end();
        let newest = self.summary.lock();
        bytes.saturating_sub(newest.log_bytes) > floor_bytes.max(newest.bytes)
            || number.saturating_sub(newest.number) >= MAX_SEGMENTS
    }

    /// Takes a snapshot, after any that is running, and returns its size.
    pub(super) fn take(&self) -> Result<u64, Error> {
        let _running = self.running.lock();
        let generation = self.log.generation();
        let taken = if self.log.is_abandoned() {
            self.restart_log(generation)
        } else {
            self.compact_log(generation)
        };
        match &taken {
            Ok(_) | Err(Error::Interrupted) => {}
            Err(error) => self.summary.lock().error = Some(error.to_string()),
        }
        taken
    }

    /// Starts a suspended log anew from the keys in memory.
    pub(super) fn replace_files(&self) -> Result<u64, Error> {
        let _running = self.running.lock();
        self.restart_log(self.log.generation())
    }

    /// Waits until a running snapshot has given up and removed its draft.
    pub(super) fn stop(&self) {
        self.alarm.stop();
        drop(self.running.lock());
    }

    fn compact_log(&self, generation: Generation) -> Result<u64, Error> {
        let mark = self.log.rotate()?;
        let mut file = SnapshotFile::create(&self.directory)?;
        let (mut cursor, mut records) = (DumpCursor::default(), Vec::new());
        let mut more = true;
        while more {
            self.check(generation)?;
            let began = Instant::now();
            records.clear();
            more = self.keyspace.dump(&mut cursor, &mut records, SLICE_BYTES);
            file.append(&records)?;
            thread::sleep((began.elapsed() * PAUSE_FACTOR).min(LONGEST_PAUSE));
        }
        let head = self.keyspace.feed().head();
        let draft = file.finish(self.keyspace.version_floor(), head.offsets)?;
        self.log.sync()?;
        let path = self.directory.path_of(FileKind::Snapshot, mark.number);
        let publish = || self.directory.publish(draft, path);
        let bytes = self.log.within(generation, publish)?.length;
        Ok(self.replace_older(mark, bytes))
    }

    fn restart_log(&self, generation: Generation) -> Result<u64, Error> {
        let mut file = SnapshotFile::create(&self.directory)?;
        let mut copy = FullCopy::begin(self.keyspace.feed().head());
        let mut records = Vec::new();
        loop {
            self.check(generation)?;
            records.clear();
            match copy.next(&self.keyspace, &mut records, COPY_BYTES) {
                Ok(Some(_)) => file.append(&records)?,
                Ok(None) => return self.adopt(generation, file, copy.position()),
                Err(_) => return Err(Error::Overtaken),
            }
        }
    }

    /// Restarts the log from a full copy that is exact at `at`.
    pub(super) fn adopt(
        &self,
        generation: Generation,
        file: SnapshotFile,
        at: Position,
    ) -> Result<u64, Error> {
        let draft = file.finish(self.keyspace.version_floor(), at.offsets)?;
        let bytes = draft.output.length;
        let mark = self.log.restart(generation, draft, at)?;
        Ok(self.replace_older(mark, bytes))
    }

    fn replace_older(&self, mark: Mark, bytes: u64) -> u64 {
        self.directory.remove_before(mark.number);
        let mut summary = self.summary.lock();
        if mark.number > summary.number {
            *summary = Summary {
                number: mark.number,
                bytes,
                finished_at_ms: self.keyspace.now_ms(),
                log_bytes: mark.bytes,
                taken: summary.taken + 1,
                error: None,
            };
        }
        bytes
    }

    fn check(&self, generation: Generation) -> Result<(), Error> {
        if self.alarm.is_stopped() || self.log.generation() != generation {
            return Err(Error::Interrupted);
        }
        Ok(())
    }
}
