//! The append log as its users see it: group commit, and what happens when the disk fails.
//!
//! A request that waits for its write first lets the others that are ready run, then writes
//! for all of them, so a batch costs no change of thread. Syncs are left to the log's thread.
//!
//! While the log works it holds its place in the feed, and writers wait for it. While it fails
//! it holds nothing, so memory stays bounded and keys go on expiring.
//!
//! Locks are taken in the order `syncing`, `writer`, `progress`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use wane_engine::Keyspace;
use wane_engine::feed::{Feed, Offsets, Position};

use super::Fsync;
use super::alarm::Alarm;
use super::directory::{Directory, Draft};
use super::error::Error;
use super::writer::Writer;

/// Whether the log follows the feed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Working,
    /// The server is loading, or is a replica without a copy: there is nothing to log.
    Suspended,
    Failing(String),
}

struct Progress {
    health: Health,
    written: Offsets,
    synced: Offsets,
    end: Mark,
}

/// Counts the times that the keys were replaced. A snapshot begun in an earlier one is void.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Generation(u64);

/// A place in the log.
#[derive(Clone, Copy, Default)]
pub(super) struct Mark {
    /// The number of its segment.
    pub(super) number: u64,
    /// All that was loaded or appended before it.
    pub(super) bytes: u64,
}

pub(super) struct Log {
    feed: Arc<Feed>,
    fsync: Fsync,
    /// The kernel reports a failed sync once, so two must never overlap.
    syncing: Mutex<()>,
    writer: Mutex<Writer>,
    progress: Mutex<Progress>,
    /// Whether `progress.health` is `Working`, for the request path.
    working: AtomicBool,
    generation: AtomicU64,
    /// Rings whenever `writer` is released.
    released: Notify,
    /// Wakes the log's thread.
    pub(super) alarm: Alarm,
}

impl Log {
    pub(super) fn suspended(
        keyspace: Arc<Keyspace>,
        directory: Arc<Directory>,
        fsync: Fsync,
    ) -> Self {
        Self {
            feed: keyspace.feed().clone(),
            fsync,
            syncing: Mutex::new(()),
            writer: Mutex::new(Writer::new(keyspace, directory)),
            progress: Mutex::new(Progress {
                health: Health::Suspended,
                written: Offsets::default(),
                synced: Offsets::default(),
                end: Mark::default(),
            }),
            working: AtomicBool::new(false),
            generation: AtomicU64::new(0),
            released: Notify::new(),
            alarm: Alarm::default(),
        }
    }

    pub(super) fn health(&self) -> Health {
        self.progress.lock().health.clone()
    }

    /// Fails unless the log works.
    pub(super) fn check(&self) -> Result<(), Error> {
        if self.working.load(Ordering::Acquire) {
            return Ok(());
        }
        match self.health() {
            Health::Working => Ok(()),
            Health::Suspended => Err(Error::Interrupted),
            Health::Failing(cause) => Err(Error::Failing(cause)),
        }
    }

    pub(super) fn end(&self) -> Mark {
        self.progress.lock().end
    }

    pub(super) fn generation(&self) -> Generation {
        Generation(self.generation.load(Ordering::Acquire))
    }

    /// Waits until the records up to `offsets` are as safe as `--fsync` promises.
    pub(super) async fn settle(&self, offsets: &Offsets) -> Result<(), Error> {
        if self.fsync == Fsync::Always {
            return self.await_sync(offsets).await;
        }
        let written = || self.progress.lock().written.covers(offsets);
        if !written() {
            tokio::task::yield_now().await;
        }
        self.append_until(written).await
    }

    /// Waits until the feed has room for more writes.
    pub(super) async fn make_room(&self) -> Result<(), Error> {
        self.check()?;
        self.append_until(|| !self.feed.is_congested()).await
    }

    async fn append_until(&self, done: impl Fn() -> bool) -> Result<(), Error> {
        while !done() {
            let released = self.released.notified();
            self.check()?;
            let appended = self.writer.try_lock().map(|w| self.run(w, Writer::append));
            match appended {
                Some(Ok(())) if done() => break,
                Some(Ok(())) => tokio::task::yield_now().await,
                Some(Err(error)) => return Err(error),
                None => released.await,
            }
        }
        Ok(())
    }

    async fn await_sync(&self, offsets: &Offsets) -> Result<(), Error> {
        loop {
            let released = self.released.notified();
            if self.progress.lock().synced.covers(offsets) {
                return Ok(());
            }
            self.check()?;
            self.alarm.ring();
            released.await;
        }
    }

    /// Writes all that the feed holds.
    pub(super) fn catch_up(&self) -> Result<(), Error> {
        self.run(self.writer.lock(), Writer::catch_up)
    }

    /// Writes and syncs all that the feed holds. Appends go on meanwhile.
    pub(super) fn sync(&self) -> Result<(), Error> {
        let _syncing = self.syncing.lock();
        let (segment, offsets) = self.run(self.writer.lock(), |writer| {
            writer.catch_up()?;
            let place = writer.segment.clone().zip(writer.offsets());
            place.ok_or(Error::Interrupted)
        })?;
        if self.progress.lock().synced == offsets {
            return Ok(());
        }
        if let Err(error) = segment.sync() {
            // The kernel may have dropped the pages, and a second sync would succeed.
            self.abandon(&error);
            return Err(error);
        }
        self.progress.lock().synced = offsets;
        self.released.notify_waiters();
        Ok(())
    }

