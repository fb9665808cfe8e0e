//! A server's statistics. Counters run from its start.

mod durability;

use std::time::{Duration, SystemTime};

use wane_proto::v1;

pub use self::durability::{
    Fsync, LinkState, LinkStats, PersistenceStats, ReplicaStats, ReplicationStats, Role,
};
use crate::{Settings, time};

/// What [`Client::stats`](crate::Client::stats) reports.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The process.
    pub server: ServerStats,
    /// The settings in force.
    pub settings: Settings,
    /// All shards together.
    pub total: ShardStats,
    /// Each shard.
    pub shards: Vec<ShardStats>,
    /// The expiry cycle.
    pub cycle: CycleStats,
    /// Memory.
    pub memory: MemoryStats,
    /// The change feed.
    pub feed: FeedStats,
    /// The data directory, if the server has one.
    pub persistence: Option<PersistenceStats>,
    /// Its primary and its replicas.
    pub replication: ReplicationStats,
}

/// The server's process.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerStats {
    /// Its release.
    pub version: String,
    /// How long it has run.
    pub uptime: Duration,
    /// The threads that serve requests.
    pub threads: u32,
    /// Open connections.
    pub connections: u64,
    /// Operations served over either protocol; each one of a batch counts.
    pub operations: u64,
    /// User and system time of the whole process.
    pub cpu_time: Duration,
    /// Its clock.
    pub now: SystemTime,
}

/// One shard, or all of them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ShardStats {
    /// Stored keys, which includes expired ones that are not yet removed.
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
    /// Keys removed to free memory.
    pub evicted: u64,
    /// A running estimate from the cycle's samples.
    pub avg_ttl: Duration,
    /// Rounds of sampling.
    pub rounds: u64,
    /// Time spent in turns.
    pub cycle_time: Duration,
    /// Turns that ended because the budget did.
    pub turns_out_of_budget: u64,
    /// From a key's deadline to its removal.
    pub expiry_lag: Histogram,
}

/// The expiry cycle.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CycleStats {
    /// The shard that gets the next turn.
    pub current_db: u32,
    /// Slow cycles run.
    pub slow_cycles: u64,
    /// Fast cycles run.
    pub fast_cycles: u64,
    /// Cycles that ran out of time with work left.
    pub cycles_out_of_budget: u64,
    /// Time spent in turns, by all workers.
    pub time: Duration,
    /// The time that all workers together may spend in each period.
    pub budget: Duration,
}

/// The server's memory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryStats {
    /// Keys and values themselves.
    pub payload_bytes: u64,
    /// All else that counts toward the limit.
    pub overhead_bytes: u64,
    /// What the operating system says that the process holds.
    pub resident_bytes: u64,
    /// The same, before the server took any data. The limit applies to the difference.
    pub idle_resident_bytes: u64,
}

/// The change feed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FeedStats {
    /// Open watchers.
    pub watchers: u64,
    /// What it holds.
    pub buffered_bytes: u64,
    /// What it may hold.
    pub capacity_bytes: u64,
}

/// Durations, counted in buckets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Histogram {
    /// Upper bounds in ascending order, with their counts.
    buckets: Vec<(Duration, u64)>,
}

impl Histogram {
    /// How many durations it counts.
    pub fn count(&self) -> u64 {
        self.buckets.iter().map(|(_, count)| count).sum()
    }

    /// A bound on this share of the durations, such as 0.99. `None` if there are none.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        let rank = (self.count() as f64 * share.clamp(0.0, 1.0))
            .ceil()
            .max(1.0) as u64;
        let mut seen = 0;
        self.buckets.iter().find_map(|(bound, count)| {
            seen += count;
            (seen >= rank).then_some(*bound)
        })
    }

    /// What was counted after an earlier reading.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        let buckets = self.buckets.iter().map(|&(bound, count)| {
            let before = earlier.buckets.iter().find(|(other, _)| *other == bound);
            (bound, count.saturating_sub(before.map_or(0, |b| b.1)))
        });
        Self {
            buckets: buckets.collect(),
        }
    }
}

impl Stats {
    pub(crate) fn from_wire(wire: v1::StatsResponse) -> Self {
        let server = wire.server.unwrap_or_default();
        let cycle = wire.cycle.unwrap_or_default();
        let memory = wire.memory.unwrap_or_default();
        let feed = wire.feed.unwrap_or_default();
        Self {
            server: ServerStats {
                version: server.version,
                uptime: time::duration(server.uptime_ms),
                threads: server.threads,
                connections: server.connections,
                operations: server.operations,
                cpu_time: Duration::from_micros(server.cpu_time_us),
                now: time::system_time(server.now_ms),
            },
            settings: Settings::from_wire(wire.settings.unwrap_or_default()),
            total: ShardStats::from_wire(wire.total.unwrap_or_default()),
            shards: wire.shards.into_iter().map(ShardStats::from_wire).collect(),
            cycle: CycleStats {
                current_db: cycle.current_db,
                slow_cycles: cycle.slow_cycles,
                fast_cycles: cycle.fast_cycles,
                cycles_out_of_budget: cycle.cycles_out_of_budget,
                time: Duration::from_micros(cycle.time_us),
                budget: Duration::from_micros(cycle.budget_us),
            },
            memory: MemoryStats {
                payload_bytes: memory.payload_bytes,
                overhead_bytes: memory.overhead_bytes,
                resident_bytes: memory.resident_bytes,
                idle_resident_bytes: memory.idle_resident_bytes,
            },
            feed: FeedStats {
                watchers: feed.watchers,
                buffered_bytes: feed.buffered_bytes,
                capacity_bytes: feed.capacity_bytes,
            },
            persistence: wire.persistence.map(PersistenceStats::from_wire),
            replication: ReplicationStats::from_wire(wire.replication.unwrap_or_default()),
        }
    }
}

impl ShardStats {
    fn from_wire(wire: v1::ShardStats) -> Self {
        let buckets = wire.expiry_lag.unwrap_or_default().buckets.into_iter();
        let buckets = buckets.map(|bucket| (Duration::from_micros(bucket.up_to_us), bucket.count));
        Self {
            keys: wire.keys,
            keys_with_deadline: wire.keys_with_deadline,
            hits: wire.hits,
            misses: wire.misses,
            expired_lazily: wire.expired_lazily,
            expired_actively: wire.expired_actively,
            expired_fields: wire.expired_fields,
            evicted: wire.evicted,
            avg_ttl: time::duration(wire.avg_ttl_ms),
            rounds: wire.rounds,
            cycle_time: Duration::from_micros(wire.cycle_time_us),
            turns_out_of_budget: wire.turns_out_of_budget,
            expiry_lag: Histogram {
                buckets: buckets.collect(),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_cover_only_what_came_since_a_reading() {
        let [short, long] = [1, 50].map(Duration::from_millis);
        let histogram = |buckets: &[_]| Histogram {
            buckets: buckets.to_vec(),
        };
        let (before, after) = (
            histogram(&[(short, 99)]),
            histogram(&[(short, 99), (long, 1)]),
        );
        assert_eq!(after.quantile(0.99), Some(short));
        assert_eq!(after.quantile(1.0), Some(long));
        assert_eq!(after.since(&before).quantile(0.0), Some(long));
        assert_eq!(after.since(&after).quantile(0.5), None);
    }
}
