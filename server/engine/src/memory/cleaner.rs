//! Empties segments, to compact or to evict.
//!
//! Eviction is S3-FIFO. A new key starts on probation, which is kept to a tenth of the data, so
//! a scan passes through without disturbing the rest. When its segment is the oldest there, a key
//! that was used moves to the main queue, and one that was not leaves a ghost. In the main queue a
//! key goes round again for each recent use, up to three.

use std::ops::ControlFlow;

use crate::context::Context;
use crate::expiry::Finder;
use crate::key::STRIPES;
use crate::slot::Slot;
use crate::store::{Cleaning, EntryId, Queue, Standing, Store};
use crate::{Key, Keyspace, PREFETCH_CHUNK};

const PROBATION_SHARE: usize = 10;

/// After this many segments that won nothing, the other queue is tried. After twice as many,
/// uses stop counting: a write must not wait while a cache full of hot keys is copied round.
const PATIENCE: usize = 12;

/// What becomes of a live entry whose segment is cleaned.
enum Fate {
    Move(Standing),
    Evict,
}

/// Works with no stripe locked, and locks one at a time.
pub(super) struct Cleaner<'a> {
    pub keyspace: &'a Keyspace,
    pub store: &'a Store,
    pub cx: &'a mut Context,
}

impl Cleaner<'_> {
    /// Empties the sparsest of `sample` segments without evicting, if that wins `min_garbage`.
    pub fn compact(&mut self, sample: usize, min_garbage: usize) -> bool {
        let Some(cleaning) = self.store.arena.sparsest(sample, min_garbage) else {
            return false;
        };
        self.clean(cleaning, Fate::Move, || false);
        true
    }

    /// Evicts from the oldest segment of a queue. `stalls` counts the calls that have won nothing.
    /// False if there was no segment to take.
    pub fn evict(&mut self, stalls: usize, enough: impl Fn() -> bool) -> bool {
        let store = self.store;
        let held = store.count(|tally| &tally.footprint) + store.count(|tally| &tally.boxed);
        let probation_is_full = store.count(|tally| &tally.probation) * PROBATION_SHARE >= held;
        let mut queues = [Queue::Main, Queue::Probation];
        if probation_is_full || (PATIENCE..2 * PATIENCE).contains(&stalls) {
            queues.reverse();
        }
        let Some(cleaning) = queues
            .into_iter()
            .find_map(|queue| store.arena.oldest(queue))
        else {
            return false;
        };
        let judge = |Standing { queue, uses }| {
            let uses = match queue {
                _ if uses == 0 || stalls >= 2 * PATIENCE => return Fate::Evict,
                Queue::Probation => 0,
                Queue::Main => uses - 1,
            };
            let queue = Queue::Main;
            Fate::Move(Standing { queue, uses })
        };
        self.clean(cleaning, judge, enough);
        true
    }

    /// Stops early once `enough`: a segment of large values' keys may stand for gigabytes.
    fn clean(
        &mut self,
        mut cleaning: Cleaning,
        judge: impl Fn(Standing) -> Fate,
        enough: impl Fn() -> bool,
    ) {
        let ghosts = self.store.key_count().div_ceil(STRIPES);
        let mut residents = cleaning.segment().residents();
        let mut chunk = Vec::with_capacity(PREFETCH_CHUNK);
        loop {
            for resident in residents.by_ref().take(PREFETCH_CHUNK) {
                let key = self.keyspace.key(resident.key);
                self.store.prefetch_slots(key.hash);
                chunk.push((key, resident.id));
            }
            if chunk.is_empty() {
                return;
            }
            for (key, id) in chunk.drain(..) {
                let ControlFlow::Continue(freed_heap) = self.visit(key, id, &judge, ghosts) else {
                    return;
                };
                if freed_heap {
                    self.keyspace.parts.graveyard.free_objects();
                    if enough() {
                        return;
                    }
                }
            }
        }
    }

    /// Gets one entry out of its segment, and says whether that may have freed heap memory.
    /// Breaks if the store has been retired.
    fn visit(
        &mut self,
        key: Key,
        id: EntryId,
        judge: impl Fn(Standing) -> Fate,
        ghosts: usize,
    ) -> ControlFlow<(), bool> {
        let Some(mut stripe) = self.store.write(key.hash.stripe()) else {
            return ControlFlow::Break(());
        };
        let Some((at, entry)) = stripe.find(key.hash, |entry| entry.id() == id) else {
            return ControlFlow::Continue(false);
        };
        let boxed = entry.boxed().is_some();
        let mut slot = Slot::occupied(self.keyspace, &mut stripe, self.cx, key, at);
        slot.worker().check(&mut slot, Finder::Lazy);
        if let Some(entry) = slot.entry().filter(|entry| entry.id() == id) {
            let standing = entry.standing();
            match judge(standing) {
                Fate::Move(standing) => slot.relocate(standing),
                Fate::Evict => {
                    slot.evict();
                    if standing.queue == Queue::Probation {
                        stripe.add_ghost(key.hash, ghosts);
                    }
                }
            }
        }
        self.cx.publish(self.keyspace);
        ControlFlow::Continue(boxed)
    }
}
