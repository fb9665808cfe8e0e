//! The Wane cache server. Its interfaces are its flags and its protocols, not this library.
//!
//! `server` starts and stops everything. A `listener` hands each connection to a protocol on one
//! of the serving `threads`, and the protocols share one `node`.

mod access;
mod buffers;
mod cluster;
mod config;
mod counters;
mod grpc;
mod listener;
mod logging;
mod metrics;
mod node;
mod persistence;
mod replication;
mod resources;
mod resp;
mod server;
mod shutdown;
mod stats;
mod threads;
mod upkeep;

use std::{ffi::OsString, process::ExitCode};

/// Runs the server with a process's arguments, until it is told to stop.
#[doc(hidden)]
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let config = match config::Config::from_arguments(arguments) {
        Ok(config) => config,
        Err(usage) => {
            logging::last_words(&usage);
            return ExitCode::from(2);
        }
    };
    logging::start(&config.logging);
    let outcome = match config.command {
        Some(config::Command::Repair(repair)) => repair.run(),
        None => server::run(config),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            logging::last_words(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
