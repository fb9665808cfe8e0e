//! Making room for a write. Writers do this themselves, so they can't outrun it.
//!
//! In order: free what is already buried, remove dead keys, compact, and only then evict.

use std::ops::ControlFlow;

use super::cleaner::Cleaner;
use crate::context::Context;
use crate::expiry::{Finder, sweep};
use crate::feed::{Change, Interest};
use crate::key::StripeId;
use crate::store::{SEGMENT_BYTES, Store};
use crate::{Error, Keyspace, Role, Session};

/// Stays free for the segments that a writer and the cleaner open after the check.
const RESERVE: usize = 2 * SEGMENT_BYTES;

/// Under pressure, a segment with this much garbage is compacted rather than a key evicted.
/// Less would have each write copy more than ten entries.
const WORTH_COMPACTING: usize = SEGMENT_BYTES / 10;

/// The same where eviction is not an option.
const WORTH_SQUEEZING: usize = SEGMENT_BYTES / 64;

/// Rounds of dead keys to remove before looking whether a segment can be won.
const ROUNDS_PER_ATTEMPT: usize = 32;

impl Session<'_> {
    /// Makes sure that `incoming` more bytes fit. Inside a transaction, where the cleaner could
    /// deadlock, it only checks.
    #[inline]
    pub(crate) fn make_room(&mut self, incoming: usize) -> Result<(), Error> {
        let keyspace = self.keyspace;
        let (store, cx, unlocked) = self.store_and_context();
        if keyspace.has_ample_room(incoming) && !store.arena.is_in_debt() {
            Ok(())
        } else if unlocked {
            Cleaner {
                keyspace,
                store,
                cx,
            }
            .make_room(incoming)
        } else {
            keyspace.admit_locked(store, cx, incoming)
        }
    }
}

impl Keyspace {
    #[inline]
    fn has_ample_room(&self, incoming: usize) -> bool {
        let meter = &self.parts.meter;
        meter.used() + incoming + RESERVE <= meter.limit() - meter.limit() / 8
    }

    /// What the meter is kept under. A primary leaves a little over, so that its data fits a
    /// replica or a restart with the same limit, whose tables and segments fall differently.
    pub(super) fn ceiling(&self) -> usize {
        let limit = self.parts.meter.limit();
        let mirrored = self.role() == Role::Primary && self.feed().serves(Interest::NewValues);
        limit - RESERVE - if mirrored { limit / 32 } else { 0 }
    }

    /// As [`Keyspace::admit`], under a lock. A transaction can't evict, and keeps all that it has
    /// replaced, so it may overdraw the limit only by a little.
    pub(crate) fn admit_locked(
        &self,
        store: &Store,
        cx: &Context,
        incoming: usize,
    ) -> Result<(), Error> {
        self.admit(store, incoming)?;
        let meter = &self.parts.meter;
        let overdraft = meter.limit() + meter.limit() / 16 + meter.grace();
        if cx.journal.is_some() && meter.used() + cx.effects.len() + incoming > overdraft {
            return Err(Error::OutOfMemory);
        }
        Ok(())
    }

    /// Whether a write of `incoming` bytes may go ahead, given what can be done to make room.
    #[inline]
    fn admit(&self, store: &Store, incoming: usize) -> Result<(), Error> {
        if self.has_ample_room(incoming) {
            return Ok(());
        }
        self.admit_size(store, incoming)?;
        if self.may_evict() {
            return Ok(());
        }
        // Live bytes decide, so that deleting some makes room for as many. A primary keeps back a
        // share for the garbage that compaction needs to find.
        let meter = &self.parts.meter;
        let slack = (store.arena.bytes()).saturating_sub(store.count(|tally| &tally.footprint));
        let live = meter.used().saturating_sub(slack);
        let room = match self.role() {
            Role::Primary => self.ceiling() - meter.limit() / 16,
            Role::Replica | Role::Loading => meter.limit() + meter.outside(),
        };
        if live + incoming <= room {
            Ok(())
        } else {
            Err(Error::OutOfMemory)
        }
    }

    /// Refuses a key that would not fit even if all others were evicted.
    #[inline]
    pub(crate) fn admit_size(&self, store: &Store, bytes: usize) -> Result<(), Error> {
        if bytes >= SEGMENT_BYTES
            && let room = self.room_when_empty(store)
            && bytes > room
        {
            return Err(Error::NeverFits { bytes, room });
        }
        Ok(())
    }

    fn room_when_empty(&self, store: &Store) -> usize {
        let meter = &self.parts.meter;
        let evictable = store.arena.bytes() + store.count(|tally| &tally.boxed);
        // Much of the rest passes, such as buried values, so only a bounded share counts.
        let fixed = meter
            .used()
            .saturating_sub(evictable)
            .min(meter.limit() / 2);
        self.ceiling().saturating_sub(fixed + RESERVE)
    }
}

