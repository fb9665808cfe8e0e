//! The flags that every command shares, and parsers for the kinds of value that flags take.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use clap::Args;
use wane_proto::units::{parse_duration, parse_size};

use crate::target::{Protocol, Target};

/// Which server gets the load.
#[derive(Args, Debug)]
#[command(next_help_heading = "Server")]
pub struct Server {
    /// HOST:PORT of Wane, or redis://HOST:PORT, or memcached://HOST:PORT [default: 127.0.0.1]
    #[arg(long, env = "WANE_SERVER", global = true, value_name = "ADDR")]
    server: Option<String>,
    /// How to talk to it [default: what the scheme says, or else pipeline]
    #[arg(long, global = true)]
    protocol: Option<Protocol>,
    /// Wane's token, or a Redis password
    #[arg(long, env = "WANE_TOKEN", global = true, hide_env_values = true)]
    token: Option<String>,
    /// Count a round trip that takes longer as timed out
    #[arg(long, global = true, default_value = "5s", value_name = "DURATION", value_parser = span)]
    pub timeout: Duration,
}

impl Server {
    pub fn target(&self) -> Result<Target> {
        let server = self.server.as_deref().unwrap_or("127.0.0.1");
        let mut target = Target::parse(server, self.protocol, self.timeout)?;
        target.token = self.token.clone().filter(|token| !token.is_empty());
        Ok(target)
    }
}

/// Where the results go.
#[derive(Args, Debug)]
#[command(next_help_heading = "Output")]
pub struct Output {
    /// Print the results as JSON in place of tables
    #[arg(long, global = true)]
    pub json: bool,
    /// Also write a self-contained HTML report with plots
    #[arg(long, global = true, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Also write each plot into this directory as an SVG file
    #[arg(long, global = true, value_name = "DIR")]
    pub plots: Option<PathBuf>,
}

/// A positive whole number, which may be written like 50k or 1.5M.
pub fn count(text: &str) -> Result<usize, &'static str> {
    let count = parse_size(&text.replace('_', "")).ok();
    let count = count.filter(|&count| count > 0 && count as u64 <= 1_000_000_000_000);
    count.ok_or("expected a positive count such as 500, 50k or 1.5M")
}

/// A count of connections, threads, repeats or operations in flight.
pub fn few(text: &str) -> Result<usize, &'static str> {
    let few = count(text).ok().filter(|&count| count <= 10_000);
    few.ok_or("expected a number from 1 to 10000")
}

/// A duration of up to a year.
pub fn pause(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text).map_err(|error| error.to_string())?;
    if duration > Duration::from_secs(365 * 86_400) {
        return Err("expected at most a year".into());
    }
    Ok(duration)
}

/// A duration from a millisecond to a year.
pub fn span(text: &str) -> Result<Duration, String> {
    let span = Some(pause(text)?).filter(|span| span.as_millis() > 0);
    span.ok_or("expected at least 1ms".into())
}

/// How many times as fast time runs.
pub fn factor(text: &str) -> Result<f64, &'static str> {
    let factor = text.parse().ok().filter(|f| (1e-3..=1e9).contains(f));
    factor.ok_or("expected a number from 0.001 to 1000000000")
}
