//! The `replay` command: a recorded trace, streamed to a server in constant memory.
//!
//! A key always takes the same connection, and is never twice in one batch. Its requests so keep
//! their order, and a look-aside write lands before the key's next read.

use std::{
    collections::HashSet,
    fs::File,
    hash::BuildHasher,
    io::{self, Read},
    mem,
    path::{Path, PathBuf},
    pin::pin,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use foldhash::quality::FixedState;
use futures_util::future::try_join_all;
use indicatif::ProgressBar;
use tokio::{
    select,
    sync::{mpsc, oneshot},
    time::sleep,
};
use tokio_util::sync::CancellationToken;

use crate::{
    batch::{Batch, Lifetime, Operation, Verb},
    flags::{self, Output},
    outcome::{Failure, Outcome},
    report::{self, Unit},
    session::{Meter, Session},
    summary::{Recording, Summary},
    target::Target,
    trace::{Format, Request, Trace},
    traffic::Stopwatch,
    workload::{COUNTER_MARK, compress, value_size},
};

const LAP: Duration = Duration::from_millis(250);
const QUEUED_BATCHES: usize = 16;
/// After so many round trips in a row were lost, the server is taken to be gone.
const PATIENCE: usize = 3;

#[derive(Args, Debug)]
pub struct Replay {
    /// A key a line, or Twitter's CSV; plain or zstd; "-" reads standard input
    file: PathBuf,
    #[command(flatten)]
    playback: Playback,
}

/// How a trace's requests become operations.
#[derive(Args, Clone, Debug)]
pub struct Playback {
    /// The trace's format [default: what its first line looks like]
    #[arg(long)]
    pub format: Option<Format>,
    /// The size of values, where the trace has none
    #[arg(long, default_value = "100", value_name = "SIZE", value_parser = value_size)]
    pub value_size: usize,
    /// The TTL of writes, where the trace has none
    #[arg(long, default_value = "1h", value_parser = flags::span)]
    pub ttl: Duration,
    /// What every key is made to begin with [default: new for each replay, so that it starts cold]
    #[arg(long)]
    pub prefix: Option<String>,
    /// Write a key after a read missed it in Twitter's format too, as always with a key a line
    #[arg(long)]
    pub look_aside: bool,
    /// Follow the trace's timestamps and TTLs, this many times as fast [default: full speed]
    #[arg(long, value_name = "FACTOR", value_parser = flags::factor)]
    pub speed: Option<f64>,
    /// How many connections to use; one keeps the trace's order
    #[arg(long, default_value = "1", value_name = "N", value_parser = flags::few)]
    pub connections: usize,
    /// The most operations in flight on a connection
    #[arg(long, default_value = "32", value_name = "N", value_parser = flags::few)]
    pub depth: usize,
}

impl Replay {
    pub async fn execute(
        &self,
        target: &Target,
        output: &Output,
        interruption: &CancellationToken,
    ) -> Result<Outcome, Failure> {
        let progress = report::progress(0);
        let file = open(&self.file, &progress).map_err(Failure::Usage)?;
        let greeted = interruption.run_until_cancelled(target.greet()).await;
        greeted.transpose().map_err(Failure::Server)?;
        let Playback {
            connections, depth, ..
        } = self.playback;
        let description = format!(
            "{:?}. Connections: {connections}, depth {depth}.",
            self.file
        );
        let mut summary = Summary::new("Trace replay", target, description);

        let meter = Meter::default();
        let mut stopwatch = Stopwatch::start(&meter);
        let mut recording = Recording::default();
        let mut playing = pin!(self.playback.play(file, target, &meter));
        let played = loop {
            select! {
                played = &mut playing => break played,
                () = interruption.cancelled() => break Ok(Vec::new()),
                () = sleep(LAP) => {
                    let lap = stopwatch.lap();
                    progress.set_message(format!("{}/s", Unit::Count.show(lap.rate())));
                    recording.add(&lap);
                }
            }
        };
        recording.add(&stopwatch.lap());
        progress.finish_and_clear();
        summary.notes = match played {
            Ok(notes) => notes,
            Err(Failure::Usage(error)) => {
                return Err(Failure::Usage(error.context(format!("in {:?}", self.file))));
            }
            Err(Failure::Server(error)) => {
                target.audit().failed(1, format!("{error:#}"));
                vec![format!("The replay stopped early: {error:#}")]
            }
        };
        summary.add(recording, 1);
        summary.publish(target, output, interruption.is_cancelled())
    }
}

/// Opens a trace, whose reading then moves the bar.
fn open(path: &Path, progress: &ProgressBar) -> Result<Box<dyn Read + Send>> {
    if path == "-" {
        return Ok(Box::new(io::stdin()));
    }
    let file = File::open(path).with_context(|| format!("cannot open {path:?}"))?;
    progress.set_length(file.metadata()?.len());
    Ok(Box::new(progress.wrap_read(file)))
}

impl Playback {
    /// Plays a whole trace, and returns notes on how it was read.
    pub async fn play(
        &self,
        file: Box<dyn Read + Send>,
        target: &Target,
        meter: &Meter,
    ) -> Result<Vec<String>, Failure> {
        let channels = (0..self.connections).map(|_| mpsc::channel(QUEUED_BATCHES));
        let (senders, receivers): (Vec<_>, Vec<_>) = channels.unzip();
        let (done, read) = oneshot::channel();
        let playback = self.clone();
        thread::spawn(move || done.send(playback.deal(file, senders)));

        let lanes = receivers
            .into_iter()
            .map(|batches| send(batches, target, meter));
        try_join_all(lanes).await.map_err(Failure::Server)?;
        let read = read.await.unwrap_or_else(|error| Err(error.into()));
        read.map_err(Failure::Usage)
    }

    /// Reads the trace and deals its requests out to the connections.
    fn deal(
        &self,
        file: impl Read + 'static,
        lanes: Vec<mpsc::Sender<Batch>>,
    ) -> Result<Vec<String>> {
        let mut trace = Trace::open(file, self.format)?;
        let mut lanes: Vec<_> = lanes.into_iter().map(Lane::new).collect();
        let fresh_prefix = || format!("lt{:06x}:", rand::random::<u32>() >> 8);
        let prefix = self.prefix.clone().unwrap_or_else(fresh_prefix);
        let mut key = prefix.clone().into_bytes();
        let mut origin = None;

        while let Some(request) = trace.next()? {
            if let (Some(speed), Some(at)) = (self.speed, request.timestamp) {
                let (start, first) = *origin.get_or_insert((Instant::now(), at));
                let due = compress(at.saturating_sub(first), speed);
                if due > start.elapsed() {
                    lanes.iter_mut().try_for_each(Lane::flush)?;
                    thread::sleep(due.saturating_sub(start.elapsed()));
                }
            }
            key.truncate(prefix.len());
            key.extend_from_slice(request.key);
            if request.verb == Verb::Increment {
                key.push(COUNTER_MARK);
            }
            let hash = FixedState::default().hash_one(request.key);
            let lane = &mut lanes[hash as usize % self.connections];
            lane.push(hash, self.operation(&request, &key), self.depth)?;
        }
        lanes.iter_mut().try_for_each(Lane::flush)?;
        Ok(trace.notes())
    }

    fn operation<'a>(&self, request: &Request, key: &'a [u8]) -> Operation<'a> {
        let value_len = match (request.verb, request.value_size) {
            (_, None) => self.value_size,
            (Verb::Get, Some(_)) if !self.look_aside => 0,
            (_, Some(size)) => size,
        };
        let ttl = request
            .ttl
            .map(|ttl| compress(ttl, self.speed.unwrap_or(1.0)));
        Operation {
            verb: request.verb,
            key,
            value_len,
            lifetime: Lifetime::lasting(ttl.unwrap_or(self.ttl)),
        }
    }
}

