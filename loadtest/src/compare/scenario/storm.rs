//! All keys share one deadline: how soon they go, what a reader feels, and what memory comes back.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use rand::{SeedableRng, rngs::SmallRng};
use tokio::time::{Instant, sleep};

use super::{EACH_EXPIRY, MEMORY, Scenario};
use crate::{
    batch::{Batch, Lifetime, Operation, Verb},
    clock,
    compare::{
        admin::Admin,
        contender::Contender::Valkey,
        figure::Figure,
        server::{Options, PATIENCE, Server},
        trial::{Trial, standard},
    },
    report::Unit,
    session::{Meter, Session},
    traffic::{Load, Traffic},
    workload::Workload,
};

/// From the last removal until memory is read.
const AFTERMATH: Duration = Duration::from_secs(5);
/// With less than this share resident there is nothing left to wait for.
const ALL_RETURNED: f64 = 0.05;
/// How long the reader runs before the deadline.
const LEAD: Duration = Duration::from_millis(200);
const POLL: Duration = Duration::from_millis(5);

const GONE: Figure = Figure::new("gone", "Until all are gone", Unit::Seconds);
const WORST_READ: Figure = Figure::new("worst_read", "Worst read", Unit::Seconds);
const P99_READ: Figure = Figure::new("p99_read", "p99 of reads", Unit::Seconds);
const RESIDENT: Figure = Figure::new("resident", "Memory still resident", Unit::Share);

pub const SCENARIO: Scenario = Scenario {
    name: "storm",
    work: |setup| {
        format!(
            "{} keys share one deadline while one client reads another key over RESP. Memory is \
             read up to {:?} after the last is gone. Not pinned.",
            setup.shown_keys(),
            setup.window(AFTERMATH)
        )
    },
    contenders: EACH_EXPIRY,
    goals: &[
        GONE.at_most(1.0 / 3.0).times(Valkey),
        WORST_READ.at_most(0.25).times(Valkey),
        RESIDENT.at_most(0.15),
    ],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let server = trial
        .start(Options {
            unpinned: true,
            ..Options::default()
        })
        .await?;
    let mut admin = Admin::open(&server).await?;
    let survivor = standard("survivor:", 1)?;
    trial.fill(&server, &survivor).await?;
    let deadline = fill_with_one_deadline(&server, &standard("key:", trial.setup.keys)?).await?;
    sleep((deadline - LEAD).saturating_sub(clock::unix())).await;
    let full = server.growth()?;

    let load = Load {
        connections: 1,
        depth: 1,
        rate: None,
        seed: trial.seed,
    };
    let aftermath = trial.setup.window(AFTERMATH);
    let storm = server.charting_growth(async {
        let mut reader = Traffic::start(&server.resp, &survivor, load).await?;
        sleep(deadline.saturating_sub(clock::unix() + 4 * POLL)).await;
        reader.lap();
        while admin.stored_keys().await? > 1 {
            ensure!(clock::unix() < deadline + PATIENCE, "the keys don't go");
            sleep(POLL).await;
        }
        let gone = clock::unix().saturating_sub(deadline);
        reader.stop().await;
        let end = Instant::now() + aftermath;
        while Instant::now() < end && server.growth()? > ALL_RETURNED * full {
            sleep(10 * POLL).await;
        }
        Ok((gone, reader.lap().tally))
    });
    let ((gone, reads), memory) = storm.await?;
    ensure!(reads.misses == 0, "a key that was not due is gone");
    trial.record(GONE, gone.as_secs_f64());
    trial.record(WORST_READ, reads.latency.quantile(1.0));
    trial.record(P99_READ, reads.latency.quantile(0.99));
    trial.record(RESIDENT, server.growth()?.max(0.0) / full);
    trial.plot(MEMORY, "", memory);
    Ok(())
}

/// Returns the deadline, as a Unix time. It must be chosen before the fill and lie soon after it,
/// so a fill that falls behind starts over, with a deadline that suits the pace it had.
async fn fill_with_one_deadline(server: &Server, workload: &Workload) -> Result<Duration> {
    const DEPTH: usize = 1000;
    const HOPEFUL_KEYS_A_SECOND: f64 = 800e3;
    let count = workload.keys.count();
    let mut session = Session::open(&server.native, &Meter::default()).await?;
    let mut generator = workload.generator(SmallRng::seed_from_u64(0));
    let mut batch = Batch::default();
    let mut allowed = Duration::from_secs_f64(count as f64 / HOPEFUL_KEYS_A_SECOND) + LEAD;
    'attempts: for _ in 0..5 {
        let start = Instant::now();
        let deadline_ms = (clock::unix() + allowed + 2 * LEAD).as_millis() as u64;
        for first in (0..count).step_by(DEPTH) {
            let end = count.min(first + DEPTH);
            batch.clear();
            for index in first..end {
                batch.push(Operation {
                    lifetime: Lifetime::Until(deadline_ms),
                    ..generator.operation(Verb::Set, index)
                });
            }
            session.send(&batch).await;
            ensure!(session.is_connected(), "the fill failed");
            let projected = start.elapsed().mul_f64(count as f64 / end as f64);
            if projected > allowed && end >= count / 10 {
                allowed = projected.mul_f64(1.5);
                continue 'attempts;
            }
        }
        return Ok(Duration::from_millis(deadline_ms));
    }
    bail!("the fill keeps getting slower")
}
