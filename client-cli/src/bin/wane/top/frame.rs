//! Lays out one frame of `wane top` from two readings. It fits 80 columns by 24 rows.

use std::time::Duration;

use bytesize::ByteSize;
use wane::Stats;
use wane::stats::ShardStats;

use crate::output::{counted, tame, variant_name};

const BAR_CELLS: usize = 20;

#[derive(Clone, Copy)]
pub enum Emphasis {
    Plain,
    Bold,
    Reverse,
}

pub struct Line {
    pub text: String,
    pub emphasis: Emphasis,
}

impl Line {
    pub fn new(text: impl Into<String>, emphasis: Emphasis) -> Self {
        let text = text.into();
        Self { text, emphasis }
    }

    pub fn plain(text: impl Into<String>) -> Self {
        Self::new(text, Emphasis::Plain)
    }
}

/// The time between two readings.
#[derive(Clone, Copy)]
struct Interval(Duration);

impl Interval {
    fn rate(self, before: u64, now: u64) -> String {
        match self.0 {
            Duration::ZERO => "-".into(),
            time => quantity(now.saturating_sub(before) as f64 / time.as_secs_f64()),
        }
    }

    fn share(self, before: Duration, now: Duration) -> f64 {
        ratio(
            now.saturating_sub(before).as_secs_f64(),
            self.0.as_secs_f64(),
        )
    }
}

pub fn draw(address: &str, before: &Stats, now: &Stats) -> Vec<Line> {
    // After a restart the counters have begun again, and there is nothing to compare with.
    let restarted = now.server.uptime < before.server.uptime;
    let before = if restarted { now } else { before };
    let interval = Interval(now.server.uptime - before.server.uptime);
    let mut lines = vec![
        Line::new(title(address, now), Emphasis::Bold),
        Line::plain(load(before, now, interval)),
        Line::plain(memory(before, now, interval)),
        Line::plain(budget(before, now, interval)),
        Line::plain(expiry(before, now)),
    ];
    let heading = [
        "SHARD",
        "KEYS",
        "WITH TTL",
        "HITS/s",
        "MISSES/s",
        "EXPIRED/s",
        "LAG p99",
        "AVG TTL",
        "CYCLE",
    ];
    lines.push(Line::new(row(heading.map(String::from)), Emphasis::Reverse));
    for (n, (earlier, shard)) in (0..).zip(before.shards.iter().zip(&now.shards)) {
        let (name, emphasis) = match n == now.cycle.current_db {
            true => (format!("> {n:2}"), Emphasis::Bold),
            false => (n.to_string(), Emphasis::Plain),
        };
        lines.push(Line::new(
            shard_row(name, earlier, shard, interval),
            emphasis,
        ));
    }
    let total = shard_row("all".into(), &before.total, &now.total, interval);
    lines.push(Line::new(total, Emphasis::Bold));
    lines
}

fn title(address: &str, now: &Stats) -> String {
    let replication = &now.replication;
    let mut role = match (&replication.link, replication.replicas.len()) {
        (Some(link), _) => format!(
            "replica ({}, lag {})",
            variant_name(link.state),
            brief(link.lag)
        ),
        (None, 0) => "primary".into(),
        (None, replicas) => format!("primary, {}", counted(replicas as u64, "replica")),
    };
    match &now.persistence {
        Some(disk) if disk.disk_error.is_some() => role += "  DISK FAILING",
        Some(disk) if disk.loading => role += "  loading",
        Some(disk) => role += &format!("  log {}", ByteSize(disk.log_bytes)),
        None => {}
    }
    let (version, uptime) = (&now.server.version, brief(now.server.uptime));
    tame(&format!("Wane {version}  {address}  up {uptime}  {role}"))
}

fn load(before: &Stats, now: &Stats, interval: Interval) -> String {
    let hits = now.total.hits.saturating_sub(before.total.hits) as f64;
    let reads = hits + now.total.misses.saturating_sub(before.total.misses) as f64;
    format!(
        "Load    {} ops/s  hits {}  CPU {:.0}% of {}  {}  {}",
        interval.rate(before.server.operations, now.server.operations),
        if reads > 0.0 {
            format!("{:.1}%", 100.0 * hits / reads)
        } else {
            "-".into()
        },
        100.0 * interval.share(before.server.cpu_time, now.server.cpu_time),
        100 * u64::from(now.server.threads),
        counted(now.server.connections, "conn"),
        counted(now.feed.watchers, "watcher"),
    )
}