/// The batch that is being gathered for one connection.
struct Lane {
    batch: Batch,
    key_hashes: HashSet<u64, FixedState>,
    connection: mpsc::Sender<Batch>,
}

impl Lane {
    fn new(connection: mpsc::Sender<Batch>) -> Self {
        Self {
            batch: Batch::default(),
            key_hashes: HashSet::default(),
            connection,
        }
    }

    fn push(&mut self, key_hash: u64, operation: Operation, depth: usize) -> Result<()> {
        if self.key_hashes.contains(&key_hash) {
            self.flush()?;
        }
        self.key_hashes.insert(key_hash);
        self.batch.push(operation);
        if self.batch.is_full(depth) {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if self.batch.is_empty() {
            return Ok(());
        }
        self.key_hashes.clear();
        let sent = self.connection.blocking_send(mem::take(&mut self.batch));
        sent.map_err(|_| anyhow!("the replay has ended"))
    }
}

async fn send(mut batches: mpsc::Receiver<Batch>, target: &Target, meter: &Meter) -> Result<()> {
    let mut session = Session::open(target, meter).await?;
    let mut lost = 0;
    while let Some(batch) = batches.recv().await {
        session.send(&batch).await;
        session.refill(&batch).await;
        lost = if session.is_connected() { 0 } else { lost + 1 };
        anyhow::ensure!(lost < PATIENCE, "{} no longer answers", target.address());
    }
    Ok(())
}
