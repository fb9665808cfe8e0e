//! One scenario against one contender: what it may use, and what it found.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use rand::{SeedableRng, rngs::SmallRng};
use tokio::time::sleep;

use super::{
    contender::{Contender, Installed},
    figure::Figure,
    machine::Machine,
    server::{Options, Server},
};
use crate::{
    audit::Faults,
    batch::Verb,
    report::{Chart, Unit},
    target::Target,
    traffic::{self, Load, Stretch, Traffic},
    workload::{Generator, Keys, Mix, Sizes, Ttls, Workload},
};

pub const KEY_SIZE: usize = 20;
pub const LONG_TTL: Duration = Duration::from_secs(3600);

/// How long a throughput is measured for.
const THROUGHPUT_WINDOW: Duration = Duration::from_secs(2);

/// What all trials share.
#[derive(Debug)]
pub struct Setup {
    pub keys: usize,
    pub duration: Option<Duration>,
    pub timeout: Duration,
    pub trace: Option<PathBuf>,
    pub wane_flags: Vec<String>,
    pub machine: Machine,
    pub installed: Installed,
}

impl Setup {
    /// How long to measure, where the scenario would take `usual`.
    pub fn window(&self, usual: Duration) -> Duration {
        self.duration.unwrap_or(usual)
    }

    /// What a scenario's counts and its memory limit are multiplied by, for this many keys in place
    /// of a million. It keeps the limit above what servers need for themselves.
    pub fn scale(&self, memory_limit: usize) -> f64 {
        const SMALLEST_LIMIT: f64 = (16 << 20) as f64;
        (self.keys as f64 / 1e6).max(SMALLEST_LIMIT / memory_limit as f64)
    }

    pub fn shown_keys(&self) -> String {
        Unit::Count.show(self.keys as f64)
    }
}

/// Reads of uniformly chosen 20-byte keys, which have 100-byte values and live for an hour.
pub fn standard(prefix: &str, count: usize) -> Result<Workload> {
    Ok(Workload {
        keys: Keys::new(prefix, count, Sizes::only((KEY_SIZE, KEY_SIZE)))?,
        zipf: None,
        value_sizes: Sizes::only((100, 100)),
        ttls: Ttls::only(Some((LONG_TTL, LONG_TTL))),
        verbs: Mix::only(Verb::Get),
        look_aside: false,
    })
}

/// A line for a scenario's plot.
pub struct Line {
    pub chart: Chart,
    pub label: String,
    pub points: Vec<(f64, f64)>,
}

pub struct Trial<'a> {
    pub setup: &'a Setup,
    pub contender: Contender,
    pub seed: u64,
    pub figures: Vec<(Figure, f64)>,
    pub lines: Vec<Line>,
    pub notes: Vec<String>,
    target: Option<Target>,
}

/// Operations a second, by two clocks.
pub struct Throughput {
    pub per_second: f64,
    pub per_cpu_second: f64,
}

impl<'a> Trial<'a> {
    pub fn new(setup: &'a Setup, contender: Contender, seed: u64) -> Self {
        Self {
            setup,
            contender,
            seed,
            figures: Vec::new(),
            lines: Vec::new(),
            notes: Vec::new(),
            target: None,
        }
    }

    /// Starts the trial's one server.
    pub async fn start(&mut self, options: Options) -> Result<Server> {
        let server = Server::start(self.contender, options, self.setup).await?;
        self.target = Some(server.native.clone());
        Ok(server)
    }

    /// Starts it, and fills it with the standard workload's keys.
    pub async fn start_filled(&mut self, options: Options) -> Result<(Server, Workload)> {
        let server = self.start(options).await?;
        let workload = standard("key:", self.setup.keys)?;
        self.fill(&server, &workload).await?;
        Ok((server, workload))
    }

    pub async fn fill(&self, server: &Server, workload: &Workload) -> Result<()> {
        traffic::fill(&server.native, workload, self.seed).await?;
        ensure!(!self.faults().any_unanswered(), "the server refused keys");
        Ok(())
    }

    pub fn generator(&self, workload: &Workload) -> Generator {
        workload.generator(SmallRng::seed_from_u64(self.seed))
    }

    /// Measures a closed loop of one kind of operation on 50 connections, after a warm-up.
    pub async fn throughput(
        &mut self,
        server: &Server,
        target: &Target,
        workload: &Workload,
        (verb, depth): (Verb, usize),
    ) -> Result<Throughput> {
        let window = self.setup.window(THROUGHPUT_WINDOW);
        let workload = Workload {
            verbs: Mix::only(verb),
            ..workload.clone()
        };
        // Another seed than the last measurement's, whose keys may still be in the CPU's caches.
        let load = Load {
            connections: 50,
            depth,
            rate: None,
            seed: self.seed.wrapping_add((self.figures.len() as u64) << 32),
        };
        let mut traffic = Traffic::start(target, &workload, load).await?;
        sleep(window / 8).await;
        let cpu_before = server.process.cpu_time()?;
        traffic.lap();
        sleep(window).await;
        let stretch = traffic.lap();
        let cpu = server.process.cpu_time()? - cpu_before;
        traffic.stop().await;
        ensure!(
            !cpu.is_zero(),
            "too little CPU time to measure; raise --duration"
        );

        let server_cores = cpu.div_duration_f64(stretch.elapsed);
        if server_cores < Stretch::GENERATOR_BOUND {
            let what = format!("{verb:?} at depth {depth} over {}", target.protocol.name());
            let cause = match stretch.generator_cores() >= Stretch::GENERATOR_BOUND {
                true => "the generator was the bottleneck",
                false => "neither side was saturated",
            };
            self.note(format!("{what}: {cause}, and the server under 90% busy."));
        }
        Ok(Throughput {
            per_second: stretch.rate(),
            per_cpu_second: stretch.tally.operations as f64 / cpu.as_secs_f64(),
        })
    }

    pub fn record(&mut self, figure: Figure, value: f64) {
        self.figures.push((figure, value));
    }

    /// Adds a line that is labelled with the contender, then `detail`.
    pub fn plot(&mut self, chart: Chart, detail: &str, points: Vec<(f64, f64)>) {
        let label = format!("{} {detail}", self.contender).trim_end().into();
        self.lines.push(Line {
            chart,
            label,
            points,
        });
    }

    pub fn note(&mut self, text: String) {
        self.notes.push(format!("{}: {text}", self.contender));
    }

    pub fn faults(&self) -> Faults {
        let target = self.target.as_ref();
        target
            .map(|target| target.audit().faults())
            .unwrap_or_default()
    }
}
