//! One connection's round trips: timed, checked and counted.
//!
//! Every operation ends up as a reply, an error or a timeout. After a lost connection or a
//! timeout the session connects anew, since late replies would be matched to the wrong requests.

use std::{
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::{
    batch::{Batch, Operation, Reply, Verb},
    clock,
    tally::Tally,
    target::{Connection, Target},
};

/// Keeps a server that is down from turning the generator into a busy loop.
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);

/// A tally that sessions add to while their owner takes it away, a stretch at a time.
#[derive(Clone, Debug, Default)]
pub struct Meter(Arc<Mutex<Tally>>);

impl Meter {
    pub fn take(&self) -> Tally {
        let fresh = Tally::default();
        mem::replace(&mut self.0.lock(), fresh)
    }
}

pub struct Session {
    target: Target,
    connection: Option<Connection>,
    meter: Meter,
    /// Where the last batch's reads missed.
    missed: Vec<usize>,
    refills: Batch,
}

impl Session {
    pub async fn open(target: &Target, meter: &Meter) -> Result<Self> {
        Ok(Self {
            target: target.clone(),
            connection: Some(target.connect().await?),
            meter: meter.clone(),
            missed: Vec::new(),
            refills: Batch::default(),
        })
    }

    /// Makes a round trip, whose time is the latency of each operation in it.
    pub async fn send(&mut self, batch: &Batch) {
        let start = Instant::now();
        let end = self.exchange(batch, start).await;
        let mut tally = self.meter.0.lock();
        tally.latency.record(end - start, batch.len() as u64);
    }

    /// Makes a round trip, counting each operation's latency from when it should have begun.
    pub async fn send_scheduled(&mut self, batch: &Batch, due: impl Iterator<Item = Instant>) {
        let end = self.exchange(batch, Instant::now()).await;
        let mut tally = self.meter.0.lock();
        due.for_each(|due| tally.latency.record(end - due, 1));
    }

    /// Writes the keys that `batch`, just sent, missed, if their reads name a value's length.
    pub async fn refill(&mut self, batch: &Batch) {
        let mut refills = mem::take(&mut self.refills);
        refills.clear();
        let missed = self.missed.iter().map(|&index| batch.get(index));
        for read in missed.filter(|read| read.value_len > 0) {
            refills.push(Operation::set(read.key, read.value_len, read.lifetime));
        }
        if !refills.is_empty() {
            self.send(&refills).await;
        }
        self.refills = refills;
    }

    /// Returns when the round trip ended.
    async fn exchange(&mut self, batch: &Batch, start: Instant) -> Instant {
        let Self { target, missed, .. } = self;
        let audit = target.audit();
        let now_ms = clock::unix_ms();
        let (mut answered, mut hits) = (0, 0);
        missed.clear();

        let mut on_reply = |index: usize, reply: Reply| {
            answered += 1;
            let operation = batch.get(index);
            match (operation.verb, reply) {
                (_, Reply::Failed(cause)) => audit.failed(1, String::from_utf8_lossy(cause)),
                (Verb::Get, Reply::Value(bytes)) => {
                    hits += 1;
                    audit.check(operation.key, bytes, now_ms);
                }
                (Verb::Get, Reply::Nothing) => missed.push(index),
                (Verb::Get, Reply::Done) | (Verb::Set, Reply::Nothing) | (_, Reply::Value(_)) => {
                    audit.failed(1, "a reply did not fit its request");
                }
                (_, Reply::Done | Reply::Nothing) => {}
            }
        };
        let outcome = timeout(target.timeout, async {
            let connection = match &mut self.connection {
                Some(connection) => connection,
                lost => lost.insert(Box::pin(target.connect()).await?),
            };
            connection.exchange(batch, now_ms, &mut on_reply).await
        });
        let outcome = outcome.await;
        let end = Instant::now();

        if batch.iter().any(|operation| operation.verb.carries_value()) {
            audit.write_took(end - start);
        }
        {
            let mut tally = self.meter.0.lock();
            tally.operations += batch.len() as u64;
            tally.hits += hits;
            tally.misses += missed.len() as u64;
        }
        let unanswered = (batch.len() - answered).max(1);
        match outcome {
            Ok(Ok(())) => return end,
            Ok(Err(error)) => audit.failed(unanswered, format!("{error:#}")),
            Err(_) => audit.timed_out(unanswered),
        }
        self.connection = None;
        sleep(RECONNECT_PAUSE).await;
        end
    }

    /// Whether the last round trip went through.
    pub fn is_connected(&self) -> bool {
        self.connection.is_some()
    }
}
