//! The one count of what the keyspace holds, across all shards, and the limit on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::store::trim_heap;

#[derive(Default)]
pub(crate) struct Meter {
    limit: AtomicUsize,
    /// Segments, the heap and `outside`. It moves in large steps, so writers mostly just read it.
    used: AtomicIsize,
    /// Resident memory that nothing in the engine accounts for, such as connections' buffers.
    outside: AtomicUsize,
    /// How far eviction may still lag behind a limit that was just lowered.
    grace: AtomicUsize,
    heap: CachePadded<Heap>,
}

#[derive(Default)]
struct Heap {
    bytes: AtomicIsize,
    /// The most since the last trim. The allocator keeps about that much resident.
    peak: AtomicIsize,
}

impl Meter {
    #[inline]
    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// What is in use beyond a lower limit is evicted in the background, not by the next writer.
    pub fn set_limit(&self, limit: usize) {
        self.grace.store(self.used().saturating_sub(limit), Relaxed);
        self.limit.store(limit, Relaxed);
    }

    pub fn grace(&self) -> usize {
        self.grace.load(Relaxed)
    }

    pub fn shorten_grace(&self, by: usize) {
        let excess = self.used().saturating_sub(self.limit());
        self.grace
            .store(self.grace().min(excess).saturating_sub(by), Relaxed);
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.used.load(Relaxed).max(0).cast_unsigned()
    }

    pub fn add(&self, bytes: isize) {
        self.used.fetch_add(bytes, Relaxed);
    }

    pub fn outside(&self) -> usize {
        self.outside.load(Relaxed)
    }

    pub fn set_outside(&self, bytes: usize) {
        let before = self.outside.swap(bytes, Relaxed);
        self.add(bytes.cast_signed() - before.cast_signed());
    }

    /// Heap memory that has been freed, but is probably still resident.
    pub fn heap_slack(&self) -> usize {
        let slack = self.heap.peak.load(Relaxed) - self.heap.bytes.load(Relaxed);
        slack.max(0).cast_unsigned()
    }

    pub fn trim_heap(&self) {
        self.heap.peak.store(self.heap.bytes.load(Relaxed), Relaxed);
        trim_heap();
    }

    fn add_heap(&self, bytes: isize) {
        self.add(bytes);
        let heap = self.heap.bytes.fetch_add(bytes, Relaxed) + bytes;
        if heap > self.heap.peak.load(Relaxed) {
            self.heap.peak.store(heap, Relaxed);
        }
    }
}

/// Heap bytes that count toward the limit until this is dropped.
pub(crate) struct Charge {
    meter: Arc<Meter>,
    bytes: usize,
}

impl Charge {
    pub fn new(meter: &Arc<Meter>, bytes: usize) -> Self {
        let meter = meter.clone();
        let mut charge = Self { meter, bytes: 0 };
        charge.set(bytes);
        charge
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.meter
                .add_heap(bytes.cast_signed() - self.bytes.cast_signed());
            self.bytes = bytes;
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
