//! The `run` command: a synthetic workload against a server that is already there.

use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use indicatif::ProgressBar;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    flags::{self, Output},
    outcome::{Failure, Outcome},
    report::{self, Unit},
    summary::{Recording, Summary},
    target::Target,
    traffic::{self, Load, Traffic},
    workload::{self, Workload},
};

const LAP: Duration = Duration::from_millis(250);

#[derive(Debug, Parser)]
pub struct Run {
    /// How long to measure, at each rate
    #[arg(long, default_value = "10s", value_parser = flags::span)]
    duration: Duration,
    /// How long to send before measuring
    #[arg(long, default_value = "1s", value_name = "DURATION", value_parser = flags::pause)]
    warm_up: Duration,
    /// Operations a second, in an open loop; several rates, as in 10k,50k, are measured in turn
    /// [default: a closed loop]
    #[arg(long, value_delimiter = ',', value_parser = flags::count)]
    rate: Vec<usize>,
    /// How many connections to use
    #[arg(long, default_value = "16", value_name = "N", value_parser = flags::few)]
    connections: usize,
    /// The most operations in flight on a connection
    #[arg(long, default_value = "16", value_name = "N", value_parser = flags::few)]
    depth: usize,
    /// The generator's threads
    #[arg(long, default_value = "1", value_name = "N", value_parser = flags::few)]
    pub threads: usize,
    /// The same seed gives each connection the same operations
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Don't write every key once before starting
    #[arg(long)]
    no_fill: bool,
    #[command(flatten)]
    workload: workload::Flags,
}

impl Run {
    pub async fn execute(
        &self,
        target: &Target,
        output: &Output,
        interruption: &CancellationToken,
    ) -> Result<Outcome, Failure> {
        let (workload, work) = self
            .workload
            .resolve(self.duration)
            .map_err(Failure::Usage)?;
        let depth = self.depth.min(workload.deepest_batch());
        let load = format!(
            "{} connections, depth {depth}, seed {}.",
            self.connections, self.seed
        );
        let mut summary = Summary::new("Load test", target, format!("{work} {load}"));
        let mut rates: Vec<_> = self.rate.iter().copied().map(Some).collect();
        if rates.is_empty() {
            rates.push(None);
        }
        let progress = report::progress(self.duration.as_millis() as u64 * rates.len() as u64);

        let prepared = interruption.run_until_cancelled(async {
            target.greet().await?;
            if !self.no_fill {
                progress.set_message("filling");
                traffic::fill(target, &workload, self.seed).await?;
            }
            Ok(())
        });
        prepared.await.transpose().map_err(Failure::Server)?;

        for rate in rates {
            let load = Load {
                connections: self.connections,
                depth,
                rate,
                seed: self.seed,
            };
            match self
                .measure(target, &workload, load, &progress, interruption)
                .await
            {
                Ok(Some(recording)) => summary.add(recording, self.threads),
                Ok(None) => break,
                Err(error) => {
                    target.audit().failed(1, format!("{error:#}"));
                    break;
                }
            }
        }
        progress.finish_and_clear();
        summary.publish(target, output, interruption.is_cancelled())
    }

    /// `None` if interrupted before measuring began.
    async fn measure(
        &self,
        target: &Target,
        workload: &Workload,
        load: Load,
        progress: &ProgressBar,
        interruption: &CancellationToken,
    ) -> Result<Option<Recording>> {
        progress.set_message("warming up");
        let warmed = interruption.run_until_cancelled(async {
            let mut traffic = Traffic::start(target, workload, load).await?;
            if !self.warm_up.is_zero() {
                sleep(self.warm_up).await;
                traffic.lap();
            }
            anyhow::Ok(traffic)
        });
        let Some(mut traffic) = warmed.await.transpose()? else {
            return Ok(None);
        };

        let mut recording = Recording::default();
        let end = Instant::now() + self.duration;
        loop {
            let lap_end = Some(Instant::now() + LAP).filter(|&next| next + LAP / 2 < end);
            let wait = sleep_until(lap_end.unwrap_or(end));
            if interruption
                .run_until_cancelled(wait)
                .await
                .and(lap_end)
                .is_none()
            {
                break;
            }
            let lap = traffic.lap();
            progress.inc(lap.elapsed.as_millis() as u64);
            progress.set_message(format!("{}/s", Unit::Count.show(lap.rate())));
            recording.add(&lap);
        }
        recording.offered_rate = load.rate;
        recording.unsent = traffic.backlog();
        if interruption
            .run_until_cancelled(traffic.stop())
            .await
            .is_none()
        {
            // A healthy server answers at once; a stalled one isn't waited for.
            let _ = timeout(LAP, traffic.stop()).await;
        }
        recording.add(&traffic.lap());
        Ok(Some(recording))
    }
}
