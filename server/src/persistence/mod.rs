//! Warm restarts: snapshots and an append log of the feed, in `--data-dir`.
//!
//! `frame` is the format, `directory` the files, and `reader` and `recovery` read them back.
//! `writer` and `log` append, `snapshot` compacts, and `background` drives both.

mod alarm;
mod background;
mod copy;
mod directory;
mod error;
mod frame;
#[cfg(test)]
mod fuzz;
mod log;
mod reader;
mod recovery;
mod repair;
mod snapshot;
#[cfg(test)]
mod tests;
mod writer;

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use anyhow::Context;
use wane_engine::Keyspace;
use wane_engine::feed::{History, Interest, Offsets, Subscription};
use wane_proto::Reason;
use wane_proto::units::parse_size;
use wane_proto::v1::{self, Failure, PersistenceStats, SnapshotResponse};

pub use self::copy::{FullCopy, Piece};
use self::directory::Directory;
pub use self::error::Error;
pub use self::frame::FORMAT;
use self::log::{Health, Log};
pub use self::repair::Repair;
pub use self::snapshot::SnapshotFile;
use self::snapshot::Snapshots;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Persistence")]
pub struct Args {
    /// Keeps the keys in this directory, and loads them from it at the start
    #[arg(long, env = "WANE_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,

    /// When the log is synced to the disk
    #[arg(long, env = "WANE_FSYNC", value_name = "WHEN")]
    #[arg(default_value = "everysec", ignore_case = true)]
    fsync: Fsync,

    /// The log is compacted once it is larger than both this and the last snapshot
    #[arg(long, env = "WANE_COMPACT_AFTER", value_name = "SIZE")]
    #[arg(default_value = "64MiB", value_parser = parse_size)]
    compact_after: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Fsync {
    /// Before a write is acknowledged
    Always,
    /// Once a second
    Everysec,
    /// When the operating system chooses
    Never,
}

/// What a start found in the directory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Loaded {
    Nothing,
    Everything,
    /// The keys that fit `--max-memory`. The files hold more.
    Part,
}

/// Methods that are not `async` may wait for the disk.
pub struct Persistence {
    keyspace: Arc<Keyspace>,
    directory: Arc<Directory>,
    log: Arc<Log>,
    snapshots: Arc<Snapshots>,
    fsync: Fsync,
    /// Calls for a snapshot queue here, and not on a thread each.
    demand: Arc<tokio::sync::Mutex<()>>,
    _subscription: Subscription,
}

impl Persistence {
    /// Locks the directory, if there is one. The log is suspended until it is told to go on.
    pub fn open(args: &Args, keyspace: &Arc<Keyspace>) -> anyhow::Result<Option<Self>> {
        let Some(path) = &args.data_dir else {
            return Ok(None);
        };
        let directory = Arc::new(Directory::lock(path)?);
        let (fsync, compact_bytes) = (args.fsync, args.compact_after as u64);
        let log = Arc::new(Log::suspended(keyspace.clone(), directory.clone(), fsync));
        let snapshots = Snapshots::new(keyspace.clone(), directory.clone(), log.clone());
        let snapshots = Arc::new(snapshots);
        spawn("log", {
            let log = log.clone();
            move || background::tend_log(&log, fsync)
        })?;
        spawn("snapshot", {
            let (snapshots, log) = (snapshots.clone(), log.clone());
            move || background::tend_snapshots(&snapshots, &log, compact_bytes)
        })?;
        Ok(Some(Self {
            _subscription: keyspace.feed().subscribe(Interest::NewValues),
            keyspace: keyspace.clone(),
            directory,
            log,
            snapshots,
            fsync,
            demand: Arc::default(),
        }))
    }

    /// Loads the directory into the keyspace, whose role must be `Loading`.
    pub fn load(&self) -> Result<Loaded, Error> {
        let began = Instant::now();
        let recovered = recovery::load(&self.directory, &self.keyspace, &self.snapshots.alarm)?;
        recovered.tidy(&self.directory)?;
        self.log.place_after(recovered.end);
        *self.snapshots.summary.lock() = recovered.snapshot;
        if recovered.end.number == 0 {
            return Ok(Loaded::Nothing);
        }
        let total = self.keyspace.stats().total();
        let directory = self.directory.path().display();
        tracing::info!(keys = total.keys, took = ?began.elapsed(), "loaded {directory}");
        if total.evicted == 0 {
            return Ok(Loaded::Everything);
        }
        let evicted = total.evicted;
        tracing::warn!("{directory} holds more than --max-memory; evicted {evicted} keys");
        Ok(Loaded::Part)
    }

    /// Goes on logging after the files that were loaded.
    pub fn continue_log(&self) {
        self.log.continue_from(self.keyspace.feed().head());
    }

    /// Replaces the files by a snapshot of the keys in memory, and goes on logging after it.
    pub fn restart_log(&self) {
        if let Err(error) = self.snapshots.replace_files() {
            self.log.abandon(&error);
        }
    }

