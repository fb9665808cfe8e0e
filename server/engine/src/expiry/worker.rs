//! A shard's worker, which owns both kinds of expiry.
//!
//! Lazy: every access calls [`Worker::check`] first, in the caller's thread. Active: in its turn
//! the worker samples keys in rounds, and calls the same check. So however a dead key is found, it
//! is removed, counted and announced here, once.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::SmallRng;

use super::budget::Turn;
use super::cycle::Pace;
use super::round::{sample, sweep};
use crate::clock::nanos;
use crate::deadline::Due;
use crate::feed::Change;
use crate::hash::HashEditor;
use crate::key::{STRIPES_PER_SHARD, StripeId};
use crate::observer::Observers;
use crate::slot::Slot;
use crate::stats::LagRecorder;
use crate::store::{Content, Object, Shadow};
use crate::{Keyspace, Role, Sampling, Session, ShardStats, Version};

/// Rounds between two looks at the clock.
const ROUNDS_PER_CLOCK_CHECK: usize = 4;
/// A random round is followed by another while more than this share of it was expired.
const STALE_PERCENT: usize = 25;
/// The weight of a round's mean in `avg_ttl`.
const NEW_TTL_PERCENT: i64 = 2;
/// The most fields of one hash that one check removes.
const FIELDS_PER_CHECK: usize = 32;

/// Who found a dead key.
#[derive(Clone, Copy)]
pub(crate) enum Finder {
    Lazy,
    Active,
}

/// Something to count.
#[derive(Clone, Copy)]
pub(crate) enum Expiry {
    Key { finder: Finder, lag_us: u64 },
    Field,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Done,
    OutOfTime,
}

#[repr(align(128))]
pub(crate) struct Worker {
    shard: usize,
    pub observers: Arc<Observers>,
    counts: Box<Counts>,
}

/// Apart from what every write reads.
#[repr(align(128))]
struct Counts {
    /// Held for the length of a turn.
    place: Mutex<Place>,
    expired: [AtomicU64; 2],
    expired_fields: AtomicU64,
    evicted: AtomicU64,
    avg_ttl_ms: AtomicI64,
    rounds: AtomicU64,
    turn_nanos: AtomicU64,
    turns_out_of_budget: AtomicU64,
    lag: LagRecorder,
}

struct Place {
    /// The stripe at which the last guided turn stopped.
    stripe: usize,
    rng: SmallRng,
}

/// Lazy expiry.
impl Worker {
    /// Removes the slot's key if it is dead, or else some of its dead fields.
    #[inline]
    pub fn check(&self, slot: &mut Slot, finder: Finder) {
        if slot
            .entry()
            .is_some_and(|entry| entry.due().has_passed(slot.now()))
        {
            self.expire(slot, finder);
        }
    }

    #[cold]
    fn expire(&self, slot: &mut Slot, finder: Finder) {
        let Some(entry) = slot
            .entry()
            .filter(|_| slot.keyspace.role() == Role::Primary)
            .filter(|entry| slot.keyspace.has_custody(entry.key()))
        else {
            return;
        };
        let (deadline, due) = (entry.deadline(), entry.due());
        if deadline.has_passed(slot.now()) {
            expire_key(slot, finder, deadline);
        } else if expire_fields(slot) {
            count_key(slot, finder, due);
        }
    }

    /// Expires a key that was written with a deadline in the past, or a hash that is about to be
    /// replaced and has only dead fields left. Neither has a lag to speak of.
    pub fn expire_now(&self, slot: &mut Slot) {
        expire_key(slot, Finder::Lazy, Due(slot.now().ms));
    }
}

/// A key with a stale window leaves a shadow behind.
fn expire_key(slot: &mut Slot, finder: Finder, since: Due) {
    let Some(entry) = slot.entry() else { return };
    let stale = match entry.content() {
        Content::Shadow(_) => return slot.depart(Change::Expired),
        Content::Text { value, stale_ms } => Some(entry.deadline().later_by(stale_ms.into()))
            .filter(|until| !until.has_passed(slot.now()))
            .map(|until| (value.into(), until)),
        Content::Hash(_) => None,
    };
    slot.depart(Change::Expired);
    count_key(slot, finder, since);
    if let Some((_, until)) = stale {
        let shadow = Object::Shadow(Shadow { stale, lease: None });
        slot.put(
            shadow.into_body(&slot.keyspace.parts.meter),
            Version::NONE,
            until,
        );
    }
}

/// True if the key went with its last field.
fn expire_fields(slot: &mut Slot) -> bool {
    let now = slot.now();
    let Ok(mut hash) = HashEditor::open(slot) else {
        return false;
    };
    let mut name = Vec::new();
    for _ in 0..FIELDS_PER_CHECK {
        let Some(dead) = hash.fields().first_dead(now) else {
            break;
        };
        dead.name.clone_into(&mut name);
        hash.remove(&name, Change::FieldExpired);
    }
    hash.close(Change::Expired)
}

fn count_key(slot: &mut Slot, finder: Finder, since: Due) {
    let lag_us = (slot.now().nanos / 1000).saturating_sub(since.0 * 1000);
    slot.count(Expiry::Key { finder, lag_us });
}

