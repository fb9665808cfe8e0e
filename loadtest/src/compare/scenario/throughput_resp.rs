//! Operations for each second of the server's CPU, over the Redis protocol.

use anyhow::Result;

use super::{EACH_PROGRAM, Scenario};
use crate::{
    batch::Verb,
    compare::{contender::Contender::Valkey, figure::Figure, server::Options, trial::Trial},
    report::Unit,
};

const GET_32: Figure = Figure::new("get_depth_32", "GET at depth 32", Unit::Count);
const SET_32: Figure = Figure::new("set_depth_32", "SET at depth 32", Unit::Count);
const GET_1: Figure = Figure::new("get_depth_1", "GET at depth 1", Unit::Count);
const SET_1: Figure = Figure::new("set_depth_1", "SET at depth 1", Unit::Count);

/// At depth 1 all servers are bound by the kernel; within the noise of a run counts as level.
const LEVEL: f64 = 0.95;

pub const SCENARIO: Scenario = Scenario {
    name: "throughput-resp",
    work: |setup| {
        format!(
            "50 connections, {} random keys, over RESP (memcached: its text protocol). Operations \
             a second of server CPU.",
            setup.shown_keys()
        )
    },
    contenders: EACH_PROGRAM,
    goals: &[
        GET_32.at_least(1.5).times(Valkey),
        SET_32.at_least(1.5).times(Valkey),
        GET_1.at_least(LEVEL).times(Valkey),
        SET_1.at_least(LEVEL).times(Valkey),
    ],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let (server, workload) = trial.start_filled(Options::default()).await?;
    for (figure, load) in [
        (GET_32, (Verb::Get, 32)),
        (SET_32, (Verb::Set, 32)),
        (GET_1, (Verb::Get, 1)),
        (SET_1, (Verb::Set, 1)),
    ] {
        let throughput = trial
            .throughput(&server, &server.resp, &workload, load)
            .await?;
        trial.record(figure, throughput.per_cpu_second);
    }
    Ok(())
}
