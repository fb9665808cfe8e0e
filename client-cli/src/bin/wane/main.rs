//! The `wane` command: parses a command line, runs it, and turns its end into an exit status.

mod admin;
mod cluster;
mod export;
mod hash;
mod import;
mod key;
mod lease;
mod moment;
mod outcome;
mod output;
mod problem;
mod prompt;
mod scan;
mod server;
mod stats;
mod top;
mod txn;
mod watch;
mod word;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::output::Output;
use crate::problem::{Problem, Result};
use crate::server::Server;

const AFTER_HELP: &str = "\
Examples:
  wane set greeting hello --ttl 30s
  wane get greeting
  wane watch --prefix session: --kind expired --values
  wane export backup.jsonl

Without a command, on a terminal, wane is a prompt.

Exit status: 0 done, 1 key missing or condition not met, 2 wrong usage,
3 server or connection error.";

/// The command line of the Wane cache.
#[derive(Parser)]
#[command(name = "wane", version, after_help = AFTER_HELP, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    /// Print JSON, one object a line
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(flatten, next_help_heading = "Global options")]
    server: Server,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Key(key::Command),
    Scan(scan::Scan),
    Watch(watch::Watch),
    Txn(txn::Txn),
    /// Compute a missing value once, however many callers want it
    #[command(subcommand)]
    Lease(lease::Command),
    Import(import::Import),
    Export(export::Export),
    Stats(stats::Show),
    Top(top::Top),
    #[command(flatten)]
    Admin(admin::Command),
    /// Show a cluster, or empty one of its groups
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Print a script that completes wane's commands in a shell
    #[command(after_help = "Example:\n  source <(wane completions bash)")]
    Completions {
        /// The shell to write the script for
        shell: clap_complete::Shell,
    },
}

impl Command {
    async fn run(self, server: &Server, json: bool) -> Result<()> {
        let out = &mut Output::new(json);
        let result = match self {
            Self::Key(command) => command.run(server, out).await,
            Self::Scan(command) => command.run(server, out).await,
            Self::Watch(command) => command.run(server, out).await,
            Self::Txn(command) => command.run(server, out).await,
            Self::Lease(command) => command.run(server, out).await,
            Self::Import(command) => command.run(server, out).await,
            Self::Export(command) => command.run(server, out).await,
            Self::Stats(command) => command.run(server, out).await,
            Self::Top(command) => command.run(server, out).await,
            Self::Admin(command) => command.run(server, out).await,
            Self::Cluster(command) => command.run(server, out).await,
            Self::Completions { shell } => {
                // The generator panics if a write fails, so it writes to memory.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "wane", &mut script);
                out.raw(&script)
            }
        };
        result.and(out.flush())
    }
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let json = cli.json;
    match run(cli) {
        Ok(()) => ExitCode::SUCCESS,
        Err(problem) => problem.report(json),
    }
}

fn run(cli: Cli) -> Result<()> {
    // Commands block on pipes and on people, so the connection is kept alive on another thread.
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(1).enable_all().build();
    let runtime = runtime.map_err(|error| Problem::Failed(format!("cannot start: {error}")))?;
    match cli.command {
        Some(command) => runtime.block_on(command.run(&cli.server, cli.json)),
        None if io::stdin().is_terminal() && io::stdout().is_terminal() => {
            prompt::run(&runtime, &cli.server)
        }
        None => Err(Problem::usage(
            "no command was given, and the prompt needs a terminal; see `wane --help`",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn examples(command: &clap::Command) -> Vec<String> {
        let help = command.get_after_help().map(ToString::to_string);
        let help = help.unwrap_or_default().replace("\\\n", "");
        let own = help.lines().filter(|line| line.starts_with("  wane "));
        let nested = command.get_subcommands().flat_map(examples);
        own.map(str::to_owned).chain(nested).collect()
    }

    #[test]
    fn every_example_in_the_help_parses() {
        Cli::command().debug_assert();
        let examples = examples(&Cli::command());
        assert!(examples.len() > 30);
        for example in examples {
            let words = shlex::split(&example).unwrap().into_iter();
            let words = words.take_while(|word| !["|", "<", ">"].contains(&word.as_str()));
            if let Err(error) = Cli::try_parse_from(words) {
                panic!("{example}: {error}");
            }
        }
    }
}
