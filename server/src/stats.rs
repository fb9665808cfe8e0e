//! A node's statistics, as `Stats` and INFO report them.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use wane_engine::{self as engine, Sampling};
use wane_proto::v1::{
    Bucket, CycleStats, Eviction, ExpirySampling, FeedStats, Histogram, MemoryStats, ServerStats,
    Settings, ShardStats, StatsResponse,
};

use crate::{node::Node, persistence::Persistence, resources};

pub fn gather(node: &Node) -> StatsResponse {
    let stats = node.keyspace.stats();
    StatsResponse {
        server: Some(ServerStats {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_ms: node.started.elapsed().as_millis() as i64,
            threads: node.threads as u32,
            connections: node.counters.open_connections(),
            operations: node.counters.operations(),
            cpu_time_us: micros(resources::cpu_time()),
            now_ms: node.keyspace.now_ms(),
        }),
        settings: Some(settings(node.keyspace.settings())),
        total: Some(shard(&stats.total())),
        shards: stats.shards.iter().map(shard).collect(),
        cycle: Some(CycleStats {
            current_db: stats.cycle.current_db as u32,
            slow_cycles: stats.cycle.slow_cycles,
            fast_cycles: stats.cycle.fast_cycles,
            cycles_out_of_budget: stats.cycle.cycles_out_of_budget,
            time_us: micros(stats.cycle.time),
            budget_us: micros(stats.cycle.budget),
        }),
        memory: Some(MemoryStats {
            payload_bytes: stats.memory.payload_bytes,
            overhead_bytes: stats.memory.overhead_bytes,
            resident_bytes: resources::resident_bytes().unwrap_or(0) as u64,
            idle_resident_bytes: node.idle_resident_bytes as u64,
        }),
        feed: Some(FeedStats {
            watchers: node.counters.watchers.load(Relaxed),
            buffered_bytes: stats.feed.buffered_bytes,
            capacity_bytes: stats.feed.capacity_bytes,
        }),
        persistence: node.persistence.as_ref().map(Persistence::stats),
        replication: Some(node.replication.stats(&node.keyspace)),
    }
}

pub fn settings(settings: engine::Settings) -> Settings {
    let sampling = match settings.sampling {
        Sampling::Guided => ExpirySampling::Guided,
        Sampling::Random => ExpirySampling::Random,
    };
    let eviction = match settings.eviction {
        engine::Eviction::Auto => Eviction::Auto,
        engine::Eviction::None => Eviction::None,
    };
    Settings {
        active_expiry: Some(settings.active_expiry),
        hz: Some(settings.hz),
        expiry_budget_percent: Some(settings.budget_percent),
        expiry_sampling: sampling.into(),
        max_memory_bytes: Some(settings.max_memory as u64),
        eviction: eviction.into(),
    }
}

fn shard(shard: &engine::ShardStats) -> ShardStats {
    let buckets = shard.expiry_lag.buckets().filter(|&(_, count)| count > 0);
    ShardStats {
        keys: shard.keys,
        keys_with_deadline: shard.keys_with_deadline,
        hits: shard.hits,
        misses: shard.misses,
        expired_lazily: shard.expired_lazily,
        expired_actively: shard.expired_actively,
        expired_fields: shard.expired_fields,
        evicted: shard.evicted,
        avg_ttl_ms: shard.avg_ttl_ms,
        rounds: shard.rounds,
        cycle_time_us: micros(shard.cycle_time),
        turns_out_of_budget: shard.turns_out_of_budget,
        expiry_lag: Some(Histogram {
            buckets: buckets
                .map(|(up_to_us, count)| Bucket { up_to_us, count })
                .collect(),
            sum_us: shard.expiry_lag.sum_us,
        }),
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros() as u64
}
