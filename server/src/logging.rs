//! The log, which goes to standard error as text or as JSON Lines.

use std::io::{self, IsTerminal, Write};

use clap::ValueEnum;
use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Logging")]
pub struct Args {
    /// How lines of the log are written
    #[arg(long, env = "WANE_LOG_FORMAT", value_name = "FORMAT")]
    #[arg(default_value = "text", ignore_case = true)]
    log_format: Format,

    /// The least severe level that is logged: error, warn, info, debug or trace
    #[arg(
        long,
        env = "WANE_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info"
    )]
    log_level: Level,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

pub fn start(args: &Args) {
    // Below `warn`, libraries describe the frames that they handle, which may hold tokens.
    let filter = Targets::new()
        .with_default(args.log_level.min(Level::WARN))
        .with_target("wane", args.log_level);
    let lines = fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let log = tracing_subscriber::registry().with(filter);
    match args.log_format {
        Format::Text => log.with(lines.with_ansi(io::stderr().is_terminal())).init(),
        Format::Json => log.with(lines.json().flatten_event(true)).init(),
    }
}

/// Says in one line why the process ends.
pub fn last_words(cause: &str) {
    let cause = cause.replace(char::is_control, " ");
    // With standard error closed there is nobody left to tell.
    let _ = writeln!(io::stderr(), "wane-server: {cause}");
}
