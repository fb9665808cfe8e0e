//! The server's flags, each of which is also a `WANE_*` variable.
//!
//! An area declares its flags in an `Args` of its own, with `#[group(skip)]`, flattened here.

use std::{ffi::OsString, num::NonZeroUsize, thread, time::Duration};

use clap::{Parser, ValueEnum, value_parser};
use wane_engine::{Options, Settings};
use wane_proto::units::{parse_duration, parse_size};

use crate::{
    access, buffers, cluster, grpc, listener, logging, metrics, persistence, replication,
    resources, resp, shutdown,
};

/// A sharded cache whose keys leave on time and whose memory limit is true
#[derive(Parser)]
#[command(name = "wane-server", version, args_override_self = true)]
pub struct Config {
    /// Threads that serve requests [default: the CPUs that the process may use]
    #[arg(long, env = "WANE_THREADS", value_name = "N")]
    #[arg(value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,

    #[command(flatten)]
    pub grpc: grpc::Args,
    #[command(flatten)]
    pub resp: resp::Args,
    #[command(flatten)]
    keyspace: KeyspaceArgs,
    #[command(flatten)]
    pub persistence: persistence::Args,
    #[command(flatten)]
    pub replication: replication::Args,
    #[command(flatten)]
    pub cluster: cluster::Args,
    #[command(flatten)]
    pub listener: listener::Args,
    #[command(flatten)]
    pub buffers: buffers::Args,
    #[command(flatten)]
    pub shutdown: shutdown::Args,
    #[command(flatten)]
    pub access: access::Args,
    #[command(flatten)]
    pub metrics: metrics::Args,
    #[command(flatten)]
    pub logging: logging::Args,

    #[command(subcommand)]
    pub command: Option<Command>,
}

/// What the program can do instead of serving.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Keeps what can be read of a damaged data directory, so that the server starts again
    Repair(persistence::Repair),
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Keyspace")]
struct KeyspaceArgs {
    /// Resident memory beyond the idle process [default: 75% of the cgroup's limit, else of RAM]
    #[arg(long, env = "WANE_MAX_MEMORY", value_name = "SIZE", value_parser = parse_size)]
    max_memory: Option<usize>,

    /// What happens at the memory limit; `none` refuses writes
    #[arg(long, env = "WANE_EVICTION", value_name = "POLICY")]
    #[arg(default_value = "auto", ignore_case = true)]
    eviction: Eviction,

    /// The largest value, up to 512MiB
    #[arg(long, env = "WANE_MAX_VALUE_SIZE", value_name = "SIZE")]
    #[arg(default_value = "16MiB", value_parser = parse_value_size)]
    max_value_size: usize,

    /// Slow expiry cycles a second
    #[arg(long, env = "WANE_HZ", value_name = "N", default_value_t = 10)]
    #[arg(value_parser = value_parser!(u32).range(1..=500))]
    hz: u32,

    /// The share of the threads' time that active expiry may use
    #[arg(long, env = "WANE_EXPIRY_BUDGET", value_name = "PERCENT")]
    #[arg(default_value = "25", value_parser = parse_percent)]
    expiry_budget: u32,

    /// How the cycle looks for expired keys
    #[arg(long, env = "WANE_EXPIRY_SAMPLING", value_name = "MODE")]
    #[arg(default_value = "guided", ignore_case = true)]
    expiry_sampling: Sampling,

    /// Changes kept for watchers and replicas [default: 1/16 of --max-memory, at most 256MiB]
    #[arg(long, env = "WANE_FEED_BUFFER", value_name = "SIZE", value_parser = parse_size)]
    feed_buffer: Option<usize>,

    /// How long changes are still recorded after the last watcher has left
    #[arg(long, env = "WANE_FEED_LINGER", value_name = "DURATION")]
    #[arg(default_value = "5m", value_parser = parse_wait)]
    feed_linger: Duration,
}

#[derive(Clone, Copy, ValueEnum)]
enum Eviction {
    Auto,
    None,
}

#[derive(Clone, Copy, ValueEnum)]
enum Sampling {
    Guided,
    Random,
}

impl Config {
    /// Reads arguments and the environment. `--help` and `--version` end the process.
    pub fn from_arguments(arguments: impl IntoIterator<Item = OsString>) -> Result<Self, String> {
        Self::try_parse_from(arguments).map_err(|error| {
            if !error.use_stderr() {
                error.exit();
            }
            let text = error.to_string();
            let lines = text.trim_start_matches("error: ").lines().map(str::trim);
            let cause: Vec<_> = lines
                .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
                .filter(|line| !line.is_empty())
                .collect();
            format!("{} (see --help)", cause.join(" "))
        })
    }

    pub fn threads(&self) -> usize {
        let available = || thread::available_parallelism().map_or(1, NonZeroUsize::get);
        self.threads.map_or_else(available, usize::from)
    }

    pub fn keyspace_options(&self) -> Options {
        let args = &self.keyspace;
        let most_memory = || resources::memory_available() / 4 * 3;
        Options {
            threads: self.threads(),
            max_value_bytes: args.max_value_size,
            feed_bytes: args.feed_buffer,
            feed_linger: args.feed_linger,
            seed: rand::random(),
            settings: Settings {
                active_expiry: true,
                hz: args.hz,
                budget_percent: args.expiry_budget,
                sampling: match args.expiry_sampling {
                    Sampling::Guided => wane_engine::Sampling::Guided,
                    Sampling::Random => wane_engine::Sampling::Random,
                },
                max_memory: args.max_memory.unwrap_or_else(most_memory),
                eviction: match args.eviction {
                    Eviction::Auto => wane_engine::Eviction::Auto,
                    Eviction::None => wane_engine::Eviction::None,
                },
            },
        }
    }
}

/// Parses a duration that is short enough to be added to any instant.
pub fn parse_wait(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    match parse_duration(text) {
        Ok(wait) if wait <= YEAR => Ok(wait),
        Ok(_) => Err("expected at most 365 days".to_owned()),
        Err(error) => Err(error.to_string()),
    }
}

fn parse_value_size(text: &str) -> Result<usize, String> {
    match parse_size(text) {
        Ok(size @ 1..=0x2000_0000) => Ok(size),
        Ok(_) => Err("expected a size from 1 byte to 512MiB".to_owned()),
        Err(error) => Err(error.to_string()),
    }
}

fn parse_percent(text: &str) -> Result<u32, &'static str> {
    match text.trim().trim_end_matches('%').parse() {
        Ok(percent @ 1..=100) => Ok(percent),
        _ => Err("expected a whole percentage from 1 to 100"),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_flag_is_also_a_variable_of_the_same_name() {
        Config::command().debug_assert();
        for flag in Config::command().get_arguments() {
            let Some(name) = flag.get_long() else {
                continue;
            };
            let variable = format!("WANE_{}", name.to_uppercase().replace('-', "_"));
            assert_eq!(flag.get_env(), Some(variable.as_ref()), "--{name}");
        }
    }
}
