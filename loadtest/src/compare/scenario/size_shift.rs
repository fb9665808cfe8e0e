//! Whether the memory limit holds when small values give way to large ones around hot survivors.

use anyhow::{Result, ensure};

use super::{EACH_EVICTION, MEMORY, PEAK_GROWTH, Scenario};
use crate::{
    batch::{Batch, Verb},
    compare::{
        figure::Figure,
        server::{Options, Server},
        trial::{Setup, Trial, standard},
    },
    report::Unit,
    session::{Meter, Session},
    workload::{Sizes, Workload},
};

const LIMIT: usize = 256 << 20;
const HOT_EVERY: usize = 20;
/// Each round writes so many large values and reads so many hot keys.
const WRITES: usize = 32;
const READS: usize = 128;

const HOT_KEPT: Figure = Figure::new("hot_kept", "Hot keys kept", Unit::Share);

pub const SCENARIO: Scenario = Scenario {
    name: "size-shift",
    work: |setup| {
        let [limit, small, large] = sizes(setup).map(|size| size as f64);
        format!(
            "A limit of {}. {} small keys, one in {HOT_EVERY} of them read again and again, while \
             {} values of about 2 KB arrive.",
            Unit::Bytes.show(limit),
            Unit::Count.show(small),
            Unit::Count.show(large)
        )
    },
    contenders: EACH_EVICTION,
    goals: &[PEAK_GROWTH.at_most(1.10), HOT_KEPT.at_least(0.90)],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

/// The limit, and the counts of small and of large values.
fn sizes(setup: &Setup) -> [usize; 3] {
    [LIMIT, 1_200_000, 240_000].map(|size| (size as f64 * setup.scale(LIMIT)) as usize)
}

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let [limit, small, large] = sizes(trial.setup);
    let server = trial
        .start(Options {
            memory_limit: Some(limit),
            ..Options::default()
        })
        .await?;
    let (kept, memory) = server
        .charting_growth(shift(trial, &server, small, large))
        .await?;
    trial.record(PEAK_GROWTH, server.peak_growth()? / limit as f64);
    trial.record(HOT_KEPT, kept);
    trial.plot(MEMORY, "", memory);
    Ok(())
}

/// Returns the share of hot keys that are there at the end.
async fn shift(trial: &Trial<'_>, server: &Server, small: usize, large: usize) -> Result<f64> {
    let small_keys = standard("small:", small)?;
    let large_keys = Workload {
        value_sizes: Sizes::only((1800, 2200)),
        ..standard("large:", large)?
    };
    trial.fill(server, &small_keys).await?;

    let meter = Meter::default();
    let mut session = Session::open(&server.native, &meter).await?;
    let (mut reader, mut writer) = (trial.generator(&small_keys), trial.generator(&large_keys));
    let hot = (0..small).step_by(HOT_EVERY);
    let mut batch = Batch::default();

    let mut first_pass = hot.clone();
    while reader.visit(&mut batch, Verb::Get, &mut first_pass, READS) {
        session.send(&batch).await;
    }
    let (mut arrivals, mut again) = (0..large, hot.clone().cycle());
    while writer.visit(&mut batch, Verb::Set, &mut arrivals, WRITES) {
        session.send(&batch).await;
        ensure!(session.is_connected(), "the server failed");
        reader.visit(&mut batch, Verb::Get, &mut again, READS);
        session.send(&batch).await;
    }
    meter.take();
    let mut last_pass = hot.clone();
    while reader.visit(&mut batch, Verb::Get, &mut last_pass, READS) {
        session.send(&batch).await;
    }
    Ok(meter.take().hits as f64 / hot.len() as f64)
}
