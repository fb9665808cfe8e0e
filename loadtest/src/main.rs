//! Load tests, trace replay and side-by-side runs for Wane, Redis-protocol servers and memcached.
//!
//! A `workload` or a `trace` fills a `batch`; a `session` sends it to a `target`, has the `audit`
//! check the replies and adds to a `tally`. `run`, `replay` and `compare` make a `report` of it.

// Much of the crate serves `compare` alone, which needs Linux.
#![cfg_attr(not(target_os = "linux"), allow(dead_code))]

mod audit;
mod batch;
mod clock;
#[cfg(target_os = "linux")]
mod compare;
mod flags;
mod outcome;
mod pacer;
mod replay;
mod report;
mod run;
mod session;
mod summary;
mod tally;
mod target;
mod trace;
mod traffic;
mod value;
mod workload;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tokio::runtime::Builder;

use crate::outcome::{Failure, Outcome};

/// Load tests for Wane, Redis-protocol servers and memcached. Without a command, does `run`.
#[derive(Debug, Parser)]
#[command(version, after_help = EXIT_STATUS)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    server: flags::Server,
    #[command(flatten)]
    output: flags::Output,
}

const EXIT_STATUS: &str = "Exit status: 0 done, 1 a wrong or late value, 2 wrong usage or a bad \
                           file, 3 errors or timeouts, 130 interrupted.";

#[derive(Debug, Subcommand)]
enum Command {
    /// Send a synthetic workload to a server
    Run(Box<run::Run>),
    /// Send a recorded trace to a server
    Replay(replay::Replay),
    /// Start Wane and each installed peer, and measure them side by side
    #[cfg(target_os = "linux")]
    Compare(compare::Compare),
    #[cfg(target_os = "linux")]
    #[command(hide = true)]
    Launch(compare::Launch),
    #[cfg(target_os = "linux")]
    #[command(hide = true)]
    EmptyHandler(compare::EmptyHandler),
}

fn main() -> ExitCode {
    let (outcome, error) = match execute(Cli::parse()) {
        Ok(outcome) => return ExitCode::from(outcome as u8),
        Err(Failure::Usage(error)) => (Outcome::WrongUsage, error),
        Err(Failure::Server(error)) => (Outcome::ServerFailed, error),
    };
    for (index, line) in format!("{error:#}").lines().enumerate() {
        let lead = if index == 0 { "error: " } else { "" };
        eprintln!("{lead}{}", report::printable(line));
    }
    ExitCode::from(outcome as u8)
}

fn execute(cli: Cli) -> Result<Outcome, Failure> {
    let Cli {
        command,
        server,
        output,
    } = cli;
    let command = command.unwrap_or_else(|| Command::Run(Box::new(run::Run::parse_from(["run"]))));
    output.check().map_err(Failure::Usage)?;
    let threads = match &command {
        Command::Run(run) => run.threads,
        _ => 1,
    };
    let mut builder = match threads {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    let runtime = builder.worker_threads(threads).enable_all().build();
    let runtime = runtime.map_err(|error| Failure::Usage(error.into()))?;
    let outcome = runtime.block_on(async {
        let interruption = || outcome::interruption().map_err(|error| Failure::Usage(error.into()));
        let target = || server.target().map_err(Failure::Usage);
        match command {
            Command::Run(run) => run.execute(&target()?, &output, &interruption()?).await,
            Command::Replay(replay) => replay.execute(&target()?, &output, &interruption()?).await,
            #[cfg(target_os = "linux")]
            Command::Compare(compare) => {
                compare
                    .execute(server.timeout, &output, &interruption()?)
                    .await
            }
            #[cfg(target_os = "linux")]
            Command::Launch(launch) => Err(Failure::Server(launch.execute())),
            #[cfg(target_os = "linux")]
            Command::EmptyHandler(handler) => handler.serve().await.map_err(Failure::Server),
        }
    });
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
