//! `wane stats`. Each figure is listed once, under its JSON name, whose ending gives its unit.

use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use serde_json::{Value, json};
use wane::stats::{LinkStats, PersistenceStats, ReplicaStats, ReplicationStats, ShardStats};
use wane::{Settings, Stats};

use crate::moment::{from_unix_millis, millis, show_duration, show_instant, unix_millis};
use crate::output::{Output, tame, variant_name};
use crate::problem::Result;
use crate::server::Server;

type Figures = Vec<(&'static str, Value)>;

macro_rules! figures {
    ($($name:ident: $value:expr),* $(,)?) => { vec![$((stringify!($name), json!($value))),*] };
}

/// Print the server's statistics, or their sums over a cluster's primaries
#[derive(Args)]
#[command(after_help = "Examples:
  wane stats --shards
  wane stats --local --server replica:50051
  wane stats --json | jq .total.keys")]
pub struct Show {
    /// Also show each shard, as --json always does
    #[arg(long)]
    shards: bool,
    /// In a cluster, show only the server that --server names
    #[arg(long)]
    local: bool,
}

impl Show {
    pub async fn run(self, server: &Server, out: &mut Output) -> Result<()> {
        let client = server.connect().await?;
        let stats = match self.local {
            true => client.server_stats().await?,
            false => client.stats().await?,
        };
        if out.json {
            return out.object(&stats_json(&stats));
        }
        let mut sections: Vec<_> = sections(&stats)
            .into_iter()
            .map(|(name, f)| (name.to_owned(), f))
            .collect();
        let replicas = stats.replication.replicas.iter();
        sections.extend(replicas.map(|replica| ("replica".into(), replica_figures(replica))));
        if self.shards {
            let shards = stats.shards.iter().enumerate();
            sections.extend(shards.map(|(n, shard)| (format!("shard {n}"), shard_figures(shard))));
        }
        for (name, figures) in sections {
            out.line(name)?;
            print_figures(&figures, "  ", out)?;
        }
        Ok(())
    }
}

pub fn stats_json(stats: &Stats) -> Value {
    let sections = sections(stats).into_iter();
    let mut json =
        Value::from_iter(sections.map(|(name, figures)| (name, Value::from_iter(figures))));
    json["shards"] = stats
        .shards
        .iter()
        .map(shard_figures)
        .map(Value::from_iter)
        .collect();
    let replicas = stats.replication.replicas.iter().map(replica_figures);
    json["replication"]["replicas"] = replicas.map(Value::from_iter).collect();
    json
}

pub fn print_settings(settings: &Settings, out: &mut Output) -> Result<()> {
    match out.json {
        true => out.object(&Value::from_iter(settings_figures(settings))),
        false => print_figures(&settings_figures(settings), "", out),
    }
}

fn print_figures(figures: &Figures, indent: &str, out: &mut Output) -> Result<()> {
    for (name, value) in figures.iter().filter(|(_, value)| !value.is_null()) {
        let (label, text) = match (name.rsplit_once('_'), value.as_u64()) {
            (Some((label, "bytes")), Some(bytes)) => (label, ByteSize(bytes).to_string()),
            (Some((label, "percent")), Some(percent)) => (label, format!("{percent}%")),
            (Some((label, "us")), Some(us)) => (label, show_duration(Duration::from_micros(us))),
            (Some((label, "ms")), Some(ms)) => match from_unix_millis(ms) {
                Ok(time) if label.ends_with("_at") || label == "now" => (label, show_instant(time)),
                _ => (label, show_duration(Duration::from_millis(ms))),
            },
            _ => (
                *name,
                value.as_str().map_or_else(|| value.to_string(), tame),
            ),
        };
        out.line(format_args!("{indent}{:22}{text}", label.replace('_', " ")))?;
    }
    Ok(())
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}

fn sections(stats: &Stats) -> Vec<(&'static str, Figures)> {
    let Stats {
        server,
        cycle,
        memory,
        feed,
        ..
    } = stats;
    let server = figures! {
        version: server.version,
        uptime_ms: millis(server.uptime),
        threads: server.threads,
        connections: server.connections,
        operations: server.operations,
        cpu_time_us: micros(server.cpu_time),
        now_ms: unix_millis(server.now),
    };
    let cycle = figures! {
        current_db: cycle.current_db,
        slow_cycles: cycle.slow_cycles,
        fast_cycles: cycle.fast_cycles,
        cycles_out_of_budget: cycle.cycles_out_of_budget,
        time_us: micros(cycle.time),
        budget_us: micros(cycle.budget),
    };
    let memory = figures! {
        payload_bytes: memory.payload_bytes,
        overhead_bytes: memory.overhead_bytes,
        resident_bytes: memory.resident_bytes,
        idle_resident_bytes: memory.idle_resident_bytes,
    };
    let feed = figures! {
        watchers: feed.watchers,
        buffered_bytes: feed.buffered_bytes,
        capacity_bytes: feed.capacity_bytes,
    };
    let mut sections = vec![
        ("server", server),
        ("settings", settings_figures(&stats.settings)),
        ("total", shard_figures(&stats.total)),
        ("cycle", cycle),
        ("memory", memory),
        ("feed", feed),
    ];
    sections.extend(
        stats
            .persistence
            .iter()
            .map(|p| ("persistence", persistence_figures(p))),
    );
    sections.push(("replication", replication_figures(&stats.replication)));
    sections.extend(
        stats
            .replication
            .link
            .iter()
            .map(|link| ("link", link_figures(link))),
    );
    sections
}

fn settings_figures(settings: &Settings) -> Figures {
    figures! {
        active_expiry: settings.active_expiry,
        hz: settings.hz,
        expiry_budget_percent: settings.expiry_budget_percent,
        expiry_sampling: variant_name(settings.expiry_sampling),
        max_memory_bytes: settings.max_memory_bytes,
        eviction: variant_name(settings.eviction),
    }
}

fn shard_figures(shard: &ShardStats) -> Figures {
    let lag = |share| shard.expiry_lag.quantile(share).map(micros);
    figures! {
        keys: shard.keys,
        keys_with_deadline: shard.keys_with_deadline,
        hits: shard.hits,
        misses: shard.misses,
        expired_lazily: shard.expired_lazily,
        expired_actively: shard.expired_actively,
        expired_fields: shard.expired_fields,
        evicted: shard.evicted,
        avg_ttl_ms: millis(shard.avg_ttl),
        rounds: shard.rounds,
        cycle_time_us: micros(shard.cycle_time),
        turns_out_of_budget: shard.turns_out_of_budget,
        expiry_lag_p50_us: lag(0.5),
        expiry_lag_p99_us: lag(0.99),
        expiry_lag_max_us: lag(1.0),
    }
}

fn persistence_figures(persistence: &PersistenceStats) -> Figures {
    figures! {
        fsync: variant_name(persistence.fsync),
        loading: persistence.loading,
        disk_error: persistence.disk_error,
        log_bytes: persistence.log_bytes,
        snapshot_bytes: persistence.snapshot_bytes,
        snapshot_at_ms: persistence.snapshot_at.map(unix_millis),
        snapshot_running: persistence.snapshot_running,
        snapshots: persistence.snapshots,
        snapshot_error: persistence.snapshot_error,
    }
}

fn replication_figures(replication: &ReplicationStats) -> Figures {
    figures! {
        role: variant_name(replication.role),
        sync_replicas: replication.sync_replicas,
        history: replication.history.to_string(),
        offset: replication.offset,
        full_syncs: replication.full_syncs,
        resumed_syncs: replication.resumed_syncs,
    }
}

fn link_figures(link: &LinkStats) -> Figures {
    figures! {
        primary: link.primary,
        state: variant_name(link.state),
        error: link.error,
        lag_records: link.lag_records,
        lag_ms: millis(link.lag),
        last_contact_ms: link.last_contact.map(millis),
    }
}

fn replica_figures(replica: &ReplicaStats) -> Figures {
    figures! {
        name: replica.name,
        state: variant_name(replica.state),
        lag_records: replica.lag_records,
        last_contact_ms: millis(replica.last_contact),
    }
}
