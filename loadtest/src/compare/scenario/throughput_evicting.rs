//! Writes for each second of the server's CPU, when nearly every one has to evict a key.

use anyhow::Result;

use super::{EACH_PROGRAM, PEAK_GROWTH, Scenario};
use crate::{
    batch::Verb,
    compare::{
        contender::Contender::Valkey,
        figure::Figure,
        server::Options,
        trial::{Setup, Trial, standard},
    },
    report::Unit,
};

const LIMIT: usize = 64 << 20;
const NEW_KEYS: usize = 1_000_000_000;

const SET: Figure = Figure::new("set_depth_32", "SET at depth 32", Unit::Count);

pub const SCENARIO: Scenario = Scenario {
    name: "throughput-evicting",
    work: |setup| {
        format!(
            "50 connections write new keys to a server that is at its limit of {}, over RESP \
             (memcached: its text protocol). Operations a second of server CPU.",
            Unit::Bytes.show(limit(setup) as f64)
        )
    },
    contenders: EACH_PROGRAM,
    goals: &[SET.at_least(1.25).times(Valkey)],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

fn limit(setup: &Setup) -> usize {
    (LIMIT as f64 * setup.scale(LIMIT)) as usize
}

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let limit = limit(trial.setup);
    let server = trial
        .start(Options {
            memory_limit: Some(limit),
            ..Options::default()
        })
        .await?;
    // Their values alone take as much as the limit.
    trial.fill(&server, &standard("old:", limit / 100)?).await?;
    let workload = standard("new:", NEW_KEYS)?;
    let throughput = trial
        .throughput(&server, &server.resp, &workload, (Verb::Set, 32))
        .await?;
    trial.record(SET, throughput.per_cpu_second);
    trial.record(PEAK_GROWTH, server.peak_growth()? / limit as f64);
    Ok(())
}
