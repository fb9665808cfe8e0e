//! Reads a data directory back: the newest snapshot, then the segments that follow it.
//!
//! Reading changes no file. What a crash left over is only listed, and is tidied once
//! everything has loaded.

use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use wane_engine::feed::{Offsets, Records};
use wane_engine::{Keyspace, Version};

use super::alarm::Alarm;
use super::directory::{self, Directory, Output};
use super::error::{During, Error};
use super::frame::{End, FileKind, Kind, Start};
use super::log::Mark;
use super::reader::{Found, Reader};
use super::snapshot::Summary;

/// What a directory held.
#[derive(Default)]
pub(super) struct Recovered {
    pub(super) snapshot: Summary,
    /// The end of the log. Its number is 0 in a new directory.
    pub(super) end: Mark,
    /// The last segment, and how much of it is whole.
    tail: Option<(PathBuf, u64)>,
    torn_bytes: u64,
    /// Segments made for snapshots that were never finished.
    leftovers: Vec<PathBuf>,
}

/// Loads the directory into an empty keyspace, and its log into the feed.
pub(super) fn load(
    directory: &Directory,
    keyspace: &Keyspace,
    alarm: &Alarm,
) -> Result<Recovered, Error> {
    Recovery::new(directory, Some(keyspace), alarm).run()
}

/// Makes every check that `load` does.
pub(super) fn verify(directory: &Directory) -> Result<(), Error> {
    Recovery::new(directory, None, &Alarm::default()).run()?;
    Ok(())
}

impl Recovered {
    /// Cuts a torn tail, and removes the files that nothing needs.
    pub(super) fn tidy(&self, directory: &Directory) -> Result<(), Error> {
        if let Some((path, length)) = &self.tail {
            let tail = Output::reopen(path.clone(), *length)?;
            if self.torn_bytes > 0 {
                tracing::warn!(
                    "cutting a torn tail of {} bytes from {} at offset {length}",
                    self.torn_bytes,
                    path.display()
                );
                tail.cut()?;
            }
            // The next segment must not outlast what the last process left unsynced.
            tail.sync()?;
        }
        for path in &self.leftovers {
            directory::remove(path)?;
        }
        directory.remove_before(self.snapshot.number);
        directory.remove_drafts()
    }
}

struct Recovery<'a> {
    directory: &'a Directory,
    keyspace: Option<&'a Keyspace>,
    alarm: &'a Alarm,
    payload: Vec<u8>,
    /// How far the log has been replayed. `None` before its first segment.
    offsets: Option<Offsets>,
    recovered: Recovered,
}

impl<'a> Recovery<'a> {
    fn new(directory: &'a Directory, keyspace: Option<&'a Keyspace>, alarm: &'a Alarm) -> Self {
        Self {
            directory,
            keyspace,
            alarm,
            payload: Vec::new(),
            offsets: None,
            recovered: Recovered::default(),
        }
    }

    fn run(mut self) -> Result<Recovered, Error> {
        let snapshot = self.directory.numbers(FileKind::Snapshot)?.pop();
        let segments = self.segments_from(snapshot)?;
        let exact_at = snapshot.map(|n| self.read_snapshot(n)).transpose()?;
        for (index, &number) in segments.iter().enumerate() {
            self.read_segment(number, index + 1 == segments.len())?;
        }
        if let (Some(goal), Some((path, length))) = (exact_at, &self.recovered.tail)
            && !self.offsets.is_some_and(|offsets| offsets.covers(&goal))
        {
            let what = "the log ends before the changes that its snapshot needs";
            return Err(Error::damaged(path, *length, what));
        }
        Ok(self.recovered)
    }

    /// The segments to replay after a snapshot, or from nothing.
    fn segments_from(&mut self, snapshot: Option<u64>) -> Result<Vec<u64>, Error> {
        let mut segments = Vec::new();
        for number in self.directory.numbers(FileKind::Segment)? {
            if Some(number) < snapshot {
                continue;
            }
            let (mut reader, start) = self.open_segment(number)?;
            if start.continues || Some(number) == snapshot {
                segments.push(number);
            } else if reader.next(&mut self.payload)? == Found::Nothing {
                self.recovered.leftovers.push(reader.path().to_owned());
            } else {
                return Err(self.missing(FileKind::Snapshot, number));
            }
        }
        match (snapshot, segments.first().copied()) {
            (Some(number), first) if first != snapshot => {
                Err(self.missing(FileKind::Segment, number))
            }
            (None, Some(first @ 2..)) => Err(self.missing(FileKind::Snapshot, first)),
            _ => Ok(segments),
        }
    }

