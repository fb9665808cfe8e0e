//! Whether a server stalls or slows down as its tables grow.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::{MEMORY, Scenario};
use crate::{
    batch::{Batch, Verb},
    compare::{
        contender::Contender::{Valkey, Wane},
        figure::Figure,
        server::Options,
        trial::{Trial, standard},
    },
    report::{Chart, Unit},
    session::{Meter, Session},
    traffic::Stopwatch,
    workload::Generator,
};

const FACTOR: usize = 10;
/// Shallow enough for a round trip to take a small part of the 5 ms that a stall may.
const DEPTH: usize = 100;

const WORST: Figure = Figure::new("worst", "Worst round trip", Unit::Seconds);
const P9999: Figure = Figure::new("p9999", "p99.99 of round trips", Unit::Seconds);
const PER_KEY: Figure = Figure::new("time_per_key", "Time for each key", Unit::Seconds);
const SLOWDOWN: Figure = Figure::new(
    "slowdown",
    "Time for each key, to the first tenth's",
    Unit::Times,
);

pub const SCENARIO: Scenario = Scenario {
    name: "growth",
    work: |setup| {
        format!(
            "One connection fills an empty server to {} keys, {DEPTH} to a round trip. The worst \
             round trip also holds any pause of the machine itself.",
            Unit::Count.show((setup.keys * FACTOR) as f64)
        )
    },
    contenders: &[Wane, Valkey],
    goals: &[WORST.at_most(0.005), SLOWDOWN.at_most(2.0)],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let server = trial.start(Options::default()).await?;
    let (tenth, all) = (trial.setup.keys, trial.setup.keys * FACTOR);
    let mut generator = trial.generator(&standard("key:", all)?);
    let meter = Meter::default();
    let mut session = Session::open(&server.native, &meter).await?;

    let filling = server.charting_growth(async {
        let mut stopwatch = Stopwatch::start(&meter);
        write(&mut session, &mut generator, 0..tenth).await?;
        let first = stopwatch.lap();
        write(&mut session, &mut generator, tenth..all).await?;
        Ok((first, stopwatch.lap()))
    });
    let ((first, mut whole), memory) = filling.await?;
    whole.add(&first);
    trial.record(WORST, whole.tally.latency.quantile(1.0));
    trial.record(P9999, whole.tally.latency.quantile(0.9999));
    trial.record(PER_KEY, whole.rate().recip());
    trial.record(SLOWDOWN, first.rate() / whole.rate());
    trial.plot(Chart::PERCENTILES, "", whole.tally.latency.curve());
    trial.plot(MEMORY, "", memory);
    Ok(())
}

async fn write(
    session: &mut Session,
    generator: &mut Generator,
    mut keys: Range<usize>,
) -> Result<()> {
    let mut batch = Batch::default();
    while generator.visit(&mut batch, Verb::Set, &mut keys, DEPTH) {
        session.send(&batch).await;
        ensure!(session.is_connected(), "the server failed");
    }
    Ok(())
}
