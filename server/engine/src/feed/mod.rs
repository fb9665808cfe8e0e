//! The change feed, which watchers, the append log and replicas all read.
//!
//! Each shard appends to a lane of its own while the key is still locked, so the changes to a key
//! are in order, and writers share no sequence number. With no reader, nothing is recorded.
//! Readers take nothing from writers: one that is too slow finds its position lost.

mod lane;
mod merge;
mod position;
mod readers;
mod record;
mod retention;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use event_listener::{Event, Listener};
use parking_lot::{Mutex, RwLock};
use rand::RngExt;
use rand::rngs::SmallRng;

pub(crate) use self::position::Lanes;
pub use self::position::{History, Offsets, Position, PositionLost};
pub use self::readers::{Interest, Subscription};
pub use self::record::{Change, Effect, Malformed, Record, Records};
use self::{lane::Lane, merge::Merge, readers::Readers, retention::Retention};
use crate::clock::SteadyClock;
use crate::memory::Meter;
use crate::store::Root;
use crate::{FeedStats, SHARDS};

/// A bounded buffer of the latest changes to a keyspace.
pub struct Feed {
    /// The bits of the interests that are being served.
    interests: AtomicU8,
    /// The longest value that is recorded for a watcher's sake.
    max_optional_value: AtomicUsize,
    congested: AtomicBool,
    // Locks are taken in the order of these four fields, and lanes in ascending order.
    readers: Mutex<Readers>,
    history: CachePadded<RwLock<History>>,
    retention: CachePadded<Mutex<Retention>>,
    lanes: [CachePadded<SharedLane>; SHARDS],
    appended: Event,
    linger: Duration,
    ids: Mutex<SmallRng>,
    root: Arc<Root>,
    clock: Arc<SteadyClock>,
    meter: Arc<Meter>,
}

#[derive(Default)]
struct SharedLane {
    records: Mutex<Lane>,
    /// A copy of the lane's head, to be read without its lock.
    head: AtomicU64,
}

/// Reading.
impl Feed {
    /// The place after the latest record. It leads on without a gap only under a [`Subscription`].
    pub fn head(&self) -> Position {
        let history = self.history.read();
        Position {
            history: history.id,
            offsets: self.cut(),
        }
    }

    /// Checks that reading can go on from a position, and returns it in the current history.
    pub fn resume(&self, from: &Position) -> Result<Position, PositionLost> {
        let history = self.history.read();
        if !history.includes(from) {
            return Err(PositionLost::OtherHistory);
        }
        for (lane, offset) in self.lanes.iter().zip(from.offsets.0) {
            lane.records.lock().check(offset)?;
        }
        Ok(Position {
            history: history.id,
            offsets: from.offsets,
        })
    }

    /// Appends whole records to `out` until it has grown by `max_bytes` or the feed has no more,
    /// and moves `at` past them. After an error, both are as they were.
    pub fn read(
        &self,
        at: &mut Position,
        out: &mut Vec<u8>,
        max_bytes: usize,
    ) -> Result<(), PositionLost> {
        let history = self.history.read();
        if !history.includes(at) {
            return Err(PositionLost::OtherHistory);
        }
        let (start, mut offsets) = (out.len(), at.offsets);
        let read = Merge::new(self, &mut offsets).and_then(|mut merge| {
            while out.len() - start < max_bytes && merge.next_into(out)? {}
            Ok(())
        });
        match read {
            Ok(()) => {
                *at = Position {
                    history: history.id,
                    offsets,
                }
            }
            Err(_) => out.truncate(start),
        }
        read
    }

    /// Waits until [`Feed::read`] has a record, or an error, for this position.
    pub async fn changed(&self, at: &Position) {
        while self.is_at_head(at) {
            let appended = self.appended.listen();
            if self.is_at_head(at) {
                appended.await;
            }
        }
    }

    /// The same for a thread. It may return early.
    pub fn wait(&self, at: &Position, timeout: Duration) {
        let appended = self.appended.listen();
        if self.is_at_head(at) {
            appended.wait_timeout(timeout);
        }
    }

    fn is_at_head(&self, at: &Position) -> bool {
        let mut lanes = self.lanes.iter().zip(at.offsets.0);
        lanes.all(|(lane, offset)| lane.head.load(Ordering::Acquire) == offset)
            && self.history.read().id == at.history
    }

    fn cut(&self) -> Offsets {
        let lanes = self.lanes.each_ref().map(|lane| lane.records.lock());
        Offsets(lanes.each_ref().map(|lane| lane.head))
    }

    /// The size of the buffer, in bytes.
    pub fn capacity(&self) -> usize {
        self.retention.lock().capacity
    }

    /// Keeps every record past `from`, beyond the buffer's size if need be. For the log.
    pub fn hold(&self, from: Option<&Offsets>) {
        self.retain(|retention| retention.held_from = from.copied());
    }

    /// Whether held records have filled the buffer, so that writers must wait.
    #[inline]
    pub fn is_congested(&self) -> bool {
        self.congested.load(Ordering::Relaxed)
    }
}

/// Histories.
impl Feed {
    /// The current history.
    pub fn history(&self) -> History {
        self.history.read().clone()
    }

