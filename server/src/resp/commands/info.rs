//! INFO: the server's statistics, under Redis's sections and names.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use wane_proto::v1::{LinkState, LinkStats, StatsResponse};

use super::config::policy_name;
use crate::counters::Protocol;
use crate::node::Node;
use crate::resources;
use crate::resp::call::Call;
use crate::resp::failure::Outcome;
use crate::resp::table::COMMANDS;
use crate::resp::{REDIS_VERSION, Service, mode};
use crate::stats;

type Section = fn(&mut Lines, &Node, &StatsResponse);

/// Each section's title, and whether INFO has it by default.
const SECTIONS: &[(&str, bool, Section)] = &[
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory),
    ("Persistence", true, persistence),
    ("Stats", true, counts),
    ("Replication", true, replication),
    ("CPU", true, cpu),
    ("Commandstats", false, commands),
    ("Errorstats", true, errors),
    ("Cluster", true, |lines, node, _| {
        lines.add("cluster_enabled", u8::from(node.cluster.is_some()))
    }),
    ("Keyspace", true, keyspace),
];

struct Lines(String);

impl Lines {
    /// Values may come from other nodes, and must not break their line.
    fn add(&mut self, name: impl Display, value: impl Display) {
        let value = value.to_string().replace(char::is_control, " ");
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn flag(&mut self, name: &str, set: bool) {
        self.add(name, u8::from(set));
    }

    fn status(&mut self, name: &str, error: &str) {
        self.add(name, if error.is_empty() { "ok" } else { "err" });
    }

    fn size(&mut self, name: &str, bytes: u64) {
        self.add(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(4);
        let scaled = bytes as f64 / (1u64 << (10 * power)) as f64;
        let unit = ["B", "K", "M", "G", "T"][power as usize];
        let decimals = if power == 0 { 0 } else { 2 };
        self.add(
            format!("{name}_human"),
            format!("{scaled:.decimals$}{unit}"),
        );
    }
}

pub fn info(call: &mut Call) -> Outcome {
    let names = call.args.skip(1);
    let asked = |name: &str| {
        names
            .iter()
            .any(|word| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    let (all, usual) = (
        asked("all") || asked("everything"),
        names.is_empty() || asked("default"),
    );
    let node = &call.service.node;
    let stats = stats::gather(node);
    let mut texts = Vec::new();
    for &(title, by_default, section) in SECTIONS {
        if all || usual && by_default || asked(title) {
            let mut lines = Lines(format!("# {title}\r\n"));
            section(&mut lines, node, &stats);
            texts.push(lines.0);
        }
    }
    call.out.verbatim(&texts.join("\r\n"))
}

fn server(lines: &mut Lines, node: &Node, stats: &StatsResponse) {
    let server = stats.server.clone().unwrap_or_default();
    lines.add("redis_version", REDIS_VERSION);
    lines.add("server_name", "wane");
    lines.add("wane_version", server.version);
    lines.add("redis_mode", mode(node));
    lines.add(
        "os",
        format!("{} {}", std::env::consts::OS, std::env::consts::ARCH),
    );
    lines.add("arch_bits", usize::BITS);
    lines.add("process_id", std::process::id());
    lines.add("server_time_usec", server.now_ms.saturating_mul(1000));
    lines.add("uptime_in_seconds", server.uptime_ms / 1000);
    lines.add("uptime_in_days", server.uptime_ms / 86_400_000);
    lines.add("hz", node.keyspace.settings().hz);
    lines.add("threads", server.threads);
}

fn clients(lines: &mut Lines, node: &Node, _: &StatsResponse) {
    lines.add("connected_clients", node.counters.open_connections());
    // There is no command that blocks.
    lines.add("blocked_clients", 0);
}

fn memory(lines: &mut Lines, node: &Node, stats: &StatsResponse) {
    let (memory, settings) = (stats.memory.unwrap_or_default(), node.keyspace.settings());
    lines.size("used_memory", memory.payload_bytes + memory.overhead_bytes);
    lines.size("used_memory_rss", memory.resident_bytes);
    lines.add("used_memory_dataset", memory.payload_bytes);
    lines.add("used_memory_overhead", memory.overhead_bytes);
    lines.add("used_memory_startup", memory.idle_resident_bytes);
    lines.add("mem_clients_normal", node.buffers.used());
    lines.size("maxmemory", settings.max_memory as u64);
    lines.add("maxmemory_policy", policy_name(settings.eviction));
}

fn persistence(lines: &mut Lines, node: &Node, stats: &StatsResponse) {
    lines.flag("loading", node.readable().is_err());
    lines.flag("aof_enabled", stats.persistence.is_some());
    let Some(disk) = &stats.persistence else {
        return;
    };
    lines.status("aof_last_write_status", &disk.disk_error);
    lines.add("aof_base_size", disk.snapshot_bytes);
    lines.add("aof_current_size", disk.snapshot_bytes + disk.log_bytes);
    lines.flag("rdb_bgsave_in_progress", disk.snapshot_running);
    lines.add("rdb_last_save_time", disk.snapshot_at_ms / 1000);
    lines.status("rdb_last_bgsave_status", &disk.snapshot_error);
    lines.add("rdb_saves", disk.snapshots);
}

fn counts(lines: &mut Lines, node: &Node, stats: &StatsResponse) {
    let (total, cycle) = (
        stats.total.clone().unwrap_or_default(),
        stats.cycle.unwrap_or_default(),
    );
    let connections = node.counters.connections(Protocol::Resp);
    lines.add(
        "total_connections_received",
        connections.accepted.load(Relaxed),
    );
    lines.add("total_commands_processed", node.counters.operations());
    lines.add("rejected_connections", connections.refused.load(Relaxed));
    lines.add(
        "expired_keys",
        total.expired_lazily + total.expired_actively,
    );
    lines.add("expired_fields", total.expired_fields);
    lines.add("expired_time_cap_reached_count", cycle.cycles_out_of_budget);
    lines.add("expire_cycle_cpu_milliseconds", cycle.time_us / 1000);
    lines.add("evicted_keys", total.evicted);
    lines.add("keyspace_hits", total.hits);
    lines.add("keyspace_misses", total.misses);
}

/// `master`, or the caller's word for a replica.
pub fn role_name(service: &Service, replica: &'static str) -> &'static str {
    match service.keyspace().role() {
        wane_engine::Role::Replica => replica,
        _ => "master",
    }
}

fn replication(lines: &mut Lines, _: &Node, stats: &StatsResponse) {
    let replication = stats.replication.clone().unwrap_or_default();
    match &replication.link {
        None => lines.add("role", "master"),
        Some(link) => primary(lines, link),
    }
    lines.add("connected_slaves", replication.replicas.len());
    lines.add("master_replid", format!("{:040x}", replication.history));
    lines.add("master_repl_offset", replication.offset);
}

fn primary(lines: &mut Lines, link: &LinkStats) {
    let (host, port) = link
        .primary
        .rsplit_once(':')
        .unwrap_or((&link.primary, "0"));
    lines.add("role", "slave");
    lines.add("master_host", host);
    lines.add("master_port", port);
    lines.add(
        "master_link_status",
        if link.state() == LinkState::Up {
            "up"
        } else {
            "down"
        },
    );
    lines.add(
        "master_last_io_seconds_ago",
        link.last_contact_ms.map_or(-1, |ms| ms / 1000),
    );
    lines.flag(
        "master_sync_in_progress",
        link.state() == LinkState::Syncing,
    );
}

fn cpu(lines: &mut Lines, _: &Node, _: &StatsResponse) {
    let system = system_seconds().unwrap_or(0.0);
    let user = (resources::cpu_time().as_secs_f64() - system).max(0.0);
    lines.add("used_cpu_sys", format!("{system:.6}"));
    lines.add("used_cpu_user", format!("{user:.6}"));
}

/// The process's time in the kernel: the 13th field after its name, which may hold spaces.
fn system_seconds() -> Option<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    let ticks: f64 = stat.rsplit_once(") ")?.1.split(' ').nth(12)?.parse().ok()?;
    Some(ticks / rustix::param::clock_ticks_per_second() as f64)
}

fn commands(lines: &mut Lines, node: &Node, _: &StatsResponse) {
    let calls = node.counters.totals(Protocol::Resp).operations;
    for (command, calls) in COMMANDS.iter().zip(calls).filter(|(_, calls)| *calls > 0) {
        lines.add(
            format!("cmdstat_{}", command.name),
            format!("calls={calls}"),
        );
    }
}

fn errors(lines: &mut Lines, node: &Node, _: &StatsResponse) {
    for (code, count) in node.counters.totals(Protocol::Resp).errors {
        lines.add(format!("errorstat_{code}"), format!("count={count}"));
    }
}

fn keyspace(lines: &mut Lines, _: &Node, stats: &StatsResponse) {
    if let Some(total) = stats.total.as_ref().filter(|total| total.keys > 0) {
        let (keys, expires, ttl) = (total.keys, total.keys_with_deadline, total.avg_ttl_ms);
        lines.add(
            "db0",
            format!("keys={keys},expires={expires},avg_ttl={ttl}"),
        );
    }
}
