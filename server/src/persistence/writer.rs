//! Moves records from the feed into the log's newest segment.
//!
//! The segments hold exactly the feed's records up to `at`. A failed write leaves that so, and
//! can be tried again. Whatever can't be, such as a failed sync, clears `at`: only a snapshot
//! can then give the log a place in the feed again.

use std::sync::Arc;

use wane_engine::Keyspace;
use wane_engine::feed::{History, Offsets, Position};

use super::directory::{self, Directory, Draft, Output};
use super::error::Error;
use super::frame::{FileKind, HEADER_BYTES, Kind, Start};

/// A frame takes no further record once it holds this many bytes.
const FRAME_BYTES: usize = 256 << 10;

pub(super) struct Writer {
    keyspace: Arc<Keyspace>,
    directory: Arc<Directory>,
    /// `None` between two segments.
    pub(super) segment: Option<Output>,
    /// The number of the newest segment.
    pub(super) number: u64,
    pub(super) at: Option<Position>,
    /// All that was ever appended, and what was loaded at the start.
    pub(super) bytes: u64,
    frame: Vec<u8>,
}

impl Writer {
    pub(super) fn new(keyspace: Arc<Keyspace>, directory: Arc<Directory>) -> Self {
        Self {
            keyspace,
            directory,
            segment: None,
            number: 0,
            at: None,
            bytes: 0,
            frame: Vec::new(),
        }
    }

    /// Appends one frame, if the feed has anything new.
    pub(super) fn append(&mut self) -> Result<(), Error> {
        let (Some(segment), Some(at)) = (&mut self.segment, &mut self.at) else {
            return Err(Error::Interrupted);
        };
        let feed = self.keyspace.feed();
        let mut next = *at;
        self.frame.clear();
        self.frame.shrink_to(2 * FRAME_BYTES);
        self.frame.resize(HEADER_BYTES, 0);
        if feed.read(&mut next, &mut self.frame, FRAME_BYTES).is_err() {
            self.detach();
            return Err(Error::Overtaken);
        }
        if self.frame.len() > HEADER_BYTES {
            segment.append_in_place(Kind::Records, &mut self.frame)?;
            self.bytes += self.frame.len() as u64;
            *at = next;
            feed.hold(Some(&at.offsets));
        }
        Ok(())
    }

    /// Appends all that the feed holds now.
    pub(super) fn catch_up(&mut self) -> Result<(), Error> {
        let head = self.keyspace.feed().head().offsets;
        while !self.offsets().is_some_and(|at| at.covers(&head)) {
            self.append()?;
        }
        Ok(())
    }

    pub(super) fn offsets(&self) -> Option<Offsets> {
        self.at.as_ref().map(|at| at.offsets)
    }

    /// Syncs the segment and ends it, so that no later one can outlast a part of it.
    pub(super) fn close(&mut self) -> Result<(), Error> {
        self.catch_up()?;
        let synced = self.segment.take().map_or(Ok(()), |segment| segment.sync());
        synced.inspect_err(|_| self.detach())
    }

    /// Gets ready to append at `at`: in a new segment, or after the last write that succeeded.
    pub(super) fn open(&mut self) -> Result<(), Error> {
        let feed = self.keyspace.feed();
        let at = self.at.take().ok_or(Error::Interrupted)?;
        feed.hold(Some(&at.offsets));
        let Ok(at) = feed.resume(&at) else {
            self.detach();
            return Err(Error::Overtaken);
        };
        let offsets = self.at.insert(at).offsets;
        if let Some(segment) = &self.segment {
            // However long the fault lasts, what was written before it gets to the disk.
            segment.cut()?;
            return segment.sync().inspect_err(|_| self.detach());
        }
        self.segment = Some(self.create_segment(true, feed.history(), offsets)?);
        self.number += 1;
        Ok(())
    }

    /// Gives up the log's place in the feed.
    pub(super) fn detach(&mut self) {
        self.at = None;
        self.segment = None;
    }

    /// Starts the log anew from a snapshot that is exact at `at`.
    ///
    /// The segment comes first. Until the snapshot has its name too, a start ignores that
    /// segment and loads the older files.
    pub(super) fn restart(&mut self, snapshot: Draft, at: Position) -> Result<(), Error> {
        let feed = self.keyspace.feed();
        let history = feed.history();
        if history.id != at.history {
            return Err(Error::Interrupted);
        }
        feed.hold(Some(&at.offsets));
        let segment = self.create_segment(false, history, at.offsets)?;
        self.number += 1;
        let path = self.directory.path_of(FileKind::Snapshot, self.number);
        if let Err(error) = self.directory.publish(snapshot, path.clone()) {
            directory::remove(&path)?;
            directory::remove(&segment.path)?;
            return Err(error);
        }
        self.segment = Some(segment);
        self.at = Some(at);
        Ok(())
    }

    fn create_segment(
        &self,
        continues: bool,
        history: History,
        offsets: Offsets,
    ) -> Result<Output, Error> {
        let start = Start {
            continues,
            version_floor: self.keyspace.version_floor(),
            history,
            offsets,
        };
        self.directory.create_segment(self.number + 1, &start)
    }
}
