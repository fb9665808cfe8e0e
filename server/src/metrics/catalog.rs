//! Every metric, by name and with its description.
//!
//! Values come from the statistics that `Stats` reports, and from the counters that those add up.
//! Names and labels are a public interface, listed in `docs/monitoring.md`.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use wane_proto::v1::{
    CycleStats, FeedStats, Histogram, LinkState, MemoryStats, PersistenceStats, ReplicationStats,
    Role, ServerStats, Settings, ShardStats,
};

use super::page::{Distribution, Page};
use crate::{
    counters::{Connections, Protocol, Totals},
    grpc,
    node::{Health, Node},
    resp::table::COMMANDS,
    stats,
};

pub fn page(node: &Node) -> Page {
    let stats = stats::gather(node);
    let settings = stats.settings.unwrap_or_default();
    let total = stats.total.unwrap_or_default();

    let mut page = Page::default();
    process(&mut page, &stats.server.unwrap_or_default(), node);
    requests(&mut page, node);
    connections(&mut page, node);
    keys(&mut page, &total, &stats.shards);
    expiry(&mut page, &total);
    cycle(&mut page, &stats.cycle.unwrap_or_default(), &settings);
    memory(&mut page, &stats.memory.unwrap_or_default(), &settings);
    feed(&mut page, &stats.feed.unwrap_or_default());
    if let Some(stats) = &stats.persistence {
        persistence(&mut page, stats);
    }
    if let Some(stats) = &stats.replication {
        replication(&mut page, stats);
    }
    page
}

#[rustfmt::skip]
fn process(page: &mut Page, server: &ServerStats, node: &Node) {
    page.gauge("wane_build_info", "Always 1; the label names the release.")
        .by("version", [(&server.version, true)]);
    page.gauge("wane_ready", "Whether /readyz succeeds.")
        .is(*node.health().borrow() == Health::Ready);
    page.gauge("wane_threads", "Threads that serve requests.")
        .is(f64::from(server.threads));
    page.gauge("wane_uptime_seconds", "Time since the start.")
        .is(from_millis(server.uptime_ms));
    page.counter("process_cpu_seconds_total", "User and system time of the whole process.")
        .is(from_micros(server.cpu_time_us));
}

#[rustfmt::skip]
fn requests(page: &mut Page, node: &Node) {
    let totals = Protocol::ALL.map(|protocol| (protocol, node.counters.totals(protocol)));

    let mut operations =
        page.counter("wane_operations_total", "Operations served; each one of a batch counts.");
    for (protocol, totals) in &totals {
        for (name, count) in operations_by_name(*protocol, totals) {
            operations.add(&[("protocol", protocol.name()), ("operation", &name)], count);
        }
    }
    let mut errors = page.counter("wane_errors_total", "Operations and calls that failed.");
    for (protocol, totals) in &totals {
        for (reason, &count) in &totals.errors {
            errors.add(&[("protocol", protocol.name()), ("reason", reason)], count);
        }
    }
    let latencies = totals.iter().map(|(protocol, totals)| (protocol.name(), latency(totals)));
    page.histogram("wane_request_duration_seconds", "From a call's or batch's arrival to its reply.")
        .by("protocol", latencies);
}

#[rustfmt::skip]
fn connections(page: &mut Page, node: &Node) {
    let each = |count: fn(&Connections) -> &AtomicU64| {
        let of = |protocol| count(node.counters.connections(protocol)).load(Relaxed);
        Protocol::ALL.map(|protocol| (protocol.name(), of(protocol)))
    };
    page.gauge("wane_connections", "Open connections.")
        .by("protocol", each(|connections| &connections.open));
    page.counter("wane_connections_accepted_total", "Connections accepted.")
        .by("protocol", each(|connections| &connections.accepted));
    page.counter("wane_connections_refused_total", "Connections beyond --max-connections.")
        .by("protocol", each(|connections| &connections.refused));
    page.gauge("wane_connection_buffers_bytes", "What counts toward --connection-buffers.")
        .is(node.buffers.used() as u64);
    page.gauge("wane_connection_buffers_limit_bytes", "--connection-buffers.")
        .is(node.buffers.limit() as u64);
}

