//! How well eviction chooses, for keys whose popularity follows Zipf's law.

use anyhow::{Context, Result, ensure};
use rand_distr::Zipf;

use super::{EACH_EVICTION, MISS_RATIO, PEAK_GROWTH, Scenario};
use crate::{
    batch::Batch,
    compare::{
        server::Options,
        trial::{Setup, Trial, standard},
    },
    report::Unit,
    session::{Meter, Session},
    workload::{Sizes, Workload},
};

const LIMIT: usize = 32 << 20;
const ALPHA: f64 = 0.9;
const VALUE_SIZE: usize = 300;
const DEPTH: usize = 50;

pub const SCENARIO: Scenario = Scenario {
    name: "miss-ratio-zipf",
    work: |setup| {
        let [limit, keys, reads] = sizes(setup).map(|size| size as f64);
        format!(
            "Look-aside: {} reads of {} keys, alpha {ALPHA}, values of {VALUE_SIZE} bytes, \
             a limit of {}.",
            Unit::Count.show(reads),
            Unit::Count.show(keys),
            Unit::Bytes.show(limit)
        )
    },
    contenders: EACH_EVICTION,
    goals: &[MISS_RATIO.at_most(0.368), PEAK_GROWTH.at_most(1.10)],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

/// The limit, and the counts of keys and of reads.
fn sizes(setup: &Setup) -> [usize; 3] {
    [LIMIT, 1_000_000, 1_500_000].map(|size| (size as f64 * setup.scale(LIMIT)) as usize)
}

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let [limit, keys, reads] = sizes(trial.setup);
    let server = trial
        .start(Options {
            memory_limit: Some(limit),
            ..Options::default()
        })
        .await?;
    let mut generator = trial.generator(&Workload {
        zipf: Some(Zipf::new(keys as f64, ALPHA)?),
        value_sizes: Sizes::only((VALUE_SIZE, VALUE_SIZE)),
        look_aside: true,
        ..standard("key:", keys)?
    });
    let meter = Meter::default();
    let mut session = Session::open(&server.native, &meter).await?;
    let mut batch = Batch::default();
    for _ in 0..reads / DEPTH {
        generator.draw(&mut batch, DEPTH);
        session.send(&batch).await;
        session.refill(&batch).await;
        ensure!(session.is_connected(), "the server failed");
    }
    trial.record(MISS_RATIO, meter.take().miss_ratio().context("no reads")?);
    trial.record(PEAK_GROWTH, server.peak_growth()? / limit as f64);
    Ok(())
}
