//! Latency in an open loop, at rates that double until the server or the generator falls behind.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use super::{EACH_PROGRAM, Scenario};
use crate::{
    compare::{figure::Figure, server::Options, trial::Trial},
    report::{Axis, Chart, Unit},
    target::Target,
    traffic::{Load, Stretch, Traffic},
    workload::{Mix, Workload},
};

const WINDOW: Duration = Duration::from_millis(500);
const FIRST_RATE: usize = 50_000;
const MOST_STEPS: u32 = 8;
/// The share of the offered rate that counts as keeping up.
const KEPT_UP: f64 = 0.95;

const P50: Figure = Figure::new("p50", "p50 at 50k a second", Unit::Seconds);
const P99: Figure = Figure::new("p99", "p99 at 50k a second", Unit::Seconds);
const HIGHEST: Figure = Figure::new("highest_rate", "Highest rate reached", Unit::Count);

const SWEEP: Chart = Chart {
    y: Axis::Log("p99", Unit::Seconds),
    ..Chart::LATENCY_AGAINST_THROUGHPUT
};
const PERCENTILES: Chart = Chart {
    title: "Latency by percentile, at 50k operations a second",
    ..Chart::PERCENTILES
};

pub const SCENARIO: Scenario = Scenario {
    name: "latency",
    work: |setup| {
        format!(
            "An open loop of 90% reads on {} keys, {:?} at each rate, on 16 connections that batch \
             only what is overdue. Wane is reached over Pipeline. This scenario has no target.",
            setup.shown_keys(),
            setup.window(WINDOW)
        )
    },
    contenders: EACH_PROGRAM,
    goals: &[],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let (server, mut workload) = trial.start_filled(Options::default()).await?;
    workload.verbs = Mix::parse_verbs("get:9,set:1").map_err(anyhow::Error::msg)?;
    let mut points = Vec::new();
    for step in 0..MOST_STEPS {
        let rate = FIRST_RATE << step;
        let stretch = measure(trial, &server.native, &workload, rate).await?;
        let latency = &stretch.tally.latency;
        points.push((stretch.rate(), latency.quantile(0.99)));
        if step == 0 {
            trial.record(P50, latency.quantile(0.5));
            trial.record(P99, latency.quantile(0.99));
            trial.plot(PERCENTILES, "", latency.curve());
        }
        if stretch.rate() < KEPT_UP * rate as f64 {
            if stretch.generator_cores() >= Stretch::GENERATOR_BOUND {
                trial.note("at the highest rate the generator was the bottleneck.".into());
            }
            break;
        }
    }
    trial.record(
        HIGHEST,
        points.iter().map(|point| point.0).fold(0.0, f64::max),
    );
    trial.plot(SWEEP, "", points);
    Ok(())
}

async fn measure(
    trial: &Trial<'_>,
    target: &Target,
    workload: &Workload,
    rate: usize,
) -> Result<Stretch> {
    let window = trial.setup.window(WINDOW);
    let load = Load {
        connections: 16,
        depth: 64,
        rate: Some(rate),
        seed: trial.seed.wrapping_add(rate as u64),
    };
    let mut traffic = Traffic::start(target, workload, load).await?;
    sleep(window / 8).await;
    traffic.lap();
    sleep(window).await;
    traffic.stop().await;
    Ok(traffic.lap())
}
