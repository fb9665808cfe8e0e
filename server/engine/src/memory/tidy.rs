//! Background work that gives memory back, in slices that requests don't feel.

use std::time::Duration;

use super::cleaner::Cleaner;
use crate::Keyspace;
use crate::key::{STRIPES, StripeId};
use crate::store::SEGMENT_BYTES;

/// A stretch of work, and how many times as long the rest after it is: a quarter of a core at most.
const SLICE: Duration = Duration::from_millis(1);
const REST_FACTOR: u32 = 3;
const REST_WHEN_DONE: Duration = Duration::from_millis(100);

/// Once writers have filled no segment for this long, thorough compaction is worth its cost.
const QUIET: Duration = Duration::from_secs(1);
const GARBAGE_WHEN_QUIET: usize = SEGMENT_BYTES / 32;
const GARBAGE_WHEN_BUSY: usize = SEGMENT_BYTES / 3;

/// How many segments one search for garbage looks at, and how many searches in a row may fail.
const SAMPLE: usize = 64;
const SEARCHES: usize = 16;

/// Growth of the allocator's free memory that is worth a trim.
const TRIM_BYTES: usize = 1 << 20;

/// Below this, the processor's address cache covers the arena without huge pages.
const HUGE_PAGES_FROM: usize = 16 << 20;
/// Readers of an extent wait while it moves to a huge page. That is slow where memory is fragmented
/// or a hypervisor backs it on demand, so after a few slow moves in a row none is tried for a while.
const SLOW_MOVE: Duration = Duration::from_millis(2);
const SLOW_MOVES_IN_A_ROW: u32 = 3;
const REST_FROM_HUGE_PAGES: Duration = Duration::from_secs(600);

/// What tidying remembers between slices.
#[derive(Default)]
pub(crate) struct Chores {
    next_stripe: usize,
    sealings: u64,
    last_busy: Duration,
    last_measured: Duration,
    slow_moves: u32,
    no_huge_page_before: Duration,
    /// Resident bytes beyond the meter: at the last measurement, and after the last trim.
    unaccounted: usize,
    unaccounted_when_trimmed: usize,
}

impl Keyspace {
    /// Does one slice of background work, and returns how long to rest before the next.
    ///
    /// `resident` tells how many bytes the process holds beyond its idle size.
    pub fn tidy(&self, resident: impl Fn() -> Option<usize>) -> Duration {
        let mut chores = self.chores.lock();
        let graveyard = &self.parts.graveyard;
        graveyard.free_objects();
        if graveyard.free_stores() {
            return SLICE;
        }
        self.feed().forget_absent_readers();

        let started = self.clock.monotonic();
        let has_time = || self.clock.monotonic() < started + SLICE;
        let mut session = self.session();
        let (store, cx, _) = session.store_and_context();
        let mut cleaner = Cleaner {
            keyspace: self,
            store,
            cx,
        };
        let done = cleaner.reach_lowered_limit(has_time)
            && chores.compact(&mut cleaner, started, has_time)
            && chores.shrink_tables(&cleaner, has_time)
            && chores.form_huge_page(&cleaner);
        chores.sealings = store.arena.sealings();
        drop(session);

        if started >= chores.last_measured + REST_WHEN_DONE / 2 {
            chores.last_measured = started;
            chores.measure(self, resident);
        }
        if done {
            REST_WHEN_DONE
        } else {
            // Forming a huge page can't be cut short, and may take several slices' time.
            let worked = self.clock.monotonic() - started;
            (worked.max(SLICE) * REST_FACTOR).min(REST_WHEN_DONE / 4)
        }
    }

    /// Sleeps between calls of [`Keyspace::tidy`], until there is something to free.
    pub fn rest_tidying(&self, at_most: Duration) {
        self.parts.graveyard.bell.rest(at_most);
    }
}

// Each chore says whether it is done.

impl Cleaner<'_> {
    fn reach_lowered_limit(&mut self, has_time: impl Fn() -> bool) -> bool {
        let meter = &self.keyspace.parts.meter;
        while has_time() {
            meter.shorten_grace(SEGMENT_BYTES);
            // Without eviction there may be nothing to be done, which is for writers to hear.
            if self.make_room(0).is_err() || meter.grace() == 0 {
                return true;
            }
        }
        false
    }
}

impl Chores {
    fn compact(
        &mut self,
        cleaner: &mut Cleaner,
        now: Duration,
        has_time: impl Fn() -> bool,
    ) -> bool {
        let arena = &cleaner.store.arena;
        if arena.sealings() != self.sealings {
            self.last_busy = now;
        }
        let quiet = now >= self.last_busy + QUIET;
        let min_garbage = if quiet {
            GARBAGE_WHEN_QUIET
        } else {
            GARBAGE_WHEN_BUSY
        };
        while has_time() {
            let bytes = arena.bytes();
            let slack = bytes.saturating_sub(cleaner.store.count(|tally| &tally.footprint));
            let searches = bytes.div_ceil(SAMPLE * SEGMENT_BYTES).min(SEARCHES);
            if slack < bytes / 64 || !(0..searches).any(|_| cleaner.compact(SAMPLE, min_garbage)) {
                return true;
            }
        }
        false
    }

    fn shrink_tables(&mut self, cleaner: &Cleaner, has_time: impl Fn() -> bool) -> bool {
        while self.next_stripe < STRIPES {
            let id = StripeId(self.next_stripe);
            self.next_stripe += 1;
            if cleaner
                .store
                .read(id)
                .is_some_and(|slots| slots.is_sparse())
                && let Some(mut stripe) = cleaner.store.write(id)
            {
                stripe.shrink_if_sparse();
                if !has_time() {
                    return false;
                }
            }
        }
        self.next_stripe = 0;
        true
    }

    fn form_huge_page(&mut self, cleaner: &Cleaner) -> bool {
        let Keyspace { clock, parts, .. } = cleaner.keyspace;
        let began = clock.monotonic();
        let wanted =
            cleaner.store.arena.bytes() >= HUGE_PAGES_FROM && began >= self.no_huge_page_before;
        if !(wanted && parts.pool.promote_extent()) {
            return true;
        }
        let was_slow = clock.monotonic() > began + SLOW_MOVE;
        self.slow_moves = if was_slow { self.slow_moves + 1 } else { 0 };
        if self.slow_moves >= SLOW_MOVES_IN_A_ROW {
            self.no_huge_page_before = began + REST_FROM_HUGE_PAGES;
        }
        false
    }

    /// Holds the meter against what the process really has, and charges it the difference.
    fn measure(&mut self, keyspace: &Keyspace, resident: impl Fn() -> Option<usize>) {
        let meter = &keyspace.parts.meter;
        let unaccounted = || {
            let accounted =
                meter.used().saturating_sub(meter.outside()) + keyspace.parts.pool.warm_bytes();
            resident().unwrap_or(0).saturating_sub(accounted)
        };
        let mut bytes = unaccounted();
        if meter.heap_slack() > TRIM_BYTES
            || bytes.abs_diff(self.unaccounted_when_trimmed) > TRIM_BYTES
        {
            meter.trim_heap();
            bytes = unaccounted();
            self.unaccounted_when_trimmed = bytes;
        }
        // Only what lasts counts, and only so much of it: a burst of large requests must not
        // empty the cache.
        let lasting = bytes.min(std::mem::replace(&mut self.unaccounted, bytes));
        meter.set_outside(lasting.min(meter.limit() / 4));
    }
}
