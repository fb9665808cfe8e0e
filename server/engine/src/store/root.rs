//! The pointer through which all 16 shards reach their tables, so that one swap replaces them all.

#![allow(unsafe_code)]

use std::sync::atomic::Ordering;

use crossbeam_epoch::{Atomic, Guard, Owned};

use super::{Store, Stripe};
use crate::key::StripeId;

/// Points to a store, and never to nothing.
pub(crate) struct Root(Atomic<Store>);

impl Root {
    pub fn new(store: Store) -> Self {
        Self(Atomic::new(store))
    }

    #[inline]
    pub fn load<'g>(&'g self, epoch: &'g Guard) -> &'g Store {
        // SAFETY: the pointer is never null, and a store that is swapped out is freed only
        // after every epoch guard that might have loaded it is gone.
        unsafe { self.0.load(Ordering::Acquire, epoch).deref() }
    }

    /// Locks a stripe of the current store.
    #[inline]
    pub fn lock<'g>(&'g self, id: StripeId, epoch: &'g Guard) -> Stripe<'g> {
        loop {
            if let Some(stripe) = self.load(epoch).write(id) {
                return stripe;
            }
        }
    }

    /// Locks stripes of the current store. `ids` must be in ascending order.
    pub fn lock_all<'g>(
        &'g self,
        ids: impl Iterator<Item = StripeId> + Clone,
        epoch: &'g Guard,
    ) -> Vec<Stripe<'g>> {
        loop {
            let store = self.load(epoch);
            if let Some(stripes) = ids.clone().map(|id| store.write(id)).collect() {
                return stripes;
            }
        }
    }

    /// Waits for every operation that is under way.
    pub fn quiesce(&self) {
        let epoch = &crossbeam_epoch::pin();
        StripeId::all().for_each(|id| drop(self.lock(id, epoch)));
    }

    /// Swaps in the store of `next`, given all stripes of the current one. Returns with all
    /// stripes of the new store locked in their place, so that nobody sees the moment between.
    pub fn replace<'g>(&'g self, locked: &mut Vec<Stripe<'g>>, next: Store, epoch: &'g Guard) {
        let next = Owned::new(next).into_shared(epoch);
        // SAFETY: just allocated, and from here on freed only as `load` describes.
        let store = unsafe { next.deref() };
        let mut stripes: Vec<_> = StripeId::all().filter_map(|id| store.write(id)).collect();
        for (new, old) in stripes.iter_mut().zip(&*locked) {
            new.raise_version(old.latest_version());
        }

        let old = self.0.swap(next, Ordering::AcqRel, epoch);
        // SAFETY: as for `load`.
        let graveyard = unsafe { old.deref() }.retire();
        // SAFETY: the root no longer leads to it, so this runs when no thread can reach it.
        // A store and the graveyard may both be sent to whichever thread that is.
        unsafe {
            epoch.defer_unchecked(move || graveyard.bury_store(*old.into_owned().into_box()))
        };
        epoch.flush();
        *locked = stripes;
    }

    pub fn into_store(self) -> Store {
        let root = std::mem::ManuallyDrop::new(self);
        // SAFETY: the root is owned, so no borrow of its store is left, and it is not dropped.
        *unsafe { root.take() }
    }

    /// # Safety
    /// The root is not borrowed, and is never used again.
    unsafe fn take(&self) -> Box<Store> {
        // SAFETY: every reference to the current store borrows the root.
        unsafe {
            let store = self
                .0
                .load(Ordering::Acquire, crossbeam_epoch::unprotected());
            store.into_owned().into_box()
        }
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        // SAFETY: the root is being dropped.
        drop(unsafe { self.take() });
    }
}
