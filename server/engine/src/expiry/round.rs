//! The two ways to draw a round of keys: from where some are known to be due, and at random.

use rand::RngExt;
use rand::rngs::SmallRng;

use super::Finder;
use crate::context::Context;
use crate::deadline::Due;
use crate::key::{STRIPES_PER_SHARD, StripeId};
use crate::slot::Slot;
use crate::store::Stripe;
use crate::{Keyspace, Session};

/// The keys with deadlines that a round looks at.
const KEYS_PER_ROUND: usize = 20;
/// A random round gives up after this many slots, where few keys have deadlines.
const SLOTS_PER_ROUND: usize = 20 * KEYS_PER_ROUND;
/// A table that is less full than this is shrunk rather than sampled.
const MIN_FILL_PERCENT: usize = 1;

/// How soon a dead key that is in another server's custody is looked at again.
const RECHECK_MS: u64 = 50;

/// What a round found.
#[derive(Default)]
pub(crate) struct Round {
    pub sampled: usize,
    pub expired: usize,
    ttl_sum_ms: u128,
    /// A copy of the key at hand, which must outlive its entry.
    key: Vec<u8>,
}

impl Round {
    /// The mean time that the sampled keys have left.
    pub fn mean_ttl_ms(&self) -> Option<i64> {
        let mean = self
            .ttl_sum_ms
            .checked_div((self.sampled - self.expired) as u128)?;
        mean.try_into().ok()
    }

    #[inline]
    fn examine(
        &mut self,
        keyspace: &Keyspace,
        stripe: &mut Stripe,
        cx: &mut Context,
        at: usize,
        finder: Finder,
    ) {
        let Some((entry, due)) = stripe.get(at).map(|entry| (entry, entry.due())) else {
            return;
        };
        if due == Due::NEVER {
            return;
        }
        self.sampled += 1;
        if !due.has_passed(cx.now) {
            self.ttl_sum_ms += u128::from(due.0 - cx.now.ms);
            return;
        }
        self.expired += 1;
        entry.key().clone_into(&mut self.key);
        let mut slot = Slot::occupied(keyspace, stripe, cx, keyspace.key(&self.key), at);
        slot.worker().check(&mut slot, finder);
    }
}

/// Runs a round over the groups of slots that the stripe's index says are due.
pub(crate) fn sweep(keyspace: &Keyspace, stripe: &mut Stripe, cx: &mut Context, finder: Finder) {
    let mut round = Round::default();
    // A group may have no key left, and still counts, so that a round is always short.
    for _ in 0..KEYS_PER_ROUND {
        let Some(group) = stripe.due_group(cx.now) else {
            break;
        };
        for at in group.slots() {
            round.examine(keyspace, stripe, cx, at, finder);
        }
        stripe.tighten(group, |entry| match entry.due() {
            due if due.has_passed(cx.now) && !keyspace.has_custody(entry.key()) => {
                Due(cx.now.ms).later_by(RECHECK_MS)
            }
            due => due,
        });
        if round.sampled >= KEYS_PER_ROUND {
            break;
        }
    }
    stripe.publish_earliest();
    cx.publish(keyspace);
}

/// Runs a round from a random slot of a shard. Slots are in no order, so their keys are a random
/// sample.
pub(super) fn sample(session: &mut Session, shard: usize, rng: &mut SmallRng) -> Round {
    let keyspace = session.keyspace;
    let (store, cx, _) = session.store_and_context();
    let mut round = Round::default();
    let mut slots_left = SLOTS_PER_ROUND;
    let first = rng.random_range(..STRIPES_PER_SHARD);
    let stripes = (first..first + STRIPES_PER_SHARD).map(|index| StripeId::new(shard, index));
    for id in stripes.filter(|&id| store.earliest(id) != Due::NEVER) {
        let Some(mut stripe) = store.write(id) else {
            break;
        };
        if stripe.len() * 100 < stripe.size() * MIN_FILL_PERCENT {
            stripe.shrink_if_sparse();
            continue;
        }
        let (size, start) = (stripe.size(), rng.random_range(..stripe.size()));
        let slots = (start..start + size.min(slots_left)).map(|at| at % size);
        let ahead = slots
            .clone()
            .filter_map(|at| stripe.get(at))
            .take(KEYS_PER_ROUND);
        ahead.for_each(|entry| entry.prefetch(1));
        for at in slots {
            round.examine(keyspace, &mut stripe, cx, at, Finder::Active);
            slots_left -= 1;
            if round.sampled == KEYS_PER_ROUND {
                slots_left = 0;
                break;
            }
        }
        cx.publish(keyspace);
        if slots_left == 0 {
            break;
        }
    }
    round
}
