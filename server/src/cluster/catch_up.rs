//! Lets the winner of an election take the records that only another voter has.
//!
//! Replicas read the feed's lanes at slightly different moments, so each of two may have a write
//! that the other lacks. Both have stopped following, so their feeds stand still.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use tokio::time::timeout;
use wane_engine::{
    Keyspace,
    feed::{Offsets, Position, Records},
};
use wane_proto::{Reason, v1::Failure};

use super::{Cluster, blocking, stored::FetchRequest};
use crate::{node::Node, replication::describe};

const PIECE_BYTES: usize = 256 << 10;
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn take(
    cluster: &Cluster,
    node: &Arc<Node>,
    voter: &str,
    theirs: Position,
) -> anyhow::Result<()> {
    let mut peer = cluster.peer(node, voter)?;
    let own = node.keyspace.feed().head().offsets;
    let mut at = theirs;
    at.offsets = Offsets(std::array::from_fn(|lane| {
        own.0[lane].min(theirs.offsets.0[lane])
    }));
    while !at.offsets.covers(&theirs.offsets) {
        let position = at.encode();
        let piece = timeout(PATIENCE, peer.fetch(FetchRequest { position })).await;
        let piece = piece.context("no answer")?;
        let records = piece.map_err(|status| anyhow::anyhow!(describe(&status)))?;
        let (keyspace, records) = (node.keyspace.clone(), records.into_inner().records);
        ensure!(!records.is_empty(), "it has fewer records than it said");
        at.offsets = blocking(move || apply_missing(&keyspace, at.offsets, &records)).await?;
    }
    Ok(())
}

/// Applies those of the records after `at` that the keyspace lacks, and returns where they end.
fn apply_missing(keyspace: &Keyspace, mut at: Offsets, records: &[u8]) -> anyhow::Result<Offsets> {
    let mut own = keyspace.feed().head().offsets;
    for record in Records::new(records) {
        let record = record?;
        at.advance(&record);
        if !own.covers(&at) {
            keyspace.apply(&record)?;
            own.advance(&record);
        }
    }
    Ok(at)
}

pub(super) fn give(keyspace: &Keyspace, position: &[u8]) -> Result<Vec<u8>, Failure> {
    let malformed = || Reason::InvalidArgument.failure("`position` is not a position");
    let mut at = Position::decode(position).ok_or_else(malformed)?;
    let mut records = Vec::new();
    let read = keyspace.feed().read(&mut at, &mut records, PIECE_BYTES);
    read.map_err(|lost| Reason::PositionLost.failure(lost.to_string()))?;
    Ok(records)
}

#[cfg(test)]
mod tests {
    use wane_engine::{Condition, Lifetime, Options, Role, SystemClock, feed::Interest};

    use super::*;

    #[test]
    fn two_replicas_that_each_lack_a_write_add_up_to_the_whole() {
        let [primary, even, odd] =
            [(); 3].map(|()| Keyspace::new(Options::default(), Arc::new(SystemClock)));
        let _recording =
            [&primary, &even, &odd].map(|each| each.feed().subscribe(Interest::NewValues));
        let start = primary.feed().head();
        for key in 0..100_u8 {
            let (key, mut session) = ([key], primary.session());
            let stored = session.set(
                primary.key(&key),
                b"v",
                Lifetime::Forever,
                Condition::Always,
            );
            stored.unwrap();
        }
        for replica in [&even, &odd] {
            replica.set_role(Role::Replica);
            replica
                .feed()
                .restore(primary.feed().history(), start.offsets);
        }
        for record in Records::new(&give(&primary, &start.encode()).unwrap()) {
            let (record, mut lanes) = (record.unwrap(), Offsets::default());
            lanes.advance(&record);
            let lane = lanes.0.iter().position(|&count| count > 0).unwrap();
            [&even, &odd][lane % 2].apply(&record).unwrap();
        }
        assert!(even.session().key_count() < 100);

        let records = give(&odd, &start.encode()).unwrap();
        for _ in 0..2 {
            apply_missing(&even, start.offsets, &records).unwrap();
            assert_eq!(even.feed().head(), primary.feed().head());
            assert_eq!(even.session().key_count(), 100);
        }
    }
}