fn memory(before: &Stats, now: &Stats, interval: Interval) -> String {
    let used = now
        .memory
        .payload_bytes
        .saturating_add(now.memory.overhead_bytes);
    let limit = now.settings.max_memory_bytes;
    format!(
        "Memory  {}  {} of {}  {} evicted/s",
        bar(ratio(used as f64, limit as f64)),
        ByteSize(used),
        ByteSize(limit),
        interval.rate(before.total.evicted, now.total.evicted),
    )
}

fn budget(before: &Stats, now: &Stats, interval: Interval) -> String {
    let allowed = now.cycle.budget.as_secs_f64() * f64::from(now.settings.hz);
    format!(
        "Budget  {}  cycles/s: {} slow, {} fast, {} cut short",
        bar(ratio(
            interval.share(before.cycle.time, now.cycle.time),
            allowed
        )),
        interval.rate(before.cycle.slow_cycles, now.cycle.slow_cycles),
        interval.rate(before.cycle.fast_cycles, now.cycle.fast_cycles),
        interval.rate(
            before.cycle.cycles_out_of_budget,
            now.cycle.cycles_out_of_budget
        ),
    )
}

fn expiry(before: &Stats, now: &Stats) -> String {
    let lag = now.total.expiry_lag.since(&before.total.expiry_lag);
    let [p50, p99, max] =
        [0.5, 0.99, 1.0].map(|share| lag.quantile(share).map_or("-".into(), brief));
    let mode = match now.settings.active_expiry {
        true => variant_name(now.settings.expiry_sampling),
        false => "cycle OFF".into(),
    };
    let cursor = now.cycle.current_db;
    format!("Expiry  lag p50 {p50}  p99 {p99}  max {max}  {mode}, cursor > {cursor}")
}

fn shard_row(name: String, before: &ShardStats, now: &ShardStats, interval: Interval) -> String {
    let expired = |shard: &ShardStats| shard.expired_lazily.saturating_add(shard.expired_actively);
    let lag = now.expiry_lag.since(&before.expiry_lag).quantile(0.99);
    row([
        name,
        quantity(now.keys as f64),
        quantity(now.keys_with_deadline as f64),
        interval.rate(before.hits, now.hits),
        interval.rate(before.misses, now.misses),
        interval.rate(expired(before), expired(now)),
        lag.map_or("-".into(), brief),
        if now.avg_ttl.is_zero() {
            "-".into()
        } else {
            brief(now.avg_ttl)
        },
        format!(
            "{:.1}%",
            100.0 * interval.share(before.cycle_time, now.cycle_time)
        ),
    ])
}

fn row(cells: [String; 9]) -> String {
    let cells = cells.iter().zip([5, 9, 10, 9, 10, 11, 9, 9, 7]);
    cells
        .map(|(cell, width)| format!("{cell:>width$}"))
        .collect()
}

fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

fn bar(share: f64) -> String {
    let filled = "|".repeat((share.clamp(0.0, 1.0) * BAR_CELLS as f64).round() as usize);
    format!("[{filled:BAR_CELLS$}] {:3.0}%", 100.0 * share)
}

fn quantity(number: f64) -> String {
    match number {
        ..10_000.0 => format!("{number:.0}"),
        ..1e6 => format!("{:.1}k", number / 1e3),
        _ => format!("{:.2}M", number / 1e6),
    }
}

/// In its largest unit.
fn brief(duration: Duration) -> String {
    let units = [(86_400.0, "d"), (3_600.0, "h"), (60.0, "m"), (1.0, "s")];
    let seconds = duration.as_secs_f64();
    match units.iter().find(|(length, _)| seconds >= *length) {
        Some(_) if seconds >= 1e8 => "years".into(),
        Some((length, unit)) => format!("{:.1}{unit}", seconds / length),
        None => format!("{:.1}ms", seconds * 1e3),
    }
}
