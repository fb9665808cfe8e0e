//! The `compare` command: starts Wane and its peers on loopback and measures them side by side.
//!
//! A trial is one scenario against one contender, on a server that is started for it and ends with
//! it. Each repeat runs every trial, with the contenders' order rotated, so that drift in the
//! machine's speed falls on all alike.

mod admin;
mod contender;
mod empty_handler;
mod figure;
mod machine;
mod process;
mod results;
mod scenario;
mod server;
mod trial;

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, ValueEnum, builder::PossibleValuesParser};
pub use empty_handler::EmptyHandler;
pub use process::Launch;
use tokio_util::sync::CancellationToken;

use self::{
    contender::{Contender, Installed, Paths},
    machine::Machine,
    results::{Comparison, Standings},
    scenario::Scenario,
    trial::{Setup, Trial},
};
use crate::{
    flags::{self, Output},
    outcome::{Failure, Outcome},
    report,
    trace::Trace,
};

#[derive(Args, Debug)]
pub struct Compare {
    /// Run only these; "throughput" and "miss-ratio" name a whole family [default: all]
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(scenario::names()))]
    scenarios: Vec<String>,
    /// Start only these [default: all that are installed]
    #[arg(long, value_delimiter = ',')]
    contenders: Vec<Contender>,
    /// How many keys a server is filled with; other counts and limits scale with it
    #[arg(long, default_value = "1M", value_name = "COUNT", value_parser = key_count)]
    keys: usize,
    /// How often to run each scenario
    #[arg(long, default_value = "3", value_name = "N", value_parser = flags::few)]
    repeats: usize,
    /// How long each timed measurement lasts [default: the scenario's own]
    #[arg(long, value_parser = flags::span)]
    duration: Option<Duration>,
    /// The trace for miss-ratio-real, in a format that `replay` reads
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Seeds the first repeat's keys and sizes
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Exit with status 1 unless every target held
    #[arg(long)]
    require_targets: bool,
    /// A further flag for Wane, such as --wane-flag=--hz=100
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true)]
    wane_flag: Vec<String>,
    #[command(flatten)]
    paths: Paths,
}

impl Compare {
    pub async fn execute(
        &self,
        timeout: Duration,
        output: &Output,
        interruption: &CancellationToken,
    ) -> Result<Outcome, Failure> {
        let setup = self.setup(timeout).map_err(Failure::Usage)?;
        let mut standings: Vec<_> = scenario::select(&self.scenarios)
            .map(|scenario| Standings::new(scenario, &setup))
            .collect();
        let mut plan = Vec::new();
        for repeat in 0..self.repeats {
            for (index, standing) in standings.iter().enumerate() {
                let mut entrants = entrants(standing.scenario, &setup);
                let turn = repeat % entrants.len().max(1);
                entrants.rotate_left(turn);
                plan.extend(
                    entrants
                        .into_iter()
                        .map(|contender| (repeat, index, contender)),
                );
            }
        }
        if plan.is_empty() {
            return Err(Failure::Usage(anyhow!(
                "nothing to run: none of the chosen contenders is both installed and in a chosen \
                 scenario, or miss-ratio-real lacks its --trace"
            )));
        }

        let progress = report::progress(plan.len() as u64);
        for (repeat, index, contender) in plan {
            let scenario = standings[index].scenario;
            let step = format!(
                "{}: {contender}, repeat {} of {}",
                scenario.name,
                repeat + 1,
                self.repeats
            );
            if progress.is_hidden() {
                eprintln!("{step}");
            }
            progress.set_message(step);
            let mut trial = Trial::new(&setup, contender, self.seed.wrapping_add(repeat as u64));
            let ended = interruption
                .run_until_cancelled((scenario.run)(&mut trial))
                .await;
            standings[index].add(trial, ended.and_then(Result::err));
            if interruption.is_cancelled() {
                break;
            }
            progress.inc(1);
        }
        progress.finish_and_clear();

        let comparison =
            Comparison::new(&setup, self.repeats, standings, interruption.is_cancelled());
        output
            .publish(&comparison.report(), &comparison)
            .map_err(Failure::Usage)?;
        Ok(comparison.outcome(self.require_targets))
    }

    fn setup(&self, timeout: Duration) -> Result<Setup> {
        if let Some(path) = &self.trace {
            ensure!(path.is_file(), "--trace needs a file, and {path:?} is none");
            let mut trace = Trace::open(std::fs::File::open(path)?, None)?;
            trace
                .next()
                .map_err(|error| error.context(format!("in {path:?}")))?;
        }
        let wanted = match &self.contenders[..] {
            [] => Contender::value_variants(),
            chosen => chosen,
        };
        Ok(Setup {
            keys: self.keys,
            duration: self.duration,
            timeout,
            trace: self.trace.clone(),
            wane_flags: self.wane_flag.clone(),
            machine: Machine::inspect()?,
            installed: Installed::find(wanted, &self.paths)?,
        })
    }
}

/// The contenders that a scenario has and that can be started.
fn entrants(scenario: &Scenario, setup: &Setup) -> Vec<Contender> {
    if scenario.needs_trace && setup.trace.is_none() {
        return Vec::new();
    }
    let contenders = scenario.contenders.iter().copied();
    contenders
        .filter(|&contender| setup.installed.has(contender))
        .collect()
}

fn key_count(text: &str) -> Result<usize, &'static str> {
    let count = flags::count(text)
        .ok()
        .filter(|count| (1000..=1_000_000_000).contains(count));
    count.ok_or("expected a count from 1k to 1G")
}
