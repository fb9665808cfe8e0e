//! The resident bytes that a key costs beyond itself and its value.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use super::{EACH_PROGRAM, Scenario};
use crate::{
    compare::{
        figure::Figure,
        server::Options,
        trial::{KEY_SIZE, Trial, standard},
    },
    report::Unit,
    workload::{Sizes, Workload},
};

const VALUE_SIZES: (usize, usize) = (20, 300);
/// For the fill's connections to close and their buffers to be freed.
const SETTLE: Duration = Duration::from_millis(500);

const OVERHEAD: Figure = Figure::new("overhead", "Overhead for each key", Unit::Bytes);

pub const SCENARIO: Scenario = Scenario {
    name: "overhead",
    work: |setup| {
        let (keys, (low, high)) = (setup.shown_keys(), VALUE_SIZES);
        format!(
            "{keys} keys with values of {low} to {high} bytes. Resident bytes beyond key and value."
        )
    },
    contenders: EACH_PROGRAM,
    goals: &[OVERHEAD.at_most(48.0)],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let server = trial.start(Options::default()).await?;
    let workload = Workload {
        value_sizes: Sizes::only(VALUE_SIZES),
        ..standard("key:", trial.setup.keys)?
    };
    trial.fill(&server, &workload).await?;
    sleep(SETTLE).await;
    // At a million keys the sizes drawn average within 0.2 bytes of this.
    let payload = KEY_SIZE + VALUE_SIZES.0.midpoint(VALUE_SIZES.1);
    trial.record(
        OVERHEAD,
        server.growth()? / trial.setup.keys as f64 - payload as f64,
    );
    Ok(())
}
