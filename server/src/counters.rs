//! Counts of requests, for statistics and metrics.
//!
//! Each thread writes a tally of its own, so counting takes no lock and shares no cache line.

use std::{
    array,
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

/// Bucket `n` counts the latencies of less than 2ⁿ µs that no earlier one does; the last, the rest.
pub const LATENCY_BUCKETS: usize = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Grpc,
    Resp,
}

impl Protocol {
    pub const ALL: [Self; 2] = [Self::Grpc, Self::Resp];

    pub fn name(self) -> &'static str {
        match self {
            Self::Grpc => "grpc",
            Self::Resp => "resp",
        }
    }
}

#[derive(Default)]
pub struct Counters {
    tallies: [ThreadLocal<CachePadded<Tally>>; 2],
    connections: [Connections; 2],
    /// Open `Watch` calls.
    pub watchers: AtomicU64,
}

#[derive(Default)]
pub struct Connections {
    pub open: AtomicU64,
    pub accepted: AtomicU64,
    /// Turned away at `--max-connections`.
    pub refused: AtomicU64,
}

/// One thread's counts for one protocol. Only that thread writes them: never hold one across an await.
pub struct Tally {
    operations: [AtomicU64; 256],
    latency: [AtomicU64; LATENCY_BUCKETS],
    latency_sum_ns: AtomicU64,
    errors: Mutex<BTreeMap<String, u64>>,
}

/// All threads' counts for one protocol.
pub struct Totals {
    /// By kind, which is an index into the protocol's own table of operations or commands.
    pub operations: [u64; 256],
    pub latency: [u64; LATENCY_BUCKETS],
    pub latency_sum: Duration,
    pub errors: BTreeMap<String, u64>,
}

impl Counters {
    /// The calling thread's tally.
    #[inline]
    pub fn tally(&self, protocol: Protocol) -> &Tally {
        self.tallies[protocol as usize].get_or_default()
    }

    pub fn connections(&self, protocol: Protocol) -> &Connections {
        &self.connections[protocol as usize]
    }

    /// Open connections of both protocols.
    pub fn open_connections(&self) -> u64 {
        let open = self.connections.iter().map(|each| each.open.load(Relaxed));
        open.sum()
    }

    /// Operations served over both protocols.
    pub fn operations(&self) -> u64 {
        let totals = Protocol::ALL.map(|protocol| self.totals(protocol));
        totals.iter().flat_map(|each| each.operations).sum()
    }

    pub fn totals(&self, protocol: Protocol) -> Totals {
        let tallies = &self.tallies[protocol as usize];
        let sum = |count: &dyn Fn(&Tally) -> &AtomicU64| {
            tallies.iter().map(|tally| count(tally).load(Relaxed)).sum()
        };
        let mut errors = BTreeMap::new();
        for tally in tallies {
            for (reason, count) in tally.errors.lock().iter() {
                *errors.entry(reason.clone()).or_default() += count;
            }
        }
        Totals {
            operations: array::from_fn(|kind| sum(&|tally| &tally.operations[kind])),
            latency: array::from_fn(|bucket| sum(&|tally| &tally.latency[bucket])),
            latency_sum: Duration::from_nanos(sum(&|tally| &tally.latency_sum_ns)),
            errors,
        }
    }
}

impl Tally {
    #[inline]
    pub fn operation(&self, kind: u8) {
        add(&self.operations[usize::from(kind)], 1);
    }

    /// Records how long one call or batch took, from its last byte to its reply.
    #[inline]
    pub fn latency(&self, took: Duration) {
        let nanos = u64::try_from(took.as_nanos()).unwrap_or(u64::MAX);
        let bits = u64::BITS - (nanos / 1000).leading_zeros();
        add(&self.latency[(bits as usize).min(LATENCY_BUCKETS - 1)], 1);
        add(&self.latency_sum_ns, nanos);
    }

    /// `reason` becomes a metric's label, so it comes from a fixed set and never from a client.
    #[cold]
    pub fn error(&self, reason: &str) {
        *self.errors.lock().entry(reason.to_owned()).or_default() += 1;
    }
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            operations: array::from_fn(|_| AtomicU64::new(0)),
            latency: Default::default(),
            latency_sum_ns: AtomicU64::new(0),
            errors: Mutex::default(),
        }
    }
}

/// With one writer, a plain load and store do what a locked instruction would.
#[inline]
fn add(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}
