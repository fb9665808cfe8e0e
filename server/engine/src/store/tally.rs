//! How much a store holds, counted without a cache line that writers share.

use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use thread_local::ThreadLocal;

use super::entry::{Entry, Queue};
use super::object::Content;
use crate::SHARDS;
use crate::deadline::Due;

/// A number that one thread changes and any may read.
#[derive(Default)]
pub(crate) struct LocalCount(AtomicIsize);

impl LocalCount {
    #[inline]
    pub fn add(&self, amount: isize) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> isize {
        self.0.load(Relaxed)
    }
}

/// Adds up all threads' parts of a count. It is exact whenever no thread is changing it.
pub(crate) fn sum<T: Send + Sync>(
    parts: &ThreadLocal<T>,
    count: impl Fn(&T) -> &LocalCount,
) -> usize {
    let total: isize = parts.iter().map(|part| count(part).get()).sum();
    total.max(0).cast_unsigned()
}

/// One thread's additions and removals.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Tally {
    /// Keys and values themselves.
    pub payload: LocalCount,
    /// Bytes of live entries in segments.
    pub footprint: LocalCount,
    /// Bytes of their boxes.
    pub boxed: LocalCount,
    /// Bytes of both that are on probation.
    pub probation: LocalCount,
    /// Inserts to go until this thread grows another table ahead of need.
    pub respite: LocalCount,
    pub shards: [ShardTally; SHARDS],
}

#[derive(Default)]
pub(crate) struct ShardTally {
    pub keys: LocalCount,
    pub keys_with_deadline: LocalCount,
}

impl Tally {
    /// Counts an entry in, with a `sign` of 1, or out, with -1.
    #[inline]
    pub fn count(&self, shard: usize, entry: &Entry, sign: isize) {
        let signed = |bytes: usize| sign * bytes.cast_signed();
        let boxed = entry.boxed().map_or(0, |boxed| boxed.heap_bytes());
        let content = entry.content();
        self.payload
            .add(signed(entry.key().len() + content.payload()));
        self.footprint.add(signed(entry.footprint()));
        self.boxed.add(signed(boxed));
        if entry.standing().queue == Queue::Probation {
            self.probation.add(signed(entry.footprint() + boxed));
        }
        if !matches!(content, Content::Shadow(_)) {
            self.shards[shard].keys.add(sign);
            if entry.deadline() != Due::NEVER {
                self.shards[shard].keys_with_deadline.add(sign);
            }
        }
    }
}
