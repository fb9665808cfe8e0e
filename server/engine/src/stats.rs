//! Statistics, for each shard and in total.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::store::{LocalCount, sum};
use crate::{Key, Keyspace, SHARDS};

/// The upper bounds of the lag histogram's buckets: 1.5, 2, 3, 5, 7 and 10 ms, the same again for
/// each power of ten up to 1,000 s, and one for the rest.
const LAG_BOUNDS_US: [u64; 37] = {
    let mut bounds = [u64::MAX; 37];
    let mut bucket = 0;
    while bucket < 36 {
        bounds[bucket] =
            [1500, 2000, 3000, 5000, 7000, 10_000][bucket % 6] * 10u64.pow(bucket as u32 / 6);
        bucket += 1;
    }
    bounds
};

/// A snapshot of the statistics. Its counts are not all from the same instant.
#[derive(Clone, Debug)]
pub struct Stats {
    /// For each shard.
    pub shards: [ShardStats; SHARDS],
    /// Of the expiry cycle.
    pub cycle: CycleStats,
    /// Of memory.
    pub memory: MemoryStats,
    /// Of the change feed.
    pub feed: FeedStats,
}

/// The statistics of one shard, or of all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ShardStats {
    /// Stored keys, which includes dead ones that are not yet removed.
    pub keys: u64,
    /// Those of them that have a deadline.
    pub keys_with_deadline: u64,
    /// Reads that found their key.
    pub hits: u64,
    /// Reads that did not.
    pub misses: u64,
    /// Keys that a request, a scan or eviction found expired.
    pub expired_lazily: u64,
    /// Keys that the cycle found expired.
    pub expired_actively: u64,
    /// Fields of hashes that expired.
    pub expired_fields: u64,
    /// Live keys that were removed to make room.
    pub evicted: u64,
    /// A running estimate from the cycle's random samples.
    pub avg_ttl_ms: i64,
    /// Rounds of sampling.
    pub rounds: u64,
    /// Time spent in turns.
    pub cycle_time: Duration,
    /// Turns that ended because their time did.
    pub turns_out_of_budget: u64,
    /// From a key's deadline to its removal.
    pub expiry_lag: Histogram,
}

/// The statistics of the expiry cycle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CycleStats {
    /// The shard that gets the next turn.
    pub current_db: usize,
    /// Slow cycles begun.
    pub slow_cycles: u64,
    /// Fast cycles begun.
    pub fast_cycles: u64,
    /// Cycles that ran out of time with work left.
    pub cycles_out_of_budget: u64,
    /// Time spent in turns, by all workers.
    pub time: Duration,
    /// The time that all workers together may spend in each period.
    pub budget: Duration,
}

/// What counts toward the memory limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemoryStats {
    /// Keys and values themselves.
    pub payload_bytes: u64,
    /// All else: headers, tables, indexes, slack, the feed, and the rest of the process's growth.
    pub overhead_bytes: u64,
}

/// The state of the feed's buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FeedStats {
    /// The size of its full blocks.
    pub buffered_bytes: u64,
    /// Its bound.
    pub capacity_bytes: u64,
}

/// A distribution of durations, in fixed buckets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Histogram {
    counts: [u64; LAG_BOUNDS_US.len()],
    /// The sum of all values.
    pub sum_us: u64,
}

impl Histogram {
    /// Each bucket's upper bound in microseconds, and its own count. The last bound is `u64::MAX`.
    pub fn buckets(&self) -> impl Iterator<Item = (u64, u64)> {
        LAG_BOUNDS_US.into_iter().zip(self.counts)
    }

    /// The number of values.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }
}

impl Default for Histogram {
    fn default() -> Self {
        Self {
            counts: [0; _],
            sum_us: 0,
        }
    }
}

pub(crate) struct LagRecorder {
    counts: [AtomicU64; LAG_BOUNDS_US.len()],
    sum_us: AtomicU64,
}

impl LagRecorder {
    pub fn new() -> Self {
        Self {
            counts: [const { AtomicU64::new(0) }; _],
            sum_us: AtomicU64::new(0),
        }
    }

    pub fn record(&self, lag_us: u64) {
        self.counts[LAG_BOUNDS_US.partition_point(|&bound| bound < lag_us)].fetch_add(1, Relaxed);
        self.sum_us.fetch_add(lag_us, Relaxed);
    }

    pub fn histogram(&self) -> Histogram {
        Histogram {
            counts: self.counts.each_ref().map(|count| count.load(Relaxed)),
            sum_us: self.sum_us.load(Relaxed),
        }
    }
}

/// One thread's misses and hits in each shard.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Lookups([[LocalCount; 2]; SHARDS]);

impl Lookups {
    #[inline]
    pub fn count(&self, key: Key, hit: bool) {
        self.0[key.hash.stripe().shard()][usize::from(hit)].add(1);
    }
}

impl Stats {
    /// All shards together.
    pub fn total(&self) -> ShardStats {
        let mut total = ShardStats::default();
        let mut ttl_sum = 0;
        for shard in &self.shards {
            total.keys += shard.keys;
            total.keys_with_deadline += shard.keys_with_deadline;
            total.hits += shard.hits;
            total.misses += shard.misses;
            total.expired_lazily += shard.expired_lazily;
            total.expired_actively += shard.expired_actively;
            total.expired_fields += shard.expired_fields;
            total.evicted += shard.evicted;
            total.rounds += shard.rounds;
            total.cycle_time += shard.cycle_time;
            total.turns_out_of_budget += shard.turns_out_of_budget;
            let lag = &mut total.expiry_lag;
            lag.sum_us = lag.sum_us.wrapping_add(shard.expiry_lag.sum_us);
            for (sum, count) in lag.counts.iter_mut().zip(shard.expiry_lag.counts) {
                *sum += count;
            }
            ttl_sum += i128::from(shard.avg_ttl_ms) * i128::from(shard.keys_with_deadline);
        }
        total.avg_ttl_ms = (ttl_sum / i128::from(total.keys_with_deadline.max(1))) as i64;
        total
    }
}

impl Keyspace {
    /// The statistics. Takes no stripe's lock, so it may be called inside a transaction.
    pub fn stats(&self) -> Stats {
        let epoch = &crossbeam_epoch::pin();
        let store = self.root.load(epoch);
        let shards = std::array::from_fn(|shard| {
            let keys_with_deadline = store.count(|tally| &tally.shards[shard].keys_with_deadline);
            let worker = self.workers[shard].stats();
            ShardStats {
                keys: store.count(|tally| &tally.shards[shard].keys) as u64,
                keys_with_deadline: keys_with_deadline as u64,
                misses: sum(&self.lookups, |lookups| &lookups.0[shard][0]) as u64,
                hits: sum(&self.lookups, |lookups| &lookups.0[shard][1]) as u64,
                avg_ttl_ms: if keys_with_deadline == 0 {
                    0
                } else {
                    worker.avg_ttl_ms
                },
                ..worker
            }
        });
        let payload = store.count(|tally| &tally.payload);
        Stats {
            cycle: CycleStats {
                time: shards
                    .iter()
                    .map(|shard: &ShardStats| shard.cycle_time)
                    .sum(),
                budget: self.budget_per_period(&self.settings()),
                ..self.cycle.stats()
            },
            shards,
            memory: MemoryStats {
                payload_bytes: payload as u64,
                overhead_bytes: self.parts.meter.used().saturating_sub(payload) as u64,
            },
            feed: self.feed().stats(),
        }
    }
}
