//! A shard's `DashMap`, opened up so that entries can be reached by slot and prefetched.
//!
//! Each of the map's stripes gets some state of its own here, under the stripe's lock. Tables
//! never grow by themselves, so a slot keeps its entry until the stripe is rebuilt.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dashmap::{DashMap, RwLockReadGuard, RwLockWriteGuard, SharedValue};
use hashbrown::raw::RawTable;

use super::entry::Entry;
use super::os;
use crate::key::{KeyHash, STRIPES_PER_SHARD};

type Bucket = (Entry, SharedValue<()>);

// `DashMap` asks for these, although all access goes through its raw tables.
impl Hash for Entry {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(self.key());
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Entry {}

#[repr(align(64))]
struct Guarded<S>(UnsafeCell<S>);

// SAFETY: it is reached only through `Table::write`, under its stripe's exclusive lock.
unsafe impl<S: Send> Sync for Guarded<S> {}

/// A map from keys to entries, with state `S` for each stripe.
pub(super) struct Table<S> {
    map: DashMap<Entry, ()>,
    states: [Guarded<S>; STRIPES_PER_SHARD],
    /// Where each stripe's slots were last, with their number's logarithm in the top byte.
    /// Only ever prefetched, so it needs no lock.
    whereabouts: [AtomicUsize; STRIPES_PER_SHARD],
}

const SIZE_SHIFT: u32 = 56;

impl<S> Table<S> {
    pub fn new(mut state: impl FnMut() -> S) -> Self {
        Self {
            map: DashMap::with_shard_amount(STRIPES_PER_SHARD),
            states: std::array::from_fn(|_| Guarded(UnsafeCell::new(state()))),
            whereabouts: std::array::from_fn(|_| AtomicUsize::new(0)),
        }
    }

    #[inline]
    pub fn read(&self, stripe: usize) -> SlotsRef<'_> {
        SlotsRef(self.map.shards()[stripe].read())
    }

    #[inline]
    pub fn try_read(&self, stripe: usize) -> Option<SlotsRef<'_>> {
        self.map.shards()[stripe].try_read().map(SlotsRef)
    }

    #[inline]
    pub fn write(&self, stripe: usize) -> SlotsMut<'_, S> {
        SlotsMut {
            guard: self.map.shards()[stripe].write(),
            state: &self.states[stripe],
            whereabouts: &self.whereabouts[stripe],
        }
    }

    /// Starts loading the lock, and the slots at which a search for `hash` begins.
    #[inline]
    pub fn prefetch(&self, stripe: usize, hash: KeyHash) {
        os::prefetch_for_write(&raw const self.map.shards()[stripe]);
        os::prefetch(&raw const self.states[stripe]);
        let whereabouts = self.whereabouts[stripe].load(Relaxed);
        let slot = hash.0 as usize & ((1 << (whereabouts >> SIZE_SHIFT)) - 1);
        // Control bytes run upward from this address, and buckets downward.
        let middle = std::ptr::without_provenance::<u8>(whereabouts % (1 << SIZE_SHIFT));
        os::prefetch(middle.wrapping_add(slot));
        os::prefetch(middle.wrapping_add(slot + 15));
        os::prefetch(middle.wrapping_sub((slot + 1) * size_of::<Bucket>()));
        os::prefetch(middle.wrapping_sub((slot + 4) * size_of::<Bucket>()));
    }

    /// Takes all entries out, for a store that is going away.
    pub fn drain(&mut self) -> impl Iterator<Item = Entry> {
        let stripes = self.map.shards_mut().iter_mut();
        stripes
            .flat_map(|stripe| std::mem::take(stripe.get_mut()))
            .map(|(entry, _)| entry)
    }
}

/// The slots of one stripe.
#[repr(transparent)]
pub(crate) struct Slots(RawTable<Bucket>);

impl Slots {
    #[inline]
    fn of(table: &RawTable<Bucket>) -> &Self {
        // SAFETY: `Slots` is a transparent wrapper of the table.
        unsafe { &*std::ptr::from_ref(table).cast() }
    }

