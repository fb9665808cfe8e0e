//! Where entries are allocated: two first-in, first-out queues of segments.
//!
//! A new entry is appended to an open segment, and a full segment joins the back of its queue.
//! There are no size classes to round to or to strand memory in, and the order of the segments
//! is the order that eviction needs, at no cost to a key. Space comes back a segment at a time,
//! when the cleaner has taken one out and moved or removed what lived in it.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use super::entry::{Draft, Entry, Queue, Segment};
use super::pool::{Pool, SEGMENT_BYTES};

/// A segment's queue, and its place in the order of sealing.
type Place = (usize, u64);

/// The open segment of each queue.
type Lane = [Option<Segment>; 2];

pub(crate) struct Arena {
    pool: Arc<Pool>,
    /// Several, so that threads need not share one.
    lanes: Box<[CachePadded<Mutex<Lane>>]>,
    sealed: Mutex<Sealed>,
    segments: AtomicUsize,
    /// Segments opened since a writer last looked for one to compact.
    debt: CachePadded<AtomicUsize>,
}

#[derive(Default)]
struct Sealed {
    segments: BTreeMap<Place, Segment>,
    sealings: u64,
    /// Where the next search for garbage starts.
    rover: Place,
}

/// A segment that is out of its queue for cleaning. It goes back if anything still lives in it.
pub(crate) struct Cleaning<'a> {
    arena: &'a Arena,
    place: Place,
    segment: Option<Segment>,
}

impl Cleaning<'_> {
    pub fn segment(&mut self) -> &mut Segment {
        self.segment.as_mut().expect("taken only by drop")
    }
}

impl Drop for Cleaning<'_> {
    fn drop(&mut self) {
        match self.segment.take().filter(|segment| !segment.is_dead()) {
            Some(segment) => {
                (self.arena.sealed.lock().segments).insert(self.place, segment);
            }
            None => {
                self.arena.segments.fetch_sub(1, Relaxed);
            }
        }
    }
}

impl Arena {
    pub fn new(pool: Arc<Pool>, lanes: usize) -> Self {
        Self {
            pool,
            lanes: (0..lanes.max(1)).map(|_| CachePadded::default()).collect(),
            sealed: Mutex::default(),
            segments: AtomicUsize::new(0),
            debt: CachePadded::default(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.segments.load(Relaxed) * SEGMENT_BYTES
    }

    #[inline]
    pub fn append(&self, draft: Draft) -> Entry {
        let queue = draft.standing.queue;
        match &mut self.lane()[queue as usize] {
            Some(segment) if segment.has_room(draft.footprint()) => segment.append(draft),
            open => self.reopen(open, queue).append(draft),
        }
    }

    /// A thread keeps to one lane, and moves on when it meets another thread there.
    #[inline]
    fn lane(&self) -> MutexGuard<'_, Lane> {
        thread_local!(static LANE: Cell<usize> = const { Cell::new(0) });
        let usual = self.lanes.get(LANE.get());
        usual.and_then(|lane| lane.try_lock()).unwrap_or_else(|| {
            LANE.set((LANE.get() + 1) % self.lanes.len());
            self.lanes[LANE.get()].lock()
        })
    }

    #[cold]
    fn reopen<'s>(&self, open: &'s mut Option<Segment>, queue: Queue) -> &'s mut Segment {
        self.seal(open, queue);
        self.segments.fetch_add(1, Relaxed);
        self.debt.fetch_add(1, Relaxed);
        open.insert(Segment::new(self.pool.take()))
    }

    fn seal(&self, open: &mut Option<Segment>, queue: Queue) {
        if let Some(segment) = open.take() {
            let mut sealed = self.sealed.lock();
            sealed.sealings += 1;
            let place = (queue as usize, sealed.sealings);
            sealed.segments.insert(place, segment);
        }
    }

    /// Whether the arena has grown since [`Arena::settle_debt`].
    #[inline]
    pub fn is_in_debt(&self) -> bool {
        self.debt.load(Relaxed) != 0
    }

    pub fn settle_debt(&self) -> usize {
        self.debt.swap(0, Relaxed)
    }

    /// How many segments have been filled so far.
    pub fn sealings(&self) -> u64 {
        self.sealed.lock().sealings
    }

    /// Takes out the oldest segment of a queue, even if it is still open.
    pub fn oldest(&self, queue: Queue) -> Option<Cleaning<'_>> {
        let take_sealed = || {
            let mut sealed = self.sealed.lock();
            let places = (queue as usize, 0)..(queue as usize + 1, 0);
            let (&place, _) = sealed.segments.range(places).next()?;
            Some(self.take(&mut sealed, place))
        };
        take_sealed().or_else(|| {
            for lane in &self.lanes {
                self.seal(&mut lane.lock()[queue as usize], queue);
            }
            take_sealed()
        })
    }

    /// Takes out the sparsest of the next `sample` segments, if it has `min_garbage` bytes to win.
    pub fn sparsest(&self, sample: usize, min_garbage: usize) -> Option<Cleaning<'_>> {
        let mut sealed = self.sealed.lock();
        let Sealed {
            segments, rover, ..
        } = &mut *sealed;
        let ring = segments.range(*rover..).chain(segments.range(..*rover));
        let (garbage, place) = ring
            .take(sample)
            .map(|(&place, segment)| {
                *rover = (place.0, place.1 + 1);
                (segment.garbage(), place)
            })
            .max()?;
        (garbage >= min_garbage).then(|| self.take(&mut sealed, place))
    }

    fn take(&self, sealed: &mut Sealed, place: Place) -> Cleaning<'_> {
        Cleaning {
            arena: self,
            place,
            segment: sealed.segments.remove(&place),
        }
    }

    /// Empties the arena, for a store that is going away.
    pub(super) fn drain(&mut self) -> impl Iterator<Item = Segment> {
        let open = self.lanes.iter_mut().flat_map(|lane| lane.get_mut());
        let sealed = std::mem::take(&mut self.sealed.get_mut().segments);
        open.filter_map(Option::take).chain(sealed.into_values())
    }
}
