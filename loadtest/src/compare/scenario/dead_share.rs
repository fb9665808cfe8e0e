//! How many of the stored keys are past their deadline, under a steady stream of short-lived ones.

use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::{Instant, interval};

use super::{EACH_EXPIRY, Scenario};
use crate::{
    batch::{Batch, Lifetime, Operation, Verb},
    clock,
    compare::{
        admin::Admin,
        figure::Figure,
        server::Options,
        trial::{Setup, Trial, standard},
    },
    report::{Axis, Chart, Unit},
    session::{Meter, Session},
};

const WINDOW: Duration = Duration::from_secs(20);
const TTL_MS: u64 = 1000;
const TICKS_A_SECOND: usize = 100;
/// Shares no factor with a cycle's period, so that samples fall on all its phases.
const TICKS_A_SAMPLE: usize = 7;

const SHARE: Figure = Figure::new("dead_share", "Dead share in the last second", Unit::Share);

const CHART: Chart = Chart {
    name: "over-time",
    title: "Stored keys that are past their deadline",
    x: Axis::Linear("time", Unit::Seconds),
    y: Axis::Linear("share", Unit::Share),
};

pub const SCENARIO: Scenario = Scenario {
    name: "dead-share",
    work: |setup| {
        format!(
            "{} one-second keys a second for {:?}, among {} others. Share of stored keys that are \
             past their deadline.",
            keys_a_tick(setup) * TICKS_A_SECOND,
            window(setup),
            setup.shown_keys()
        )
    },
    contenders: EACH_EXPIRY,
    goals: &[SHARE.at_most(0.005)],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

fn keys_a_tick(setup: &Setup) -> usize {
    (setup.keys / 5000).clamp(1, 200)
}

/// No key is dead in the first second.
fn window(setup: &Setup) -> Duration {
    setup.window(WINDOW).max(Duration::from_millis(2 * TTL_MS))
}

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let (server, _) = trial.start_filled(Options::default()).await?;
    let mut admin = Admin::open(&server).await?;
    let mut session = Session::open(&server.native, &Meter::default()).await?;
    let per_tick = keys_a_tick(trial.setup);
    let ticks = (window(trial.setup).as_secs_f64() * TICKS_A_SECOND as f64) as usize;
    let mut generator = trial.generator(&standard("short:", ticks * per_tick)?);

    let (mut batch, mut live_deadlines, mut shares) = (Batch::default(), Vec::new(), Vec::new());
    let mut ticker = interval(Duration::from_secs(1) / TICKS_A_SECOND as u32);
    let start = Instant::now();
    for tick in 0..ticks {
        ticker.tick().await;
        let deadline_ms = clock::unix_ms() + TTL_MS;
        batch.clear();
        for index in tick * per_tick..(tick + 1) * per_tick {
            batch.push(Operation {
                lifetime: Lifetime::Until(deadline_ms),
                ..generator.operation(Verb::Set, index)
            });
        }
        session.send(&batch).await;
        live_deadlines.push(deadline_ms);

        if tick % TICKS_A_SAMPLE == 0 {
            let stored = admin.stored_keys().await? as f64;
            // Read after the count, so that any doubt goes against the server.
            let now_ms = clock::unix_ms();
            live_deadlines.retain(|&deadline_ms| deadline_ms >= now_ms);
            let live = (trial.setup.keys + live_deadlines.len() * per_tick) as f64;
            ensure!(stored >= live, "{} live keys are gone", live - stored);
            shares.push((start.elapsed().as_secs_f64(), (stored - live) / stored));
        }
    }
    let samples = TICKS_A_SECOND / TICKS_A_SAMPLE;
    let last_second = shares.iter().rev().take(samples).map(|(_, share)| share);
    trial.record(SHARE, last_second.sum::<f64>() / samples as f64);
    trial.plot(CHART, "", shares);
    Ok(())
}
