//! How well eviction chooses on a recorded trace.

use std::fs::File;

use anyhow::{Context, Result};

use super::{EACH_EVICTION, MISS_RATIO, PEAK_GROWTH, Scenario};
use crate::{
    compare::{
        server::Options,
        trial::{LONG_TTL, Trial},
    },
    outcome::Failure,
    replay::Playback,
    session::Meter,
};

const LIMIT: usize = 32 << 20;

const PLAYBACK: Playback = Playback {
    format: None,
    value_size: 4096,
    ttl: LONG_TTL,
    prefix: Some(String::new()),
    look_aside: true,
    speed: None,
    connections: 1,
    depth: 16,
};

pub const SCENARIO: Scenario = Scenario {
    name: "miss-ratio-real",
    work: |setup| match setup.trace.as_ref().and_then(|path| path.file_name()) {
        Some(name) => format!(
            "Look-aside on {name:?}, values of 4 KiB, a limit of 32 MiB. The miss ratio's target \
             is for the CloudPhysics block trace."
        ),
        None => "Not run: name a trace with --trace.".into(),
    },
    contenders: EACH_EVICTION,
    goals: &[MISS_RATIO.at_most(0.72), PEAK_GROWTH.at_most(1.10)],
    needs_trace: true,
    run: |trial| Box::pin(run(trial)),
};

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let file = File::open(trial.setup.trace.as_ref().context("no trace")?)?;
    let server = trial
        .start(Options {
            memory_limit: Some(LIMIT),
            ..Options::default()
        })
        .await?;
    let meter = Meter::default();
    let played = PLAYBACK.play(Box::new(file), &server.native, &meter).await;
    played.map_err(|(Failure::Usage(error) | Failure::Server(error))| error)?;
    trial.record(
        MISS_RATIO,
        meter
            .take()
            .miss_ratio()
            .context("the trace has no reads")?,
    );
    trial.record(PEAK_GROWTH, server.peak_growth()? / LIMIT as f64);
    Ok(())
}