    /// Stops logging, before the keys are replaced. A start would still find the old ones.
    pub fn suspend_log(&self) {
        self.log.suspend();
    }

    /// Runs `change`, which gives the feed another history, and records that history.
    pub fn change_history(&self, change: impl FnOnce()) {
        self.log.change_history(change);
    }

    /// A file for the pieces of a full sync, as they arrive.
    pub fn receive_copy(&self) -> Result<SnapshotFile, Error> {
        SnapshotFile::create(&self.directory)
    }

    /// Goes on logging after the full sync that was just installed. If its file could not be
    /// written, a snapshot takes its place when the disk works.
    pub fn adopt_copy(&self, file: Result<SnapshotFile, Error>) {
        let (generation, at) = (self.log.generation(), self.keyspace.feed().head());
        if let Err(error) = file.and_then(|file| self.snapshots.adopt(generation, file, at)) {
            self.log.abandon(&error);
        }
    }

    /// Whether this server was promoted while it followed `primary`. Any other promotion is
    /// forgotten.
    pub fn was_promoted_from(&self, primary: Option<&str>) -> Result<bool, Error> {
        if primary.is_none() || self.directory.promoted_from()?.as_deref() != primary {
            self.directory.set_promoted_from(None)?;
            return Ok(false);
        }
        tracing::warn!(
            "ignoring --replica-of, because this server was promoted; remove {} to follow again",
            self.directory.promotion_path().display()
        );
        Ok(true)
    }

    /// Makes a promotion outlast a restart with `--replica-of primary`.
    pub fn record_promotion(&self, primary: &str) -> Result<(), Failure> {
        let recorded = self.directory.set_promoted_from(Some(primary));
        recorded.map_err(disk_failing)
    }

    /// Waits until the log has room for more writes.
    pub async fn writable(&self) -> Result<(), Failure> {
        self.log.make_room().await.map_err(disk_failing)
    }

    /// Waits until the writes up to `offsets` are as safe as `--fsync` promises.
    pub async fn settle(&self, offsets: &Offsets) -> Result<(), Failure> {
        self.log.settle(offsets).await.map_err(|error| {
            Reason::OutcomeUnknown.failure(format!(
                "the write was applied, but may not survive a restart: {error}"
            ))
        })
    }

    /// Takes a snapshot that begins after this call did.
    pub async fn snapshot(&self) -> Result<SnapshotResponse, Failure> {
        let turn = self.demand.clone().lock_owned().await;
        let (snapshots, began) = (self.snapshots.clone(), Instant::now());
        let taken = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            snapshots.take()
        });
        match taken.await.unwrap_or(Err(Error::Interrupted)) {
            Ok(size_bytes) => Ok(SnapshotResponse {
                size_bytes,
                duration_ms: began.elapsed().as_millis() as i64,
            }),
            Err(error @ Error::Interrupted) => {
                Err(Reason::Loading.failure(format!("no snapshot was taken: {error}")))
            }
            Err(error) => Err(disk_failing(error)),
        }
    }

    pub fn stats(&self) -> PersistenceStats {
        let newest = self.snapshots.summary.lock().clone();
        let health = self.log.health();
        let fsync = match self.fsync {
            Fsync::Always => v1::Fsync::Always,
            Fsync::Everysec => v1::Fsync::Everysec,
            Fsync::Never => v1::Fsync::Never,
        };
        PersistenceStats {
            fsync: fsync.into(),
            loading: self.keyspace.role() == wane_engine::Role::Loading,
            disk_error: match health {
                Health::Failing(cause) => cause,
                Health::Working | Health::Suspended => String::new(),
            },
            log_bytes: self.log.end().bytes.saturating_sub(newest.log_bytes),
            snapshot_bytes: newest.bytes,
            snapshot_at_ms: newest.finished_at_ms,
            snapshot_running: self.snapshots.is_running(),
            snapshots: newest.taken,
            snapshot_error: newest.error.unwrap_or_default(),
        }
    }

    /// Makes a load or a snapshot give up, now or later.
    pub fn interrupt(&self) {
        self.snapshots.alarm.stop();
    }

    /// Syncs the log and stops. Nothing may change the keyspace any more.
    pub fn close(&self) {
        self.snapshots.stop();
        self.log.alarm.stop();
        self.log.mend();
        if let Err(error @ Error::Failing(_)) = self.log.sync() {
            tracing::error!("the last changes are not on the disk: {error}");
        }
    }
}

/// A history that continues no other, for keys that no position describes.
pub fn new_history() -> History {
    History {
        id: rand::random(),
        forks: Vec::new(),
    }
}

fn disk_failing(error: Error) -> Failure {
    Reason::DiskFailing.failure(format!(
        "{error}; free space on the server's disk or repair it, then try again"
    ))
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> anyhow::Result<()> {
    let spawned = thread::Builder::new().name(name.to_owned()).spawn(work);
    spawned.with_context(|| format!("cannot start the {name} thread"))?;
    Ok(())
}
