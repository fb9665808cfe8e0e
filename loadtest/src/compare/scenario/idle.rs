//! What a full server costs while nothing is asked of it and nothing is due.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::sleep;

use super::Scenario;
use crate::{
    compare::{contender::Contender::*, figure::Figure, server::Options, trial::Trial},
    report::Unit,
};

/// The kernel counts CPU time in ticks of 10 ms, so this resolves a quarter of a percent.
const WINDOW: Duration = Duration::from_secs(4);

const CPU: Figure = Figure::new("cpu", "Share of a core", Unit::Share);

pub const SCENARIO: Scenario = Scenario {
    name: "idle",
    work: |setup| {
        let (keys, window) = (setup.shown_keys(), setup.window(WINDOW));
        format!("{keys} keys, none due, and no requests for {window:?}.")
    },
    contenders: &[Wane, WaneRandom, Valkey, ValkeyTuned, Redis, Memcached],
    goals: &[CPU.at_most(0.01)],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let (server, _) = trial.start_filled(Options::default()).await?;
    let window = trial.setup.window(WINDOW);
    // A table may still be rehashing after the fill.
    sleep(window / 4).await;
    let (start, before) = (Instant::now(), server.process.cpu_time()?);
    sleep(window).await;
    let used = server.process.cpu_time()? - before;
    trial.record(CPU, used.div_duration_f64(start.elapsed()));
    Ok(())
}
