//! One generation of the data: the shards' tables, and the arena that holds their entries.
//!
//! An [`Entry`] lives in its store's tables, or in the journal of a transaction that has its
//! stripe locked, and is dropped under that lock. A flush or a full sync retires the store as a
//! whole. From then on no lock on it is granted, so no write can land in it.
//!
//! All of the engine's `unsafe` is in this module: `os`, `pool` and `entry` for the allocator,
//! `table` for dashmap's raw tables, `root` for the epoch pointer, and the drop below.

mod arena;
mod due_index;
mod entry;
mod object;
mod os;
mod pool;
mod root;
mod stripe;
mod table;
mod tally;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use thread_local::ThreadLocal;

pub(crate) use self::arena::{Arena, Cleaning};
pub(crate) use self::entry::{Body, Draft, Entry, EntryId, HEADER_BYTES, Queue, Standing};
pub(crate) use self::object::{Boxed, Content, Object, Shadow};
pub(crate) use self::os::trim_heap;
pub(crate) use self::pool::{Pool, SEGMENT_BYTES};
pub(crate) use self::root::Root;
pub(crate) use self::stripe::Stripe;
pub(crate) use self::table::{Slots, SlotsRef};
pub(crate) use self::tally::{LocalCount, Tally, sum};
use self::{stripe::State, table::Table};
use crate::deadline::Due;
use crate::expiry::Alarm;
use crate::key::{KeyHash, KeyHasher, STRIPES_PER_SHARD, StripeId};
use crate::memory::{Graveyard, Meter};
use crate::{SHARDS, Version};

/// Each lane of the arena keeps two segments open, so a small limit affords few of them.
const MEMORY_PER_LANE: usize = 32 << 20;

/// What all stores of a keyspace share.
#[derive(Clone)]
pub(crate) struct Parts {
    pub hasher: KeyHasher,
    pub meter: Arc<Meter>,
    pub pool: Arc<Pool>,
    pub graveyard: Arc<Graveyard>,
    pub alarm: Arc<Alarm>,
}

impl Parts {
    pub fn new(seed: u64) -> Self {
        let meter = Arc::<Meter>::default();
        Self {
            hasher: KeyHasher::new(seed),
            pool: Arc::new(Pool::new(meter.clone())),
            meter,
            graveyard: Arc::default(),
            alarm: Arc::default(),
        }
    }
}

pub(crate) struct Store {
    shards: Box<[Shard; SHARDS]>,
    pub arena: Arena,
    tallies: ThreadLocal<Tally>,
    parts: Parts,
    retired: AtomicBool,
    /// Bytes that stopped counting toward the limit when the store was retired.
    written_off: AtomicUsize,
}

struct Shard {
    table: Table<State>,
    /// For each stripe, a lower bound on its deadlines, to be read without its lock.
    earliest: [AtomicU64; STRIPES_PER_SHARD],
}

impl Store {
    pub fn new(parts: &Parts, threads: usize) -> Self {
        let shard = |_| Shard {
            table: Table::new(|| State::new(&parts.meter, Version::NONE)),
            earliest: std::array::from_fn(|_| AtomicU64::new(Due::NEVER.0)),
        };
        let lanes = threads.min(parts.meter.limit() / MEMORY_PER_LANE);
        Self {
            shards: Box::new(std::array::from_fn(shard)),
            arena: Arena::new(parts.pool.clone(), lanes),
            tallies: ThreadLocal::new(),
            parts: parts.clone(),
            retired: AtomicBool::new(false),
            written_off: AtomicUsize::new(0),
        }
    }

    #[inline]
    pub fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Relaxed)
    }

    /// Locks a stripe for reading, unless the store is retired.
    #[inline]
    pub fn read(&self, id: StripeId) -> Option<SlotsRef<'_>> {
        let slots = self.shards[id.shard()].table.read(id.index());
        (!self.is_retired()).then_some(slots)
    }

    /// Locks a stripe for writing, unless the store is retired.
    #[inline]
    pub fn write(&self, id: StripeId) -> Option<Stripe<'_>> {
        let slots = self.shards[id.shard()].table.write(id.index());
        let store = self;
        (!self.is_retired()).then_some(Stripe { slots, store, id })
    }

    /// Starts loading the slots at which a search for a key begins.
    #[inline]
    pub fn prefetch_slots(&self, hash: KeyHash) {
        let id = hash.stripe();
        self.shards[id.shard()].table.prefetch(id.index(), hash);
    }

    /// Starts loading the entry that such a search will most likely find.
    #[inline]
    pub fn prefetch_entry(&self, hash: KeyHash) {
        let id = hash.stripe();
        if let Some(slots) = self.shards[id.shard()].table.try_read(id.index())
            && let Some((_, entry)) = slots.find(hash, |_| true)
        {
            entry.prefetch(3);
        }
    }

    #[inline]
    fn earliest_of(&self, id: StripeId) -> &AtomicU64 {
        &self.shards[id.shard()].earliest[id.index()]
    }

    /// A lower bound on the deadlines in a stripe.
    pub fn earliest(&self, id: StripeId) -> Due {
        Due(self.earliest_of(id).load(Ordering::SeqCst))
    }

    /// The same for a whole shard.
    pub fn earliest_in_shard(&self, shard: usize) -> Due {
        let bounds = self.shards[shard].earliest.iter();
        Due(bounds.fold(u64::MAX, |least, bound| {
            least.min(bound.load(Ordering::SeqCst))
        }))
    }

    pub fn count(&self, count: impl Fn(&Tally) -> &LocalCount) -> usize {
        sum(&self.tallies, count)
    }

    pub fn key_count(&self) -> usize {
        (0..SHARDS)
            .map(|shard| self.count(|tally| &tally.shards[shard].keys))
            .sum()
    }

    /// Ends the store's service. Every stripe must be locked, which is what publishes this.
    ///
    /// Its memory is as good as free, so new writes need not evict each other to make room.
    /// That does not hold while flushes come faster than stores can be freed.
    fn retire(&self) -> Arc<Graveyard> {
        self.retired.store(true, Ordering::Relaxed);
        if !self.parts.graveyard.is_backed_up() {
            let bytes = self.arena.bytes() + self.count(|tally| &tally.boxed);
            self.written_off.store(bytes, Ordering::Relaxed);
            self.parts.meter.add(-bytes.cast_signed());
        }
        self.parts.graveyard.expect_store();
        self.parts.graveyard.clone()
    }
}

impl Drop for Store {
    #[allow(unsafe_code)]
    fn drop(&mut self) {
        // What was written off is about to be subtracted again, piece by piece.
        let mut written_off = *self.written_off.get_mut();
        let mut write_back = |bytes: usize| {
            let bytes = bytes.min(written_off);
            written_off -= bytes;
            self.parts.meter.add(bytes.cast_signed());
        };
        for shard in &mut *self.shards {
            for boxed in shard.table.drain().filter_map(Entry::abandon) {
                let bytes = boxed.heap_bytes();
                drop(boxed);
                write_back(bytes);
            }
        }
        for segment in self.arena.drain() {
            // SAFETY: by this module's rule, entries live only in the tables, which are empty now,
            // and in the journals of transactions, which end before their locks on this store.
            unsafe { segment.abandon() };
            write_back(SEGMENT_BYTES);
        }
        write_back(usize::MAX);
    }
}
