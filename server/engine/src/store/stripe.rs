//! A stripe that is locked for writing.
//!
//! Every change to an entry passes through here, which keeps the tally and the index of
//! deadlines true.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Store;
use super::due_index::{DueIndex, Group};
use super::entry::{Entry, Standing};
use super::table::{Slots, SlotsMut};
use super::tally::Tally;
use crate::Version;
use crate::clock::Now;
use crate::deadline::Due;
use crate::key::{KeyHash, STRIPES, StripeId};
use crate::memory::{Charge, Ghosts, Meter};

/// How many entries ahead a rebuild prefetches.
const LOOKAHEAD: usize = 12;

/// What a stripe keeps beside its slots.
pub(super) struct State {
    /// The latest version that any of its keys has had.
    version: Version,
    index: DueIndex,
    ghosts: Ghosts,
    charge: Charge,
}

impl State {
    pub fn new(meter: &Arc<Meter>, version: Version) -> Self {
        Self {
            version,
            index: DueIndex::default(),
            ghosts: Ghosts::default(),
            charge: Charge::new(meter, 0),
        }
    }
}

pub(crate) struct Stripe<'a> {
    pub(super) slots: SlotsMut<'a, State>,
    pub store: &'a Store,
    pub id: StripeId,
}

impl Deref for Stripe<'_> {
    type Target = Slots;

    #[inline]
    fn deref(&self) -> &Slots {
        &self.slots
    }
}

impl<'a> Stripe<'a> {
    #[inline]
    fn tally(&self) -> &'a Tally {
        self.store.tallies.get_or_default()
    }

    /// Adds an entry for a key that is not there, and returns its slot.
    #[inline]
    pub fn insert(&mut self, hash: KeyHash, mut entry: Entry) -> usize {
        self.tally().count(self.id.shard(), &entry, 1);
        let due = entry.due();
        self.grow_ahead();
        let slot = loop {
            match self.slots.insert(hash, entry) {
                Ok(slot) => break slot,
                Err(refused) => entry = refused,
            }
            // It is full after all, or removals have used up the free slots.
            self.rebuild(self.len() + self.len() / 8 + 1);
        };
        self.note_due(slot, due);
        slot
    }

    /// Doubles a table that is nearly full. Stripes fill evenly, so each has a limit of its own,
    /// and a thread lets some inserts pass between two tables. One batch then waits for one at most.
    #[inline]
    fn grow_ahead(&mut self) {
        let (size, respite) = (self.size(), &self.tally().respite);
        if respite.get() > 0 {
            respite.add(-1);
        } else if self.len() >= size * 55 / 64 - size * self.id.0 / (8 * STRIPES) {
            respite.add((size / 32).cast_signed());
            self.rebuild(size.max(3));
        }
    }

    #[inline]
    pub fn remove(&mut self, slot: usize) -> Entry {
        let entry = self.slots.remove(slot);
        self.tally().count(self.id.shard(), &entry, -1);
        entry
    }

    /// Changes or replaces the entry in a slot. Its key must stay the same.
    #[inline]
    pub fn edit<R>(&mut self, slot: usize, edit: impl FnOnce(&mut Entry) -> R) -> R {
        let (tally, shard) = (self.tally(), self.id.shard());
        let entry = self.slots.entry_mut(slot);
        let was_due = entry.due();
        tally.count(shard, entry, -1);
        let result = edit(entry);
        tally.count(shard, entry, 1);
        let due = entry.due();
        if due < was_due {
            self.note_due(slot, due);
        }
        result
    }

    /// Moves an entry to the back of a queue.
    pub fn relocate(&mut self, slot: usize, standing: Standing) {
        let arena = &self.store.arena;
        self.edit(slot, |entry| {
            entry.relocate(standing, |draft| arena.append(draft))
        });
    }

    #[inline]
    fn note_due(&mut self, slot: usize, due: Due) {
        if due != Due::NEVER && self.slots.state_mut().index.lower(slot, due) {
            let earliest = self.store.earliest_of(self.id);
            if due.0 < earliest.load(Ordering::Relaxed) {
                earliest.store(due.0, Ordering::SeqCst);
                self.store.parts.alarm.note(due);
            }
        }
    }

    /// Gives back the memory of a table that is under a quarter full.
    pub fn shrink_if_sparse(&mut self) {
        if self.is_sparse() {
            self.rebuild(self.len() + self.len() / 4);
        }
    }

    #[cold]
    fn rebuild(&mut self, capacity: usize) {
        let mut entries = self.slots.reset(capacity).into_iter();
        let mut index = DueIndex::new(if capacity == 0 { 0 } else { self.size() });
        while let Some(entry) = entries.next() {
            if let Some(ahead) = entries.as_slice().get(LOOKAHEAD) {
                ahead.prefetch(2);
            }
            let (hash, due) = (self.store.parts.hasher.hash(entry.key()), entry.due());
            let Ok(slot) = self.slots.insert(hash, entry) else {
                unreachable!("the table was made with room for every entry");
            };
            index.lower(slot, due);
        }
        self.slots.state_mut().index = index;
        self.publish_earliest();
        self.recharge();
    }

    fn recharge(&mut self) {
        let table = self.heap_bytes();
        let state = self.slots.state_mut();
        state
            .charge
            .set(table + state.index.bytes() + state.ghosts.bytes());
    }

    /// A group of slots in which something may be due, on its way into the cache.
    pub fn due_group(&self, now: Now) -> Option<Group> {
        let index = &self.slots.state().index;
        let group = index.find(now)?;
        for group in [group, group.next()] {
            if index.is_due(group, now) {
                (group.slots().filter_map(|slot| self.get(slot))).for_each(Entry::prefetch_removal);
            }
        }
        Some(group)
    }

    /// Raises a group's bound to the earliest time at which one of its entries is `due`.
    /// [`Stripe::publish_earliest`] makes that known outside the stripe.
    pub fn tighten(&mut self, group: Group, due: impl Fn(&Entry) -> Due) {
        let entries = group.slots().filter_map(|slot| self.get(slot));
        let earliest = entries.map(due).min().unwrap_or(Due::NEVER);
        self.slots.state_mut().index.tighten(group, earliest);
    }

    pub fn publish_earliest(&self) {
        let earliest = self.slots.state().index.earliest();
        self.store
            .earliest_of(self.id)
            .store(earliest.0, Ordering::Relaxed);
    }

    #[inline]
    pub fn next_version(&mut self, now: Now) -> Version {
        let version = &mut self.slots.state_mut().version;
        *version = version.next(now);
        *version
    }

    pub fn latest_version(&self) -> Version {
        self.slots.state().version
    }

    #[inline]
    pub fn raise_version(&mut self, floor: Version) {
        let version = &mut self.slots.state_mut().version;
        *version = floor.max(*version);
    }

    /// Remembers a key that was evicted from probation, among about `capacity` of them.
    pub fn add_ghost(&mut self, hash: KeyHash, capacity: usize) {
        let ghosts = &mut self.slots.state_mut().ghosts;
        let resized = ghosts.resize(capacity);
        ghosts.add(hash);
        if resized {
            self.recharge();
        }
    }

    #[inline]
    pub fn take_ghost(&mut self, hash: KeyHash) -> bool {
        self.slots.state_mut().ghosts.take(hash)
    }
}

impl Slots {
    /// Whether a smaller table would do.
    pub fn is_sparse(&self) -> bool {
        self.size() > 16 && self.len() * 4 < self.size()
    }
}
