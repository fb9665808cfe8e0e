//! Drives a workload over many connections, in a closed or an open loop, and measures it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use rand::{SeedableRng, rngs::SmallRng};
use tokio::{select, task::JoinSet};
use tokio_util::sync::CancellationToken;

use crate::{
    batch::{Batch, Verb},
    clock,
    pacer::Pacer,
    session::{Meter, Session},
    tally::Tally,
    target::Target,
    workload::{Generator, Workload},
};

/// How hard to push.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub connections: usize,
    /// The most operations that a connection has in flight.
    pub depth: usize,
    /// Operations a second in an open loop. `None`: each reply starts the next request.
    pub rate: Option<usize>,
    pub seed: u64,
}

/// What happened in a stretch of time.
#[derive(Clone, Debug, Default)]
pub struct Stretch {
    pub tally: Tally,
    pub elapsed: Duration,
    pub generator_cpu: Duration,
}

impl Stretch {
    /// The share of its threads' time above which the generator limits the result.
    pub const GENERATOR_BOUND: f64 = 0.9;

    pub fn add(&mut self, other: &Self) {
        self.tally.add(&other.tally);
        self.elapsed += other.elapsed;
        self.generator_cpu += other.generator_cpu;
    }

    pub fn rate(&self) -> f64 {
        self.tally.operations as f64 / self.elapsed.as_secs_f64()
    }

    /// The cores that the generator kept busy.
    pub fn generator_cores(&self) -> f64 {
        self.generator_cpu.div_duration_f64(self.elapsed)
    }
}

/// Cuts what a meter counts into stretches.
pub struct Stopwatch {
    meter: Meter,
    since: Instant,
    cpu_since: Duration,
}

impl Stopwatch {
    pub fn start(meter: &Meter) -> Self {
        Self {
            meter: meter.clone(),
            since: Instant::now(),
            cpu_since: clock::own_cpu(),
        }
    }

    /// The stretch since the last lap.
    pub fn lap(&mut self) -> Stretch {
        let last = std::mem::replace(self, Self::start(&self.meter));
        Stretch {
            tally: self.meter.take(),
            elapsed: self.since - last.since,
            generator_cpu: self.cpu_since.saturating_sub(last.cpu_since),
        }
    }
}

/// A running load. Dropping it ends it.
pub struct Traffic {
    tasks: JoinSet<()>,
    control: Arc<Control>,
    stopwatch: Stopwatch,
}

struct Control {
    pacer: Option<Arc<Pacer>>,
    /// The same as `stop`, for the busy loop: a token takes a lock.
    stopped: AtomicBool,
    stop: CancellationToken,
}

impl Traffic {
    pub async fn start(target: &Target, workload: &Workload, load: Load) -> Result<Self> {
        let meter = Meter::default();
        let mut sessions = Vec::new();
        for _ in 0..load.connections {
            sessions.push(Session::open(target, &meter).await?);
        }
        let control = Arc::new(Control {
            pacer: load.rate.map(Pacer::start),
            stopped: AtomicBool::new(false),
            stop: CancellationToken::new(),
        });
        let mut seeds = SmallRng::seed_from_u64(load.seed);
        let mut tasks = JoinSet::new();
        for session in sessions {
            let generator = workload.generator(SmallRng::from_rng(&mut seeds));
            tasks.spawn(drive(session, generator, load.depth, control.clone()));
        }
        Ok(Self {
            tasks,
            control,
            stopwatch: Stopwatch::start(&meter),
        })
    }

    /// The stretch since the start or the last lap.
    pub fn lap(&mut self) -> Stretch {
        self.stopwatch.lap()
    }

    /// Operations of an open loop that are due but not yet sent.
    pub fn backlog(&self) -> u64 {
        let pacer = self.control.pacer.as_ref();
        pacer.map_or(0, |pacer| pacer.backlog())
    }

    /// Sends no more, and waits for what is in flight, so that a stall at the end is counted.
    pub async fn stop(&mut self) {
        self.control.stopped.store(true, Relaxed);
        self.control.stop.cancel();
        while self.tasks.join_next().await.is_some() {}
    }
}

async fn drive(
    mut session: Session,
    mut generator: Generator,
    depth: usize,
    control: Arc<Control>,
) {
    let mut batch = Batch::default();
    let mut stop = std::pin::pin!(control.stop.cancelled());
    while !control.stopped.load(Relaxed) {
        if let Some(pacer) = &control.pacer {
            let tickets = select! {
                biased;
                tickets = pacer.take(depth) => tickets,
                () = &mut stop => return,
            };
            generator.draw(&mut batch, (tickets.end - tickets.start) as usize);
            let due = tickets.map(|ticket| pacer.due(ticket));
            session.send_scheduled(&batch, due).await;
        } else {
            generator.draw(&mut batch, depth);
            session.send(&batch).await;
        }
        session.refill(&batch).await;
    }
}

/// Writes each of a workload's keys once, as fast as the server takes them.
pub async fn fill(target: &Target, workload: &Workload, seed: u64) -> Result<()> {
    const CONNECTIONS: usize = 3;
    const DEPTH: usize = 500;
    let meter = Meter::default();
    let writers = (0..CONNECTIONS).map(|lane| {
        let meter = &meter;
        async move {
            let mut session = Session::open(target, meter).await?;
            let seed = seed.wrapping_add(lane as u64);
            let mut generator = workload.generator(SmallRng::seed_from_u64(seed));
            let mut indexes = (lane..workload.keys.count()).step_by(CONNECTIONS);
            let mut batch = Batch::default();
            while generator.visit(&mut batch, Verb::Set, &mut indexes, DEPTH) {
                session.send(&batch).await;
                if !session.is_connected() {
                    let faults = target.audit().faults().summary().unwrap_or_default();
                    bail!("{} failed while being filled: {faults}", target.address());
                }
            }
            Ok(())
        }
    });
    futures_util::future::try_join_all(writers).await?;
    Ok(())
}