impl Cleaner<'_> {
    #[cold]
    pub fn make_room(&mut self, incoming: usize) -> Result<(), Error> {
        let (keyspace, store) = (self.keyspace, self.store);
        let meter = &keyspace.parts.meter;
        if store.arena.is_in_debt() {
            // Two for each new segment keep garbage to about half, however fast it is made.
            for _ in 0..2 * store.arena.settle_debt().min(2) {
                if !self.compact(8, SEGMENT_BYTES / 2) {
                    break;
                }
            }
        }
        if incoming >= SEGMENT_BYTES {
            keyspace.parts.graveyard.free_objects();
            keyspace.admit_size(store, incoming)?;
        }
        let ceiling = keyspace.ceiling();
        let made = if !keyspace.may_evict() {
            self.squeeze_in(incoming, || meter.used() + incoming <= ceiling)
        } else if incoming < SEGMENT_BYTES {
            self.evict_until(|| meter.used() + incoming <= ceiling + meter.grace())
        } else {
            // The feed takes a copy. And the room is counted as taken while it is being made, or
            // small writes would keep filling it.
            let copies = if keyspace.feed().wants_value(Change::Set, incoming) {
                2
            } else {
                1
            };
            let reserved = (copies * incoming)
                .min(keyspace.room_when_empty(store))
                .cast_signed();
            meter.add(reserved);
            let made = self.evict_until(|| meter.used() <= ceiling + meter.grace());
            meter.add(-reserved);
            made
        };
        let slack = meter.heap_slack();
        if slack > meter.limit() / 32 + incoming && meter.used() + slack > meter.limit() {
            meter.trim_heap();
        }
        made
    }

    fn evict_until(&mut self, fits: impl Fn() -> bool) -> Result<(), Error> {
        let meter = &self.keyspace.parts.meter;
        let (mut lowest, mut stalls) = (usize::MAX, 0);
        while !fits() && !self.store.is_retired() && self.keyspace.may_evict() {
            if self.keyspace.parts.graveyard.free_objects() {
                continue;
            }
            self.keyspace.feed().wake_readers();
            if self.keyspace.feed().is_congested() {
                // Evictions would only pile up for the log, and writers are about to wait for it.
                break;
            }
            let dead_remain = self.remove_dead().is_break();
            let min_garbage = if dead_remain { 0 } else { WORTH_COMPACTING };
            if fits() || self.compact(16, min_garbage) || dead_remain {
                continue;
            }
            stalls = if meter.used() < lowest { 0 } else { stalls + 1 };
            lowest = lowest.min(meter.used());
            if !self.evict(stalls, &fits) {
                if self.store.arena.bytes() == 0 {
                    return Err(Error::OutOfMemory);
                }
                // Other writers are cleaning all that is left.
                std::thread::yield_now();
            }
        }
        Ok(())
    }

    fn squeeze_in(&mut self, incoming: usize, fits: impl Fn() -> bool) -> Result<(), Error> {
        while self.keyspace.admit(self.store, incoming).is_err() {
            let freed = self.keyspace.parts.graveyard.free_objects();
            if !freed && self.remove_dead().is_continue() {
                self.keyspace.admit(self.store, incoming)?;
            }
        }
        while !fits() && !self.store.is_retired() {
            let won = self.keyspace.parts.graveyard.free_objects()
                || self.compact(64, WORTH_SQUEEZING)
                || self.compact(usize::MAX, WORTH_SQUEEZING);
            if !won {
                // What is left is lost at the ends of segments. A copy may overdraw by that much.
                return match self.keyspace.role() {
                    Role::Primary => Err(Error::OutOfMemory),
                    Role::Replica | Role::Loading => Ok(()),
                };
            }
        }
        Ok(())
    }

    /// Removes keys that are known to be dead, and breaks off if there are many.
    fn remove_dead(&mut self) -> ControlFlow<()> {
        let (store, now) = (self.store, self.cx.now);
        let mut rounds = 0;
        if self.keyspace.role() != Role::Primary {
            return ControlFlow::Continue(());
        }
        for id in StripeId::all() {
            while store.earliest(id).has_passed(now)
                && let Some(mut stripe) = store.write(id)
            {
                sweep(self.keyspace, &mut stripe, self.cx, Finder::Lazy);
                rounds += 1;
                if rounds == ROUNDS_PER_ATTEMPT {
                    return ControlFlow::Break(());
                }
            }
        }
        ControlFlow::Continue(())
    }
}
