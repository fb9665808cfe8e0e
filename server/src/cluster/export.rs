//! The source's side of a move: sends the slots' keys, and their changes meanwhile.
//!
//! The slots are served throughout, but for the last few changes. For those they are shut, to
//! requests and to expiry, and they stay so until the map says who has them.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, anyhow, ensure};
use tokio::time::timeout;
use wane_engine::{
    DumpCursor, Keyspace,
    feed::{Change, Effect, Position, Records},
};

use super::{
    Cluster, Slots, blocking,
    links::Peer,
    stored::{Handover, ImportRequest, Move, Step},
};
use crate::{node::Node, replication::describe};

/// A parcel takes no further effect once it holds this many bytes.
pub(super) const PARCEL_BYTES: usize = 256 << 10;
/// How much of the feed is sifted for one round of parcels.
const SIFTED_BYTES: usize = 4 << 20;
/// How long the slots may be shut before the attempt is given up.
const LAST_STEP_PATIENCE: Duration = Duration::from_secs(2);

/// How far the keys and their changes have been read.
struct Source {
    keyspace: Arc<Keyspace>,
    slots: Slots,
    at: Position,
    dump: Option<DumpCursor>,
}

/// What one reading of a [`Source`] gave.
struct Round {
    parcels: Vec<Vec<u8>>,
    /// Nothing is left that was there when it began.
    is_last: bool,
}

struct Target<'a> {
    cluster: &'a Cluster,
    peer: Peer,
    move_id: u64,
}

pub(super) async fn run(
    cluster: &Cluster,
    node: &Arc<Node>,
    attempt: &Move,
    target: &str,
) -> anyhow::Result<Handover> {
    let mut target = Target {
        cluster,
        peer: cluster.peer(node, target)?,
        move_id: attempt.id,
    };
    target.send(Step::Begin, Vec::new()).await?;
    let source = Source {
        keyspace: node.keyspace.clone(),
        slots: Slots::new(&attempt.slots),
        at: node.keyspace.feed().head(),
        dump: Some(DumpCursor::default()),
    };
    let source = target.send_all(source).await?;
    target.send(Step::Settle, Vec::new()).await?;
    let source = target.send_all(source).await?;

    cluster.gate.suspend(attempt);
    node.keyspace.quiesce();
    let departure = node.keyspace.feed().head().encode();
    let last_step = async {
        target.send_all(source).await?;
        target.send(Step::Finish, Vec::new()).await
    };
    let arrival = timeout(LAST_STEP_PATIENCE, last_step).await;
    Ok(Handover {
        from: attempt.from.clone(),
        to: attempt.to.clone(),
        slots: attempt.slots.clone(),
        departure,
        arrival: arrival.context("it was too slow to take the last changes")??,
    })
}

impl Target<'_> {
    async fn send_all(&mut self, mut source: Source) -> anyhow::Result<Source> {
        loop {
            let round;
            (round, source) = blocking(move || (source.read(), source)).await;
            let Round { parcels, is_last } = round?;
            for parcel in parcels {
                self.send(Step::Records, parcel).await?;
            }
            if is_last {
                return Ok(source);
            }
        }
    }

    /// Returns the head of the target's feed.
    async fn send(&mut self, step: Step, records: Vec<u8>) -> anyhow::Result<Vec<u8>> {
        self.cluster.progress.lock().sent_bytes += records.len() as u64;
        let request = ImportRequest {
            move_id: self.move_id,
            step: step.into(),
            records,
        };
        let response = self.peer.import(request).await;
        let response = response.map_err(|status| anyhow!(describe(&status)))?;
        Ok(response.into_inner().position)
    }
}

impl Source {
    /// Changes go first, so that the feed need not hold them for as long as the keys take.
    fn read(&mut self) -> anyhow::Result<Round> {
        let (feed, mut records) = (self.keyspace.feed(), Vec::new());
        let head = feed.head().offsets;
        feed.read(&mut self.at, &mut records, SIFTED_BYTES)
            .context("the keys change faster than they can be sent")?;
        let caught_up = self.at.offsets.covers(&head);
        let mut parcels = sift(&records, &self.slots)?;
        let is_last = caught_up && self.dump.is_none();
        if let Some(cursor) = self.dump.as_mut().filter(|_| caught_up) {
            let (wanted, mut keys) = (|key: &[u8]| self.slots.contains_key(key), Vec::new());
            if !self
                .keyspace
                .dump_where(wanted, cursor, &mut keys, PARCEL_BYTES)
            {
                self.dump = None;
            }
            parcels.push(keys);
        }
        parcels.retain(|parcel| !parcel.is_empty());
        Ok(Round { parcels, is_last })
    }
}

/// The effects on `slots`, in parcels. Nobody sees the target's copy, so transactions may be split.
fn sift(records: &[u8], slots: &Slots) -> anyhow::Result<Vec<Vec<u8>>> {
    let (mut parcels, mut parcel) = (Vec::new(), Vec::new());
    for record in Records::new(records) {
        for effect in record?.effects() {
            ensure!(
                effect.change != Change::Flushed,
                "the keys were flushed meanwhile"
            );
            if slots.contains_key(effect.key) {
                let value = effect.value.filter(|_| effect.change.writes_value());
                Effect { value, ..effect }.encode_alone(&mut parcel);
            }
            if parcel.len() >= PARCEL_BYTES {
                parcels.push(std::mem::take(&mut parcel));
            }
        }
    }
    parcels.push(parcel);
    Ok(parcels)
}