    /// Empties the buffer, and goes on from a place in another history. Nothing may be writing.
    pub fn restore(&self, history: History, offsets: Offsets) {
        let mut current = self.history.write();
        *current = history;
        self.retain(|retention| {
            let held = retention.held_from.map(|_| offsets);
            retention.clear();
            retention.held_from = held;
            for (lane, offset) in self.lanes.iter().zip(offsets.0) {
                *lane.records.lock() = Lane::starting_at(offset);
                lane.head.store(offset, Ordering::Release);
            }
        });
        drop(current);
        self.wake_readers();
    }

    /// Takes on a history that includes all that the buffer holds.
    pub fn adopt(&self, history: History) {
        *self.history.write() = history;
        self.wake_readers();
    }

    /// Begins a new history here. Positions of the old one stay good up to this place.
    pub fn fork(&self) -> History {
        self.fork_as(self.new_history_id())
    }

    /// The same with an id of the caller's, which no other history may have.
    pub fn fork_as(&self, id: u64) -> History {
        self.history.write().fork(id, self.cut());
        self.wake_readers();
        self.history()
    }

    /// Puts all records so far before all that follow. Each process deals keys to lanes in its own
    /// way, so this must stand between the records of two.
    pub fn barrier(&self) {
        self.append(
            Lanes::ALL,
            self.clock.now().nanos,
            &mut Vec::new(),
            &mut Offsets::default(),
        );
        self.wake_readers();
    }

    fn new_history_id(&self) -> u64 {
        self.ids.lock().random()
    }
}

/// Recording.
impl Feed {
    pub(crate) fn new(
        linger: Duration,
        mut ids: SmallRng,
        root: Arc<Root>,
        clock: Arc<SteadyClock>,
        meter: Arc<Meter>,
    ) -> Self {
        let history = History {
            id: ids.random(),
            forks: Vec::new(),
        };
        Self {
            interests: AtomicU8::new(0),
            max_optional_value: AtomicUsize::new(0),
            congested: AtomicBool::new(false),
            readers: Mutex::default(),
            history: RwLock::new(history).into(),
            retention: CachePadded::default(),
            lanes: Default::default(),
            appended: Event::new(),
            linger,
            ids: Mutex::new(ids),
            root,
            clock,
            meter,
        }
    }

    pub(crate) fn set_capacity(&self, bytes: usize) {
        self.max_optional_value.store(bytes / 8, Ordering::Relaxed);
        self.retain(|retention| retention.capacity = bytes);
    }

    pub(crate) fn stats(&self) -> FeedStats {
        let retention = self.retention.lock();
        FeedStats {
            buffered_bytes: retention.bytes as u64,
            capacity_bytes: retention.capacity as u64,
        }
    }

    #[inline]
    pub(crate) fn is_recording(&self) -> bool {
        self.interests.load(Ordering::Relaxed) != 0
    }

    #[inline]
    pub(crate) fn serves(&self, interest: Interest) -> bool {
        self.interests.load(Ordering::Relaxed) & interest.bit() != 0
    }

    /// Whether a reader wants a value of this length with this change.
    #[inline]
    pub(crate) fn wants_value(&self, change: Change, bytes: usize) -> bool {
        change.writes_value() && self.serves(Interest::NewValues)
            || self.serves(Interest::AllValues)
                && bytes <= self.max_optional_value.load(Ordering::Relaxed)
    }

    /// Appends one record to all its lanes at once, and moves `written` past it. The lowest lane
    /// takes the effects.
    pub(crate) fn append(
        &self,
        lanes: Lanes,
        stamp: u64,
        effects: &mut Vec<u8>,
        written: &mut Offsets,
    ) {
        let mut sealed = Vec::new();
        let mut append = |index: usize, lane: &mut Lane| {
            lane.append((lanes, stamp), effects, &self.meter, |bytes| {
                sealed.push((index, bytes))
            });
            self.lanes[index].head.store(lane.head, Ordering::Release);
            written.0[index] = lane.head;
        };
        let lock = |index: usize| (index, self.lanes[index].records.lock());
        if lanes.0.is_power_of_two() {
            let (index, mut lane) = lock(lanes.0.trailing_zeros() as usize);
            append(index, &mut lane);
        } else {
            let mut locked: Vec<_> = lanes.iter().map(lock).collect();
            for (index, lane) in &mut locked {
                append(*index, lane);
            }
        }
        if !sealed.is_empty() {
            self.retain(|retention| {
                sealed
                    .iter()
                    .for_each(|&(lane, bytes)| retention.add(lane, bytes))
            });
        }
    }

    pub(crate) fn wake_readers(&self) {
        self.appended.notify(usize::MAX);
    }

    fn retain(&self, change: impl FnOnce(&mut Retention)) {
        let mut retention = self.retention.lock();
        change(&mut retention);
        let fits = retention.trim(|lane, keep_from| {
            let dropped = self.lanes[lane].records.lock().drop_oldest(keep_from);
            dropped.is_some()
        });
        if self.is_congested() == fits {
            self.congested.store(!fits, Ordering::Relaxed);
        }
    }
}
