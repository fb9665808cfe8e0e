//! What keeping data on disk costs: in writes, in reads during a snapshot, and at a restart.

use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::sleep;

use super::Scenario;
use crate::{
    batch::Verb,
    compare::{
        admin::Admin,
        contender::Contender::{Redis, Valkey, Wane},
        figure::Figure,
        server::Options,
        trial::Trial,
    },
    report::{Chart, Unit},
    traffic::{Load, Traffic},
};

const READ_RATE: usize = 10_000;
/// How long the usual reads are measured for.
const WINDOW: Duration = Duration::from_secs(2);

const WRITES: Figure = Figure::new("writes", "SETs a second", Unit::Count);
const USUAL_P99: Figure = Figure::new("usual_p99", "Usual read p99", Unit::Seconds);
const SNAPSHOT_P99: Figure = Figure::new("snapshot_p99", "Read p99 in a snapshot", Unit::Seconds);
const SLOWDOWN: Figure = Figure::new(
    "snapshot_slowdown",
    "Read p99 in a snapshot, to the usual",
    Unit::Times,
);
const SNAPSHOT: Figure = Figure::new("snapshot", "Time for a snapshot", Unit::Seconds);
const LOAD: Figure = Figure::new("load", "Time to load", Unit::Seconds);

pub const SCENARIO: Scenario = Scenario {
    name: "persistence",
    work: |setup| {
        format!(
            "{} keys, with a log that is synced every second. SETs over RESP on 50 connections at \
             depth 32; {READ_RATE} reads a second in an open loop, before and during a snapshot \
             (the peers' BGREWRITEAOF); then a restart from that snapshot. Not pinned.",
            setup.shown_keys()
        )
    },
    contenders: &[Wane, Valkey, Redis],
    goals: &[
        WRITES.at_least(1.0).times(Valkey),
        SLOWDOWN.at_most(2.0),
        LOAD.at_most(0.5).times(Valkey),
    ],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let options = Options {
        durable: true,
        unpinned: true,
        memory_limit: None,
    };
    let (mut server, workload) = trial.start_filled(options).await?;
    let writes = trial
        .throughput(&server, &server.resp, &workload, (Verb::Set, 32))
        .await?;
    trial.record(WRITES, writes.per_second);

    // Leaves no log that the server would compact by itself during the usual reads.
    let mut admin = Admin::open(&server).await?;
    admin.snapshot().await?;
    let window = trial.setup.window(WINDOW);
    let load = Load {
        connections: 8,
        depth: 32,
        rate: Some(READ_RATE),
        seed: trial.seed,
    };
    let mut reads = Traffic::start(&server.resp, &workload, load).await?;
    sleep(window / 8).await;
    reads.lap();
    sleep(window).await;
    let usual = reads.lap().tally.latency;
    admin.snapshot().await?;
    reads.stop().await;
    let during = reads.lap();
    drop((reads, admin));

    let p99 = during.tally.latency.quantile(0.99);
    trial.record(USUAL_P99, usual.quantile(0.99));
    trial.record(SNAPSHOT_P99, p99);
    trial.record(SLOWDOWN, p99 / usual.quantile(0.99));
    trial.record(SNAPSHOT, during.elapsed.as_secs_f64());
    trial.plot(Chart::PERCENTILES, "usually", usual.curve());
    trial.plot(
        Chart::PERCENTILES,
        "in a snapshot",
        during.tally.latency.curve(),
    );

    let load_time = server.restart().await?;
    let (loaded, written) = (
        Admin::open(&server).await?.stored_keys().await?,
        trial.setup.keys,
    );
    ensure!(
        loaded == written as u64,
        "{loaded} of {written} keys were loaded"
    );
    trial.record(LOAD, load_time.as_secs_f64());
    Ok(())
}
