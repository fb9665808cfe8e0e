//! Walking all keys, a few at a time.
//!
//! Keys are visited by stripe and then by rank. Both come from the key's hash, not from its place
//! in a table, so a cursor is just a number and no resize makes a walk skip or repeat a key.

use std::ops::ControlFlow;

use crate::key::{RANK_BITS, STRIPES, StripeId};
use crate::store::Entry;
use crate::{Error, Info, Session};

const RANKS: u64 = 1 << RANK_BITS;
const END: u64 = STRIPES as u64 * RANKS;

/// How many entries ahead a walk prefetches.
const LOOKAHEAD: usize = 8;

impl Session<'_> {
    /// Visits about `effort` keys from `cursor` on, 0 being the start, and returns the cursor to go
    /// on from. A key or two may follow a break. A key that is there throughout is visited once.
    pub fn scan(
        &mut self,
        cursor: u64,
        effort: usize,
        mut visit: impl FnMut(&[u8], Info) -> ControlFlow<()>,
    ) -> Option<u64> {
        let now = self.cx.now;
        let mut dead = Vec::new();
        let next = self.walk(cursor, effort, |entry| {
            if entry.deadline().has_passed(now) {
                dead.push(entry.key().to_vec());
            }
            match entry.is_live(now) {
                true => visit(entry.key(), Info::of(entry)),
                false => ControlFlow::Continue(()),
            }
        });
        for key in dead {
            _ = self.checked(self.key(&key), |_| Ok::<_, Error>(()));
        }
        next
    }

    /// Any one key.
    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        let mut found = None;
        for start in [self.keyspace.random_below(END), 0] {
            let (mut cursor, mut effort) = (Some(start), 8_usize);
            while let Some(from) = cursor.filter(|_| found.is_none()) {
                effort = effort.saturating_mul(2);
                cursor = self.scan(from, effort, |key, _| {
                    found.get_or_insert_with(|| key.to_vec());
                    ControlFlow::Break(())
                });
            }
        }
        found
    }

    /// The number of stored keys, which includes dead ones that are not yet removed.
    pub fn key_count(&self) -> u64 {
        self.store().key_count() as u64
    }

    /// As [`Session::scan`], over all entries, whatever their state.
    pub(crate) fn walk(
        &mut self,
        mut cursor: u64,
        effort: usize,
        mut visit: impl FnMut(&Entry) -> ControlFlow<()>,
    ) -> Option<u64> {
        let mut left = effort.clamp(1, 1 << 32) as u64;
        while cursor < END && left > 0 {
            let (stripe, from) = (cursor / RANKS, cursor % RANKS);
            let to = self.read_stripe(StripeId(stripe as usize), |slots| {
                // Ranks are uniform, so this many of them hold about as many keys as are wanted.
                let to = RANKS.min(from + (left * RANKS).div_ceil(slots.len().max(1) as u64));
                let entries = slots.iter().map(|(_, entry)| entry);
                let mut entries: Vec<_> = entries
                    .filter(|entry| (from..to).contains(&entry.rank().into()))
                    .collect();
                entries.sort_unstable_by_key(|entry| entry.rank());
                left = left.saturating_sub(entries.len() as u64);

                let mut enough = false;
                for (nth, entry) in entries.iter().enumerate() {
                    if enough && entry.rank() != entries[nth - 1].rank() {
                        return entry.rank().into();
                    }
                    entries
                        .get(nth + LOOKAHEAD)
                        .inspect(|ahead| ahead.prefetch(2));
                    if visit(entry).is_break() {
                        (enough, left) = (true, 0);
                    }
                }
                to
            });
            cursor = stripe * RANKS + to;
        }
        (cursor < END).then_some(cursor)
    }
}