#[rustfmt::skip]
fn keys(page: &mut Page, total: &ShardStats, shards: &[ShardStats]) {
    page.gauge("wane_keys", "Stored keys, with the expired ones that are not yet removed.")
        .by("shard", shards.iter().map(|shard| shard.keys).enumerate());
    page.gauge("wane_keys_with_deadline", "Stored keys that have a deadline.")
        .by("shard", shards.iter().map(|shard| shard.keys_with_deadline).enumerate());
    page.counter("wane_hits_total", "Reads that found their key.")
        .is(total.hits);
    page.counter("wane_misses_total", "Reads that did not find their key.")
        .is(total.misses);
    page.counter("wane_evicted_keys_total", "Live keys that were removed to make room.")
        .is(total.evicted);
}

#[rustfmt::skip]
fn expiry(page: &mut Page, total: &ShardStats) {
    page.counter("wane_expired_keys_total", "Keys that an access (lazy) or the cycle (active) expired.")
        .by("kind", [("lazy", total.expired_lazily), ("active", total.expired_actively)]);
    page.counter("wane_expired_fields_total", "Fields of hashes that expired.")
        .is(total.expired_fields);
    page.histogram("wane_expiry_lag_seconds", "From a key's deadline to its removal.")
        .is(lag(&total.expiry_lag.clone().unwrap_or_default()));
}

#[rustfmt::skip]
fn cycle(page: &mut Page, cycle: &CycleStats, settings: &Settings) {
    page.counter("wane_expiry_cycles_total", "Expiry cycles begun.")
        .by("kind", [("slow", cycle.slow_cycles), ("fast", cycle.fast_cycles)]);
    page.counter("wane_expiry_cycles_out_of_budget_total", "Cycles that ran out of time with work left.")
        .is(cycle.cycles_out_of_budget);
    page.counter("wane_expiry_cycle_seconds_total", "Time that all workers have spent in turns.")
        .is(from_micros(cycle.time_us));
    page.gauge("wane_expiry_budget_cores", "The seconds that they may spend in each second.")
        .is(from_micros(cycle.budget_us * u64::from(settings.hz())));
}

#[rustfmt::skip]
fn memory(page: &mut Page, memory: &MemoryStats, settings: &Settings) {
    page.gauge("wane_memory_payload_bytes", "Keys and values themselves.")
        .is(memory.payload_bytes);
    page.gauge("wane_memory_overhead_bytes", "All else that counts toward --max-memory.")
        .is(memory.overhead_bytes);
    page.gauge("wane_memory_limit_bytes", "--max-memory.")
        .is(settings.max_memory_bytes());
    page.gauge("wane_memory_idle_bytes", "Resident memory before the server took any data.")
        .is(memory.idle_resident_bytes);
    page.gauge("process_resident_memory_bytes", "What the system says that the process holds.")
        .is(memory.resident_bytes);
}

#[rustfmt::skip]
fn feed(page: &mut Page, feed: &FeedStats) {
    page.gauge("wane_watchers", "Open watches.")
        .is(feed.watchers);
    page.gauge("wane_feed_buffer_bytes", "Changes kept for watchers, the log and replicas.")
        .is(feed.buffered_bytes);
    page.gauge("wane_feed_buffer_limit_bytes", "--feed-buffer.")
        .is(feed.capacity_bytes);
}