    /// Returns the offsets that the log must reach.
    fn read_snapshot(&mut self, number: u64) -> Result<Offsets, Error> {
        let path = self.directory.path_of(FileKind::Snapshot, number);
        let mut reader = Reader::open(&path, FileKind::Snapshot)?;
        let end = loop {
            match reader.next(&mut self.payload)? {
                Found::Frame(Kind::Records) => self.take_records(&reader, FileKind::Snapshot)?,
                Found::Frame(Kind::End) => break End::decode(&self.payload),
                Found::Frame(Kind::Start) => break None,
                Found::Nothing | Found::Torn => return Err(reader.damaged("it ends too early")),
                Found::Damage(what) => return Err(reader.damaged(what)),
            }
        };
        let end = end.ok_or_else(|| reader.damaged("a frame is out of place"))?;
        if reader.next(&mut self.payload)? != Found::Nothing {
            return Err(reader.damaged("bytes follow the snapshot's end"));
        }
        self.raise_floor(end.version_floor);
        let modified = path.metadata().and_then(|file| file.modified());
        let age = modified.during("read", &path)?.duration_since(UNIX_EPOCH);
        self.recovered.snapshot = Summary {
            number,
            bytes: reader.size(),
            finished_at_ms: age.map_or(0, |age| age.as_millis() as i64),
            ..Summary::default()
        };
        Ok(end.exact_at)
    }

    fn read_segment(&mut self, number: u64, is_last: bool) -> Result<(), Error> {
        let (mut reader, start) = self.open_segment(number)?;
        self.raise_floor(start.version_floor);
        let feed = self.keyspace.map(Keyspace::feed);
        match (self.offsets.replace(start.offsets), feed) {
            (Some(offsets), _) if offsets != start.offsets => {
                return Err(reader.damaged("the log before this segment is missing or cut short"));
            }
            (Some(_), Some(feed)) => feed.adopt(start.history),
            (None, Some(feed)) => feed.restore(start.history, start.offsets),
            (_, None) => {}
        }
        loop {
            match reader.next(&mut self.payload)? {
                Found::Frame(Kind::Records) => self.take_records(&reader, FileKind::Segment)?,
                Found::Frame(_) => return Err(reader.damaged("a frame is out of place")),
                Found::Nothing => break,
                Found::Torn if is_last => break,
                Found::Torn => return Err(reader.damaged("it ends within a frame")),
                Found::Damage(what) => return Err(reader.damaged(what)),
            }
        }
        self.recovered.end.number = number;
        self.recovered.end.bytes += reader.offset();
        self.recovered.torn_bytes = reader.size() - reader.offset();
        self.recovered.tail = Some((reader.path().to_owned(), reader.offset()));
        Ok(())
    }

    fn open_segment(&mut self, number: u64) -> Result<(Reader, Start), Error> {
        let path = self.directory.path_of(FileKind::Segment, number);
        let mut reader = Reader::open(&path, FileKind::Segment)?;
        let start = match reader.next(&mut self.payload)? {
            Found::Frame(Kind::Start) => Start::decode(&self.payload),
            Found::Damage(what) => return Err(reader.damaged(what)),
            _ => None,
        };
        let start = start.ok_or_else(|| reader.damaged("the segment's first frame is missing"))?;
        Ok((reader, start))
    }

    fn take_records(&mut self, reader: &Reader, source: FileKind) -> Result<(), Error> {
        if self.alarm.is_stopped() {
            return Err(Error::Interrupted);
        }
        let records = Records::new(&self.payload).collect::<Result<Vec<_>, _>>();
        let records = records.map_err(|_| reader.damaged("a record is malformed"))?;
        if let Some(offsets) = &mut self.offsets {
            records.iter().for_each(|record| offsets.advance(record));
        }
        let taken = match (self.keyspace, source) {
            (Some(keys), FileKind::Snapshot) => records.iter().try_for_each(|r| keys.load(r)),
            (Some(keys), FileKind::Segment) => keys.apply_all(&records),
            (None, _) => Ok(()),
        };
        taken.map_err(|cause| Error::Refused {
            path: reader.path().to_owned(),
            offset: reader.offset(),
            cause,
        })
    }

    fn raise_floor(&self, floor: Version) {
        if let Some(keyspace) = self.keyspace {
            keyspace.raise_version_floor(floor);
        }
    }

    fn missing(&self, kind: FileKind, number: u64) -> Error {
        Error::damaged(&self.directory.path_of(kind, number), 0, "it is missing")
    }
}
