//! `Stats` and `Flush` for a whole cluster.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures_util::future::try_join_all;
use wane_proto::{
    Reason,
    v1::{Bucket, Failure, Histogram, Settings, ShardStats, StatsResponse},
};

use super::{Effect, Router};
use crate::{cluster::Cluster, grpc::failure::decode, node::Node, stats};

/// The sum over all primaries that have slots. Durability, and all settings but the memory limit,
/// stay this server's.
pub async fn stats(node: &Node, cluster: &Cluster) -> Result<StatsResponse, Failure> {
    let view = cluster.view();
    let asked = view
        .owners()
        .map(|group| ask(node, cluster, group, "Stats"));
    let mut parts = try_join_all(asked).await?.into_iter().map(decode);
    let mut sum: StatsResponse = parts.next().ok_or_else(|| cluster.unformed())??;
    for part in parts {
        add(&mut sum, part?);
    }
    let own = stats::gather(node);
    if let (Some(server), Some(own)) = (&mut sum.server, own.server) {
        (server.version, server.uptime_ms, server.now_ms) =
            (own.version, own.uptime_ms, own.now_ms);
    }
    let max_memory_bytes = sum.settings.and_then(|settings| settings.max_memory_bytes);
    Ok(StatsResponse {
        settings: own.settings.map(|own| Settings {
            max_memory_bytes,
            ..own
        }),
        persistence: own.persistence,
        replication: own.replication,
        ..sum
    })
}

/// Flushes each group, and again if slots have moved meanwhile, perhaps past both flushes.
pub async fn flush(node: &Node, cluster: &Cluster) -> Result<(), Failure> {
    let unfinished = |failure: Failure| {
        let message = format!(
            "some groups may not be flushed; flush again: {}",
            failure.message
        );
        Reason::OutcomeUnknown.failure(message)
    };
    let mut view = cluster.fresh_view().await?;
    loop {
        let targets = view.map.moves.iter().map(|each| &each.to[..]);
        let groups: BTreeSet<_> = view.owners().chain(targets).collect();
        let flushes = groups
            .into_iter()
            .map(|group| ask(node, cluster, group, "Flush"));
        try_join_all(flushes).await.map_err(unfinished)?;
        let after = cluster.fresh_view().await.map_err(unfinished)?;
        if after.map.handover_count == view.map.handover_count {
            return Ok(());
        }
        view = after;
    }
}

/// Both methods take an empty request, and may be repeated.
async fn ask(node: &Node, cluster: &Cluster, group: &str, method: &str) -> Result<Bytes, Failure> {
    let (mut router, path) = (
        Router::new(node, cluster),
        format!("/wane.v1.AdminService/{method}"),
    );
    loop {
        let view = cluster.view();
        let answer = match router.locate_group(&view, group) {
            Ok(address) => {
                router
                    .forward(address, &path, Bytes::new(), Effect::Read)
                    .await
            }
            Err(failure) => Err(failure),
        };
        match answer {
            Ok(response) => return Ok(response),
            Err(failure) => router.recover(failure).await?,
        }
    }
}

macro_rules! add_fields {
    ($sum:expr, $part:expr; $($field:ident),+) => {{
        let (sum, part) = ($sum, $part);
        $(sum.$field += part.$field;)+
    }};
}

fn add(sum: &mut StatsResponse, part: StatsResponse) {
    add_fields!(sum.server.get_or_insert_default(), part.server.unwrap_or_default();
        threads, connections, operations, cpu_time_us);
    add_fields!(sum.cycle.get_or_insert_default(), part.cycle.unwrap_or_default();
        slow_cycles, fast_cycles, cycles_out_of_budget, time_us, budget_us);
    add_fields!(sum.memory.get_or_insert_default(), part.memory.unwrap_or_default();
        payload_bytes, overhead_bytes, resident_bytes, idle_resident_bytes);
    add_fields!(sum.feed.get_or_insert_default(), part.feed.unwrap_or_default();
        watchers, buffered_bytes, capacity_bytes);
    let settings = sum.settings.get_or_insert_default();
    *settings.max_memory_bytes.get_or_insert(0) +=
        part.settings.unwrap_or_default().max_memory_bytes();
    add_shard(
        sum.total.get_or_insert_default(),
        part.total.unwrap_or_default(),
    );
    for (sum, part) in sum.shards.iter_mut().zip(part.shards) {
        add_shard(sum, part);
    }
}

fn add_shard(sum: &mut ShardStats, part: ShardStats) {
    let total_ttl =
        |shard: &ShardStats| i128::from(shard.avg_ttl_ms) * i128::from(shard.keys_with_deadline);
    let total_ttl = total_ttl(sum) + total_ttl(&part);
    add_fields!(&mut *sum, &part;
        keys, keys_with_deadline, hits, misses, expired_lazily, expired_actively, expired_fields,
        evicted, rounds, cycle_time_us, turns_out_of_budget);
    sum.avg_ttl_ms = (total_ttl / i128::from(sum.keys_with_deadline.max(1))) as i64;
    add_histogram(
        sum.expiry_lag.get_or_insert_default(),
        part.expiry_lag.unwrap_or_default(),
    );
}

fn add_histogram(sum: &mut Histogram, part: Histogram) {
    let mut counts = BTreeMap::new();
    for bucket in sum.buckets.iter().chain(&part.buckets) {
        *counts.entry(bucket.up_to_us).or_default() += bucket.count;
    }
    let bucket = |(up_to_us, count)| Bucket { up_to_us, count };
    sum.buckets = counts.into_iter().map(bucket).collect();
    sum.sum_us += part.sum_us;
}
