//! Primaries and replicas, as separate processes.

mod breaks;
mod relay;
mod roles;

use wane_proto::v1::{LinkState, LinkStats, ReplicationStats};

use crate::{
    contents::{assert_same, contents, stats},
    fixture::{Server, eventually},
};

/// A replica that has its first copy.
fn replica_of(primary: &Server, flags: &[&str]) -> Server {
    let address = primary.address("grpc").to_string();
    Server::start(&[&["--replica-of", &address], flags].concat())
}

async fn replication(server: &Server) -> ReplicationStats {
    stats(server).await.replication.unwrap()
}

async fn link(replica: &Server) -> LinkStats {
    replication(replica).await.link.unwrap()
}

/// How many links began with a full sync, and how many without.
async fn syncs(primary: &Server) -> (u64, u64) {
    let stats = replication(primary).await;
    (stats.full_syncs, stats.resumed_syncs)
}

async fn catch_up(replica: &Server, primary: &Server) {
    eventually("the replica is in step", async || {
        let (ours, theirs) = (replication(replica).await, replication(primary).await);
        let is_up = ours.link?.state() == LinkState::Up;
        (is_up && (ours.history, ours.offset) == (theirs.history, theirs.offset)).then_some(())
    })
    .await;
}

/// Waits for the replica, then compares keys, values, versions and deadlines.
async fn assert_converges(replica: &Server, primary: &Server) {
    let (found, expected) = eventually("the primary stands still", async || {
        let offset = replication(primary).await.offset;
        catch_up(replica, primary).await;
        let both = tokio::join!(contents(replica), contents(primary));
        (replication(primary).await.offset == offset).then_some(both)
    })
    .await;
    assert!(!expected.is_empty());
    assert_same(&found, &expected);
}
