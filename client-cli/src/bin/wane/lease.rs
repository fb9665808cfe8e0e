//! `wane lease`: stampede protection for scripts, in one step or in three.

use std::ffi::OsString;
use std::process::Stdio;
use std::time::Duration;

use clap::Subcommand;
use serde_json::json;
use wane::Lookup;
use wane::call::{FillLease, GetOrCompute, GetOrLease};
use wane_proto::units::parse_duration;

use crate::moment::parse_ttl;
use crate::output::{Output, json_bytes, note, variant_name};
use crate::problem::{Problem, Result, unmet_unless};
use crate::server::Server;
use crate::word::{Word, given};

#[derive(Subcommand)]
pub enum Command {
    /// Print a key's value; if it is missing, one caller runs a program to make it
    #[command(
        after_help = "Example:\n  wane lease run report --ttl 10m --stale 1m -- ./make-report"
    )]
    Run {
        /// The key
        key: Word,
        /// How long the value lives
        #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
        ttl: Duration,
        /// For this long past its deadline, give the old value rather than wait
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        stale: Option<Duration>,
        /// How long the program may take before another caller takes over [default: 10s]
        #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
        hold: Option<Duration>,
        /// The program, whose standard output is the value, and its arguments
        #[arg(last = true, required = true, value_name = "PROGRAM")]
        program: Vec<OsString>,
    },
    /// Print a key's value; or exit with 1, and print a lease if this caller is to fill it
    #[command(after_help = "Example:\n  wane lease get report --hold 1m")]
    Get {
        /// The key
        key: Word,
        /// How long the lease lasts [default: 10s]
        #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
        hold: Option<Duration>,
        /// How long to wait for another caller's value [default: 10s]
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        wait: Option<Duration>,
    },
    /// Write the value that a lease's holder computed, unless the lease is void
    #[command(after_help = "Example:\n  wane lease fill report 8141 - --ttl 10m < report.html")]
    Fill {
        /// The key
        key: Word,
        /// As `wane lease get` printed it
        lease: u64,
        /// The value, or - to read standard input
        #[arg(allow_negative_numbers = true)]
        value: Word,
        /// How long the value lives
        #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
        ttl: Option<Duration>,
        /// For this long past its deadline, give the old value rather than wait
        #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "ttl")]
        stale: Option<Duration>,
    },
    /// Pass a lease to the next caller
    #[command(after_help = "Example:\n  wane lease release report 8141")]
    Release {
        /// The key
        key: Word,
        /// As `wane lease get` printed it
        lease: u64,
    },
}

impl Command {
    pub async fn run(self, server: &Server, out: &mut Output) -> Result<()> {
        let client = server.connect().await?;
        match self {
            Self::Run {
                key,
                ttl,
                stale,
                hold,
                program,
            } => {
                let call = client.get_or_compute(&key, ttl, || output_of(&program));
                let call = given(call, stale, GetOrCompute::stale_for);
                let fetched = given(call, hold, GetOrCompute::lease_for).await?;
                if !out.json {
                    return out.value(&fetched.value);
                }
                let origin = variant_name(fetched.origin);
                out.object(&json!({ "value": json_bytes(fetched.value), "origin": origin }))
            }
            Self::Get { key, hold, wait } => {
                let call = given(client.get_or_lease(key), hold, GetOrLease::lease_for);
                print_lookup(given(call, wait, GetOrLease::wait).await?, out)
            }
            Self::Fill {
                key,
                lease,
                value,
                ttl,
                stale,
            } => {
                let call = client.fill_lease(key, lease.into(), value.or_stdin()?);
                let written = given(
                    given(call, ttl, FillLease::ttl),
                    stale,
                    FillLease::stale_for,
                )
                .await?;
                let json =
                    json!({ "stored": written.stored, "version": written.version.to_string() });
                print_unless_void(written.stored, &json, out)
            }
            Self::Release { key, lease } => {
                let released = client.release_lease(key, lease.into()).await?;
                print_unless_void(released, &json!({ "released": released }), out)
            }
        }
    }
}

async fn output_of(program: &[OsString]) -> Result<Vec<u8>> {
    let (name, arguments) = program
        .split_first()
        .ok_or(Problem::usage("name a program"))?;
    let mut command = tokio::process::Command::new(name);
    command
        .args(arguments)
        .stdout(Stdio::piped())
        .kill_on_drop(true);
    let ran = async { command.spawn()?.wait_with_output().await }.await;
    let ran = ran.map_err(|error| Problem::Usage(format!("{}: {error}", name.display())))?;
    if !ran.status.success() {
        note(format_args!(
            "nothing was stored, since {} failed ({})",
            name.display(),
            ran.status
        ));
        return Err(Problem::Unmet);
    }
    Ok(ran.stdout)
}

fn print_lookup(lookup: Lookup, out: &mut Output) -> Result<()> {
    let (state, value) = match lookup {
        Lookup::Hit(entry) => ("hit", entry.value),
        Lookup::Stale(value) => ("stale", value),
        Lookup::Granted(lease) => {
            out.either(
                json!({ "state": "granted", "lease": lease.to_string() }),
                lease,
            )?;
            return Err(Problem::Unmet);
        }
        _ => {
            match out.json {
                true => out.object(&json!({ "state": "pending" }))?,
                false => note("another caller still holds the lease"),
            }
            return Err(Problem::Unmet);
        }
    };
    if out.json {
        return out.object(&json!({ "state": state, "value": json_bytes(value) }));
    }
    if state == "stale" {
        note("this value is stale; another caller is computing the next");
    }
    out.value(&value)
}

fn print_unless_void(done: bool, json: &serde_json::Value, out: &mut Output) -> Result<()> {
    if out.json {
        out.object(json)?;
    } else if !done {
        note("the lease is void: it passed on, or the key was written or deleted");
    } else if out.terminal {
        out.line("OK")?;
    }
    unmet_unless(done)
}