#[rustfmt::skip]
fn persistence(page: &mut Page, disk: &PersistenceStats) {
    page.gauge("wane_log_bytes", "The log since the newest snapshot.")
        .is(disk.log_bytes);
    page.gauge("wane_log_failing", "Whether writes are refused because the disk is full or failing.")
        .is(!disk.disk_error.is_empty());
    page.counter("wane_snapshots_total", "Snapshots finished.")
        .is(disk.snapshots);
    page.gauge("wane_snapshot_bytes", "The size of the newest snapshot; 0 if there is none.")
        .is(disk.snapshot_bytes);
    page.gauge("wane_snapshot_timestamp_seconds", "When it was finished; 0 if there is none.")
        .is(from_millis(disk.snapshot_at_ms));
    page.gauge("wane_snapshot_running", "Whether a snapshot is being written.")
        .is(disk.snapshot_running);
    page.gauge("wane_snapshot_failing", "Whether the last snapshot failed.")
        .is(!disk.snapshot_error.is_empty());
}

#[rustfmt::skip]
fn replication(page: &mut Page, replication: &ReplicationStats) {
    // Replicas that share a name count as one, and Prometheus refuses a series given twice.
    let mut lags = BTreeMap::new();
    for replica in replication.replicas.iter().filter(|each| each.state() == LinkState::Up) {
        let lag = lags.entry(&replica.name).or_insert(u64::MAX);
        *lag = replica.lag_records.min(*lag);
    }
    page.gauge("wane_primary", "Whether the server is a primary.")
        .is(replication.role() == Role::Primary);
    page.gauge("wane_replicas", "Replicas that follow this server's changes.")
        .is(lags.len() as u64);
    page.gauge("wane_sync_replicas", "--sync-replicas.")
        .is(f64::from(replication.sync_replicas));
    page.gauge("wane_replica_lag_records", "Records that a replica has not acknowledged.")
        .by("replica", lags);
    page.counter("wane_replica_syncs_total", "Links that this server has begun for its replicas.")
        .by("kind", [("full", replication.full_syncs), ("resumed", replication.resumed_syncs)]);

    let Some(link) = &replication.link else { return };
    page.gauge("wane_link_up", "Whether this replica follows its primary's changes.")
        .is(link.state() == LinkState::Up);
    page.gauge("wane_link_lag_records", "Records that the primary has and this replica has not.")
        .is(link.lag_records);
    page.gauge("wane_link_lag_seconds", "How long this replica has been behind or cut off.")
        .is(from_millis(link.lag_ms));
}

/// Only those that have been used: most of the Redis commands never are.
fn operations_by_name(protocol: Protocol, totals: &Totals) -> impl Iterator<Item = (String, u64)> {
    let kinds = (0..=u8::MAX).zip(totals.operations);
    let used = kinds.filter(|&(_, count)| count > 0);
    used.filter_map(move |(kind, count)| {
        let name = match protocol {
            Protocol::Grpc => grpc::counted_name(kind)?,
            Protocol::Resp => COMMANDS.get(usize::from(kind))?.name.to_owned(),
        };
        Some((name, count))
    })
}

fn latency(totals: &Totals) -> Distribution {
    let bounds = (0..).map(|bucket| from_micros(1 << bucket));
    Distribution {
        buckets: bounds.zip(totals.latency).collect(),
        sum: totals.latency_sum.as_secs_f64(),
    }
}

/// Puts back the empty buckets that `Stats` leaves out, since quantiles need the same in each scrape.
fn lag(histogram: &Histogram) -> Distribution {
    let bucket = |(up_to_us, _)| {
        let mut filled = histogram.buckets.iter();
        let count = filled.find(|bucket| bucket.up_to_us == up_to_us);
        (from_micros(up_to_us), count.map_or(0, |each| each.count))
    };
    let empty = wane_engine::Histogram::default();
    Distribution {
        buckets: empty.buckets().map(bucket).collect(),
        sum: from_micros(histogram.sum_us),
    }
}

fn from_micros(micros: u64) -> f64 {
    micros as f64 / 1e6
}

fn from_millis(millis: i64) -> f64 {
    millis as f64 / 1e3
}
