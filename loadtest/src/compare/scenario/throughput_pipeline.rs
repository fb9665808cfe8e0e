//! Operations for each second of the server's CPU over gRPC `Pipeline`, beside Valkey's over RESP.

use anyhow::Result;

use super::Scenario;
use crate::{
    batch::Verb,
    compare::{
        contender::Contender::{Valkey, Wane},
        figure::Figure,
        server::Options,
        trial::Trial,
    },
    report::Unit,
    target::Protocol,
};

const DEPTH: usize = 32;

const GET: Figure = Figure::new("get", "GET, 32 to a batch", Unit::Count);
const SET: Figure = Figure::new("set", "SET, 32 to a batch", Unit::Count);
const CLIENT_GET: Figure =
    Figure::new("client_get", "GET through the batching client", Unit::Count);
const CLIENT_SET: Figure =
    Figure::new("client_set", "SET through the batching client", Unit::Count);

pub const SCENARIO: Scenario = Scenario {
    name: "throughput-pipeline",
    work: |setup| {
        format!(
            "50 connections, {} random keys: Wane over Pipeline, and with {DEPTH} calls at once on \
             each of 50 Rust clients; Valkey over RESP. Operations a second of server CPU.",
            setup.shown_keys()
        )
    },
    contenders: &[Wane, Valkey],
    goals: &[
        GET.at_least(1.25).times(Valkey),
        SET.at_least(1.25).times(Valkey),
    ],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let (server, workload) = trial.start_filled(Options::default()).await?;
    let native = &server.native;
    let client = native.via(native.address().into(), Protocol::Client);
    let mut loads = vec![(GET, native, Verb::Get), (SET, native, Verb::Set)];
    if server.is_wane() {
        loads.extend([
            (CLIENT_GET, &client, Verb::Get),
            (CLIENT_SET, &client, Verb::Set),
        ]);
    }
    for (figure, target, verb) in loads {
        let throughput = trial
            .throughput(&server, target, &workload, (verb, DEPTH))
            .await?;
        trial.record(figure, throughput.per_cpu_second);
    }
    Ok(())
}