    /// The number of entries.
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The number of slots.
    #[inline]
    pub fn size(&self) -> usize {
        self.0.buckets()
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.allocation_info().1.size()
    }

    #[inline]
    fn is_full(&self, slot: usize) -> bool {
        // SAFETY: the slot is within the table.
        slot < self.size() && unsafe { self.0.is_bucket_full(slot) }
    }

    #[inline]
    pub fn get(&self, slot: usize) -> Option<&Entry> {
        // SAFETY: a full slot holds an entry, which lives as long as the borrow of the table.
        self.is_full(slot)
            .then(|| unsafe { &self.0.bucket(slot).as_ref().0 })
    }

    /// The first entry with this hash that `matches` accepts, and its slot.
    #[inline]
    pub fn find(&self, hash: KeyHash, matches: impl Fn(&Entry) -> bool) -> Option<(usize, &Entry)> {
        let matches = |(entry, _): &Bucket| entry.rank() == hash.rank() && matches(entry);
        let bucket = self.0.find(hash.0, matches)?;
        // SAFETY: the bucket was just found in this table.
        unsafe { Some((self.0.bucket_index(&bucket), &bucket.as_ref().0)) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Entry)> {
        // SAFETY: the iterator yields this table's full buckets, and ends with the borrow.
        unsafe { (self.0.iter()).map(|bucket| (self.0.bucket_index(&bucket), &bucket.as_ref().0)) }
    }
}

pub(crate) struct SlotsRef<'a>(RwLockReadGuard<'a, RawTable<Bucket>>);

impl Deref for SlotsRef<'_> {
    type Target = Slots;

    #[inline]
    fn deref(&self) -> &Slots {
        Slots::of(&self.0)
    }
}

pub(super) struct SlotsMut<'a, S> {
    guard: RwLockWriteGuard<'a, RawTable<Bucket>>,
    state: &'a Guarded<S>,
    whereabouts: &'a AtomicUsize,
}

impl<S> Deref for SlotsMut<'_, S> {
    type Target = Slots;

    #[inline]
    fn deref(&self) -> &Slots {
        Slots::of(&self.guard)
    }
}

impl<S> SlotsMut<'_, S> {
    #[inline]
    pub fn state(&self) -> &S {
        // SAFETY: this guard is the only way to the state, and the borrow is tied to it.
        unsafe { &*self.state.0.get() }
    }

    #[inline]
    pub fn state_mut(&mut self) -> &mut S {
        // SAFETY: as for `state`, and the guard is borrowed exclusively.
        unsafe { &mut *self.state.0.get() }
    }

    #[inline]
    pub fn entry_mut(&mut self, slot: usize) -> &mut Entry {
        assert!(self.is_full(slot));
        // SAFETY: the slot is full, and the table is borrowed exclusively.
        unsafe { &mut self.guard.bucket(slot).as_mut().0 }
    }

    /// Adds an entry for a key that is not there, or returns it if the table has no room.
    #[inline]
    pub fn insert(&mut self, hash: KeyHash, entry: Entry) -> Result<usize, Entry> {
        match self
            .guard
            .try_insert_no_grow(hash.0, (entry, SharedValue::new(())))
        {
            // SAFETY: the bucket was just filled in this table.
            Ok(bucket) => Ok(unsafe { self.guard.bucket_index(&bucket) }),
            Err((entry, _)) => Err(entry),
        }
    }

    #[inline]
    pub fn remove(&mut self, slot: usize) -> Entry {
        assert!(self.is_full(slot));
        // SAFETY: the slot is full.
        let ((entry, _), _) = unsafe {
            let bucket = self.guard.bucket(slot);
            self.guard.remove(bucket)
        };
        entry
    }

    /// Starts over with room for `capacity` entries, and returns those that were there.
    pub fn reset(&mut self, capacity: usize) -> Vec<Entry> {
        let old = std::mem::replace(&mut *self.guard, RawTable::with_capacity(capacity));
        let size = (self.size().ilog2() as usize) << SIZE_SHIFT;
        self.whereabouts
            .store(self.guard.data_end().addr().get() | size, Relaxed);
        old.into_iter().map(|(entry, _)| entry).collect()
    }
}
