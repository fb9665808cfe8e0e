//! Unary `Get` calls for each second of the server's CPU, beside a handler that does nothing.

use anyhow::Result;

use super::Scenario;
use crate::{
    batch::Verb,
    compare::{
        contender::Contender::{EmptyHandler, Wane},
        figure::Figure,
        server::Options,
        trial::{Trial, standard},
    },
    report::Unit,
    target::Protocol,
};

const ONE: Figure = Figure::new("get_depth_1", "Get, 1 call in flight", Unit::Count);
const MANY: Figure = Figure::new("get_depth_32", "Get, 32 calls in flight", Unit::Count);

pub const SCENARIO: Scenario = Scenario {
    name: "throughput-unary",
    work: |setup| {
        let keys = setup.shown_keys();
        format!(
            "50 connections, {keys} random keys, a gRPC call for each. Calls a second of \
             server CPU."
        )
    },
    contenders: &[Wane, EmptyHandler],
    goals: &[
        ONE.at_least(0.9).times(EmptyHandler),
        MANY.at_least(0.9).times(EmptyHandler),
    ],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let server = trial.start(Options::default()).await?;
    let workload = standard("key:", trial.setup.keys)?;
    if server.is_wane() {
        trial.fill(&server, &workload).await?;
    }
    let unary = server
        .native
        .via(server.native.address().into(), Protocol::Unary);
    for (figure, depth) in [(ONE, 1), (MANY, 32)] {
        let throughput = trial
            .throughput(&server, &unary, &workload, (Verb::Get, depth))
            .await?;
        trial.record(figure, throughput.per_cpu_second);
    }
    Ok(())
}
