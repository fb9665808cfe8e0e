//! The commands that change a server as a whole.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use clap::{Args, Subcommand, ValueEnum};
use serde_json::json;
use wane::call::Configure;
use wane::stats::Role;
use wane::{Client, Settings};
use wane_proto::units::parse_size;

use crate::moment::{millis, show_duration};
use crate::output::{Output, counted, note, tame};
use crate::problem::{Problem, Result};
use crate::server::Server;
use crate::stats;
use crate::word::given;

const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(60 * 60);

#[derive(Subcommand)]
pub enum Command {
    Config(Config),
    /// Remove every key; on a terminal, ask first
    #[command(after_help = "Example:\n  wane flush --yes")]
    Flush {
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
    /// Write a snapshot to the server's data directory, and wait for it
    #[command(after_help = "Example:\n  wane snapshot")]
    Snapshot,
    /// Make a replica a primary; in a cluster, end an election that waits for absent servers
    #[command(after_help = "Example:\n  wane promote --server replica:50051")]
    Promote,
}

/// Show the server's settings, or change them until it stops
#[derive(Args)]
#[command(after_help = "Examples:
  wane config
  wane config --max-memory 2GiB --expiry-sampling random")]
pub struct Config {
    /// Whether the expiry cycle runs
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new())]
    #[arg(hide_possible_values = true)]
    active_expiry: Option<bool>,
    /// Slow cycles each second
    #[arg(long, value_name = "N")]
    hz: Option<u32>,
    /// The cycle's share of the server's time
    #[arg(long, value_name = "PERCENT")]
    expiry_budget: Option<u32>,
    /// How the cycle picks keys
    #[arg(long, value_name = "MODE")]
    expiry_sampling: Option<Sampling>,
    /// The memory limit
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_memory: Option<usize>,
    /// What happens at the limit
    #[arg(long, value_name = "POLICY")]
    eviction: Option<Eviction>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Sampling {
    Guided,
    Random,
}

#[derive(Clone, Copy, ValueEnum)]
enum Eviction {
    Auto,
    None,
}

impl Command {
    pub async fn run(self, server: &Server, out: &mut Output) -> Result<()> {
        let client = server.connect().await?;
        match self {
            Self::Config(config) => stats::print_settings(&config.apply(&client).await?, out),
            Self::Flush { yes } => {
                if !yes && io::stdin().is_terminal() && io::stderr().is_terminal() {
                    confirm_flush(&client, &server.address).await?;
                }
                client.flush().await?;
                match out.json || out.terminal {
                    true => out.either(json!({ "flushed": true }), "OK"),
                    false => Ok(()),
                }
            }
            Self::Snapshot => {
                let client = client.with_timeout(server.timeout.unwrap_or(SNAPSHOT_TIMEOUT));
                let snapshot = client.snapshot().await?;
                let (size, took) = (snapshot.size_bytes, snapshot.duration);
                out.either(
                    json!({ "size_bytes": size, "duration_ms": millis(took) }),
                    format_args!(
                        "Wrote a snapshot of {} in {}.",
                        ByteSize(size),
                        show_duration(took)
                    ),
                )
            }
            Self::Promote => {
                let promoted = client.promote().await?;
                let text = match promoted {
                    true => "The server is now a primary.",
                    false => match client.server_stats().await?.replication.role {
                        Role::Primary => "The server was a primary already.",
                        _ => "A more complete server of its group has taken over.",
                    },
                };
                out.either(json!({ "promoted": promoted }), text)
            }
        }
    }
}

impl Config {
    async fn apply(self, client: &Client) -> Result<Settings> {
        // Only looking must not take the role that changing does.
        if let Self {
            active_expiry: None,
            hz: None,
            expiry_budget: None,
            expiry_sampling: None,
            max_memory: None,
            eviction: None,
        } = self
        {
            return Ok(client.server_stats().await?.settings);
        }
        let sampling = self.expiry_sampling.map(|sampling| match sampling {
            Sampling::Guided => wane::ExpirySampling::Guided,
            Sampling::Random => wane::ExpirySampling::Random,
        });
        let eviction = self.eviction.map(|eviction| match eviction {
            Eviction::Auto => wane::Eviction::Auto,
            Eviction::None => wane::Eviction::None,
        });
        let call = given(
            client.configure(),
            self.active_expiry,
            Configure::active_expiry,
        );
        let call = given(call, self.hz, Configure::hz);
        let call = given(call, self.expiry_budget, Configure::expiry_budget_percent);
        let call = given(call, sampling, Configure::expiry_sampling);
        let call = given(
            call,
            self.max_memory.map(|size| size as u64),
            Configure::max_memory_bytes,
        );
        Ok(given(call, eviction, Configure::eviction).await?)
    }
}

async fn confirm_flush(client: &Client, address: &str) -> Result<()> {
    let keys = counted(client.stats().await?.total.keys, "key");
    let question = format!(
        "This removes {keys} from {}. Type \"yes\" to go on: ",
        tame(address)
    );
    let mut answer = String::new();
    let asked = io::stderr().write_all(question.as_bytes());
    let answered = asked.and_then(|()| io::stdin().read_line(&mut answer));
    if answered.is_ok() && answer.trim().eq_ignore_ascii_case("yes") {
        return Ok(());
    }
    note("nothing was removed");
    Err(Problem::Unmet)
}