/// Active expiry.
impl Worker {
    pub(super) fn take_turn(
        &self,
        keyspace: &Keyspace,
        sampling: Sampling,
        pace: Pace,
        turn: &mut Turn,
    ) -> Outcome {
        let Some(mut place) = self.counts.place.try_lock() else {
            return Outcome::Done;
        };
        let mut stripes_left = if sampling == Sampling::Guided {
            STRIPES_PER_SHARD
        } else {
            0
        };
        // A guided turn ends with random rounds only in a slow cycle, where they feed `avg_ttl`.
        let mut sampling = sampling == Sampling::Random || pace == Pace::Slow;
        let outcome = 'turn: loop {
            let mut session = keyspace.session();
            for _ in 0..ROUNDS_PER_CLOCK_CHECK {
                if !self.guided_round(&mut session, &mut place, &mut stripes_left) {
                    if !sampling {
                        break 'turn Outcome::Done;
                    }
                    sampling = self.random_round(&mut session, &mut place.rng);
                }
            }
            if stripes_left == 0 && !sampling {
                break Outcome::Done;
            }
            // Stale copies take memory. If there is none to be had, that is for writers to hear.
            _ = session.make_room(0);
            drop(session);
            if !turn.has_time()
                || keyspace.role() != Role::Primary
                || keyspace.feed().is_congested()
            {
                self.counts.turns_out_of_budget.fetch_add(1, Relaxed);
                break Outcome::OutOfTime;
            }
        };
        turn.charge();
        self.counts.turn_nanos.fetch_add(nanos(turn.spent), Relaxed);
        outcome
    }

    /// Sweeps the next stripe in which something is due. False if none of those left is such.
    fn guided_round(
        &self,
        session: &mut Session,
        place: &mut Place,
        stripes_left: &mut usize,
    ) -> bool {
        let keyspace = session.keyspace;
        let (store, cx, _) = session.store_and_context();
        while *stripes_left > 0 {
            let id = StripeId::new(self.shard, place.stripe);
            if store.earliest(id).has_passed(cx.now)
                && let Some(mut stripe) = store.write(id)
            {
                sweep(keyspace, &mut stripe, cx, Finder::Active);
                self.counts.rounds.fetch_add(1, Relaxed);
                return true;
            }
            place.stripe = id.index() + 1;
            *stripes_left -= 1;
        }
        false
    }

    /// Samples keys at random, and says whether enough were dead to make another round worthwhile.
    fn random_round(&self, session: &mut Session, rng: &mut SmallRng) -> bool {
        let round = sample(session, self.shard, rng);
        self.counts
            .rounds
            .fetch_add(u64::from(round.sampled > 0), Relaxed);
        if let Some(mean) = round.mean_ttl_ms() {
            let old = self.counts.avg_ttl_ms.load(Relaxed);
            let step = i128::from(mean - old) * i128::from(NEW_TTL_PERCENT) / 100;
            self.counts
                .avg_ttl_ms
                .store(if old == 0 { mean } else { old + step as i64 }, Relaxed);
        }
        round.expired * 100 > round.sampled * STALE_PERCENT
    }
}

/// Counting.
impl Worker {
    pub fn new(shard: usize, rng: SmallRng) -> Self {
        let counts = Counts {
            place: Mutex::new(Place { stripe: 0, rng }),
            expired: Default::default(),
            expired_fields: AtomicU64::new(0),
            evicted: AtomicU64::new(0),
            avg_ttl_ms: AtomicI64::new(0),
            rounds: AtomicU64::new(0),
            turn_nanos: AtomicU64::new(0),
            turns_out_of_budget: AtomicU64::new(0),
            lag: LagRecorder::new(),
        };
        Self {
            shard,
            observers: Arc::default(),
            counts: Box::new(counts),
        }
    }

    pub fn count(&self, expiry: Expiry) {
        let counter = match expiry {
            Expiry::Field => &self.counts.expired_fields,
            Expiry::Key { finder, lag_us } => {
                self.counts.lag.record(lag_us);
                &self.counts.expired[finder as usize]
            }
        };
        counter.fetch_add(1, Relaxed);
    }

    pub fn count_eviction(&self) {
        self.counts.evicted.fetch_add(1, Relaxed);
    }

    /// Forgets the estimate, once the keys that it describes are gone.
    pub fn reset_avg_ttl(&self) {
        self.counts.avg_ttl_ms.store(0, Relaxed);
    }

    pub fn stats(&self) -> ShardStats {
        let counts = &self.counts;
        ShardStats {
            expired_lazily: counts.expired[Finder::Lazy as usize].load(Relaxed),
            expired_actively: counts.expired[Finder::Active as usize].load(Relaxed),
            expired_fields: counts.expired_fields.load(Relaxed),
            evicted: counts.evicted.load(Relaxed),
            avg_ttl_ms: counts.avg_ttl_ms.load(Relaxed),
            rounds: counts.rounds.load(Relaxed),
            cycle_time: Duration::from_nanos(counts.turn_nanos.load(Relaxed)),
            turns_out_of_budget: counts.turns_out_of_budget.load(Relaxed),
            expiry_lag: counts.lag.histogram(),
            ..ShardStats::default()
        }
    }
}