    /// Tells a suspended log where the segments that were loaded end.
    pub(super) fn place_after(&self, end: Mark) {
        let mut writer = self.writer.lock();
        (writer.number, writer.bytes) = (end.number, end.bytes);
    }

    /// Makes a suspended log go on from `at`, which is where its segments end.
    pub(super) fn continue_from(&self, at: Position) {
        self.writer.lock().at = Some(at);
        self.mend();
    }

    /// Tries to go on from the log's place in the feed, if it has one.
    pub(super) fn mend(&self) {
        let _syncing = self.syncing.lock();
        let mut writer = self.writer.lock();
        if writer.at.is_some() && self.check().is_err() {
            let mended = writer.open().and_then(|()| writer.catch_up());
            self.report(&writer, mended.as_ref().err());
        }
        self.release(writer);
    }

    /// Begins a new segment.
    pub(super) fn rotate(&self) -> Result<Mark, Error> {
        // Writers wait for the last sync, so two shorten it first: the second takes what was
        // written during the first.
        self.sync()?;
        self.sync()?;
        let _syncing = self.syncing.lock();
        self.run(self.writer.lock(), |writer| {
            writer.close()?;
            writer.open()?;
            Ok(mark(writer))
        })
    }

    /// Runs `change`, which gives the feed another history, and begins a segment that says so.
    /// Nothing may be recorded meanwhile.
    pub(super) fn change_history(&self, change: impl FnOnce()) {
        let _syncing = self.syncing.lock();
        let mut writer = self.writer.lock();
        let closed = self.check().and_then(|()| writer.close());
        change();
        if closed.is_err() {
            writer.detach();
        }
        if self.health() != Health::Suspended {
            let opened = closed.and_then(|()| writer.open());
            self.report(&writer, opened.as_ref().err());
        }
        self.release(writer);
    }

    /// Stops logging, because the keys are about to be replaced. The files stay as they are.
    pub(super) fn suspend(&self) {
        let _syncing = self.syncing.lock();
        let mut writer = self.writer.lock();
        self.generation.fetch_add(1, Ordering::AcqRel);
        writer.detach();
        self.set_health(Health::Suspended);
        self.release(writer);
    }

    /// Fails the log until a snapshot restarts it.
    pub(super) fn abandon(&self, cause: &Error) {
        let mut writer = self.writer.lock();
        writer.detach();
        self.report(&writer, Some(cause));
        self.release(writer);
    }

    /// Whether only a snapshot can make the log work again.
    pub(super) fn is_abandoned(&self) -> bool {
        let writer = self.writer.lock();
        let abandoned = writer.at.is_none() && self.health() != Health::Suspended;
        self.release(writer);
        abandoned
    }

    /// Starts an abandoned or suspended log anew, from a snapshot that is exact at `at`.
    pub(super) fn restart(
        &self,
        generation: Generation,
        snapshot: Draft,
        at: Position,
    ) -> Result<Mark, Error> {
        self.within(generation, || {
            let mut writer = self.writer.lock();
            let restarted = writer.restart(snapshot, at).map(|()| mark(&writer));
            self.progress.lock().synced = Offsets::default();
            self.report(&writer, restarted.as_ref().err());
            self.release(writer);
            restarted
        })
    }

    /// Runs `step` unless the keys were replaced since `generation`, and keeps it so meanwhile.
    pub(super) fn within<T>(
        &self,
        generation: Generation,
        step: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let _syncing = self.syncing.lock();
        if self.generation() != generation {
            return Err(Error::Interrupted);
        }
        step()
    }

    /// Sends the segment's further writes to `file`.
    #[cfg(test)]
    pub(super) fn divert(&self, file: std::fs::File) {
        self.writer.lock().segment.as_mut().unwrap().file = Arc::new(file);
    }

    /// Runs a step that needs a working log. If the step fails, so does the log.
    fn run<T>(
        &self,
        mut writer: MutexGuard<'_, Writer>,
        step: impl FnOnce(&mut Writer) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let outcome = self.check().and_then(|()| {
            let outcome = step(&mut writer);
            self.report(&writer, outcome.as_ref().err());
            outcome
        });
        self.release(writer);
        outcome
    }

    fn release(&self, writer: MutexGuard<'_, Writer>) {
        drop(writer);
        self.released.notify_waiters();
    }

    /// Publishes how far the writer got, and whether it can go on.
    fn report(&self, writer: &Writer, fault: Option<&Error>) {
        if let Some(offsets) = writer.offsets() {
            let mut progress = self.progress.lock();
            (progress.written, progress.end) = (offsets, mark(writer));
        }
        match fault {
            Some(fault) => self.set_health(Health::Failing(fault.to_string())),
            None if self.working.load(Ordering::Acquire) => {}
            None => self.set_health(Health::Working),
        }
    }

    fn set_health(&self, health: Health) {
        let working = health == Health::Working;
        if !working {
            self.feed.hold(None);
        }
        let before = std::mem::replace(&mut self.progress.lock().health, health.clone());
        self.working.store(working, Ordering::Release);
        match (before, health) {
            (Health::Failing(_), Health::Working) => tracing::info!("the log works again"),
            (Health::Working | Health::Suspended, Health::Failing(cause)) => {
                tracing::error!("{cause}; writes are refused until the disk works");
            }
            _ => {}
        }
    }
}

fn mark(writer: &Writer) -> Mark {
    Mark {
        number: writer.number,
        bytes: writer.bytes,
    }
}
