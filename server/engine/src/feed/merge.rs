//! Reads the 16 lanes as one stream of whole records.
//!
//! A record of several lanes has a place in each, and its effects in the lowest. It is read only
//! when it is next in all of them, so every position that a reader reaches is a consistent cut.
//! Among the records that could be next, the earliest goes first.

use std::sync::atomic::Ordering;

use super::lane::Run;
use super::{Feed, Lanes, Offsets, PositionLost, Record};
use crate::SHARDS;

/// What a lane has next.
struct Cursor {
    run: Run,
    at: usize,
    len: usize,
    /// No lanes and the latest possible time, once the run is used up.
    lanes: Lanes,
    stamp: u64,
}

impl Cursor {
    fn new(run: Run, at: usize) -> Self {
        let mut cursor = Self {
            run,
            at,
            len: 0,
            lanes: Lanes::default(),
            stamp: u64::MAX,
        };
        cursor.step();
        cursor
    }

    #[inline]
    fn step(&mut self) {
        self.at += self.len;
        (self.len, self.lanes, self.stamp) = match Record::frame(&self.run.bytes()[self.at..]) {
            Some(record) => (
                record.bytes().len(),
                record.lanes,
                record.stamp.min(u64::MAX - 1),
            ),
            None => (0, Lanes::default(), u64::MAX),
        };
    }

    #[inline]
    fn is_spent(&self) -> bool {
        self.len == 0
    }
}

pub(super) struct Merge<'a> {
    feed: &'a Feed,
    offsets: &'a mut Offsets,
    cursors: [Cursor; SHARDS],
}

impl<'a> Merge<'a> {
    pub fn new(feed: &'a Feed, offsets: &'a mut Offsets) -> Result<Self, PositionLost> {
        let cursors = std::array::from_fn(|_| Cursor::new(Run::Latest(Vec::new()), 0));
        let mut merge = Self {
            feed,
            offsets,
            cursors,
        };
        for lane in 0..SHARDS {
            if feed.lanes[lane].head.load(Ordering::Acquire) != merge.offsets.0[lane] {
                merge.fetch(lane)?;
            }
        }
        Ok(merge)
    }

    /// Appends the next record to `out`, and says whether there was one.
    pub fn next_into(&mut self, out: &mut Vec<u8>) -> Result<bool, PositionLost> {
        let Some(lanes) = self.next_ready()? else {
            return Ok(false);
        };
        for (nth, lane) in lanes.iter().enumerate() {
            let cursor = &mut self.cursors[lane];
            if nth == 0 {
                out.extend_from_slice(&cursor.run.bytes()[cursor.at..][..cursor.len]);
            }
            cursor.step();
            self.offsets.0[lane] += 1;
        }
        for lane in lanes.iter() {
            let cursor = &self.cursors[lane];
            if cursor.is_spent() && matches!(cursor.run, Run::Sealed(_)) {
                self.fetch(lane)?;
            }
        }
        Ok(true)
    }

    fn next_ready(&mut self) -> Result<Option<Lanes>, PositionLost> {
        let earliest = self.cursors.iter().min_by_key(|cursor| cursor.stamp);
        let Some(mut lanes) = earliest
            .filter(|cursor| !cursor.is_spent())
            .map(|cursor| cursor.lanes)
        else {
            return Ok(None);
        };
        // Each step leads to a record that was appended earlier, in a lane not seen before.
        for _ in 0..SHARDS {
            match self.blocker(lanes)? {
                Some(earlier) => lanes = earlier,
                None => return Ok(Some(lanes)),
            }
        }
        Err(PositionLost::OtherHistory)
    }

    /// The lanes of a record that must be read before the one that is next in one of `lanes`.
    fn blocker(&mut self, lanes: Lanes) -> Result<Option<Lanes>, PositionLost> {
        for lane in lanes.iter() {
            if self.cursors[lane].is_spent() {
                self.fetch(lane)?;
            }
            match &self.cursors[lane] {
                // A record enters all its lanes at once, so only a forged position misses a part.
                cursor if cursor.is_spent() => return Err(PositionLost::OtherHistory),
                cursor if cursor.lanes != lanes => return Ok(Some(cursor.lanes)),
                _ => {}
            }
        }
        Ok(None)
    }

    fn fetch(&mut self, lane: usize) -> Result<(), PositionLost> {
        let (run, at) = self.feed.lanes[lane]
            .records
            .lock()
            .run_from(self.offsets.0[lane])?;
        self.cursors[lane] = Cursor::new(run, at);
        Ok(())
    }
}
