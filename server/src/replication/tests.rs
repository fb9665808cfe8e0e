//! Links between servers in one process, whose clocks the tests move.

use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::Parser;
use tonic::transport::{Server, server::TcpIncoming};
use wane_engine::{Condition, Deadline, ExpireIf, Keyspace, Lifetime, ManualClock, Version};
use wane_proto::v1::replication_service_server::ReplicationServiceServer;

use super::*;
use crate::config::Config;
use crate::node::Node;

const NOW: i64 = 1_800_000_000_000;
const HOUR: i64 = 3_600_000;

struct Peer {
    node: Arc<Node>,
    clock: Arc<ManualClock>,
    address: String,
}

impl Peer {
    fn start(now_ms: i64, flags: &[&str]) -> Self {
        let config = Config::parse_from(["wane-server"].iter().chain(flags));
        let clock = Arc::new(ManualClock::at(now_ms as u64));
        let keyspace = Arc::new(Keyspace::new(config.keyspace_options(), clock.clone()));
        let node = Arc::new(Node::new(&config, keyspace, 0).unwrap());
        let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = incoming.local_addr().unwrap();
        let service = ReplicationServiceServer::new(Sender(node.clone()));
        tokio::spawn(Server::builder().serve_with_incoming(service, incoming));
        start(&node, address).unwrap();
        Self {
            node,
            clock,
            address: address.to_string(),
        }
    }

    fn replica(&self, now_ms: i64) -> Self {
        Self::start(now_ms, &["--replica-of", &self.address])
    }

    fn set(&self, key: &str, lifetime: Lifetime) {
        let mut session = self.node.keyspace.session();
        let key = session.key(key.as_bytes());
        session
            .set(key, b"value", lifetime, Condition::Always)
            .unwrap();
    }

    fn inspect(&self, key: &str) -> Option<(Version, Option<Deadline>)> {
        let mut session = self.node.keyspace.session();
        let info = session.inspect(session.key(key.as_bytes())).unwrap();
        info.map(|info| (info.version, info.deadline))
    }

    fn stored_keys(&self) -> u64 {
        self.node.keyspace.stats().total().keys
    }

    fn stats(&self) -> ReplicationStats {
        self.node.replication.stats(&self.node.keyspace)
    }

    async fn catch_up_with(&self, primary: &Self) {
        let head = |peer: &Self| peer.node.keyspace.feed().head();
        wait_until(|| self.node.replication.has_copy() && head(self) == head(primary)).await;
    }

    async fn wait_for_error(&self, text: &str) {
        wait_until(|| self.stats().link.unwrap().error.contains(text)).await;
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        RoleChange::begin(&self.node).demote();
    }
}

async fn wait_until(done: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !done() {
        assert!(Instant::now() < deadline, "gave up waiting");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

#[tokio::test]
async fn replica_whose_clock_is_ahead_hides_keys_but_removes_none() {
    let primary = Peer::start(NOW, &[]);
    primary.set("synced", Lifetime::For(1000));
    let replica = primary.replica(NOW + HOUR);
    replica.catch_up_with(&primary).await;
    primary.set("streamed", Lifetime::For(1000));
    replica.catch_up_with(&primary).await;

    for key in ["synced", "streamed"] {
        assert_eq!(replica.inspect(key), None);
        assert_eq!(replica.stored_keys(), 2);
        let mut session = primary.node.keyspace.session();
        let (key, longer) = (session.key(key.as_bytes()), Lifetime::For(2 * HOUR));
        assert!(
            session
                .expire(key, longer, ExpireIf::Always, Condition::Always)
                .unwrap()
        );
    }
    replica.catch_up_with(&primary).await;
    for key in ["synced", "streamed"] {
        assert!(replica.inspect(key).is_some());
        assert_eq!(replica.inspect(key), primary.inspect(key));
    }
}

#[tokio::test]
async fn replica_whose_clock_is_behind_removes_a_key_when_the_primary_does() {
    let primary = Peer::start(NOW, &[]);
    let replica = primary.replica(NOW - HOUR);
    replica.catch_up_with(&primary).await;
    primary.set("key", Lifetime::For(1000));
    replica.catch_up_with(&primary).await;
    let (version, deadline) = replica.inspect("key").unwrap();
    assert_eq!(deadline, Some(Deadline::from_millis(NOW + 1000)));

    primary.clock.advance(Duration::from_millis(1001));
    assert_eq!(primary.inspect("key"), None);
    replica.catch_up_with(&primary).await;
    assert_eq!(replica.stored_keys(), 0);

    assert_eq!(RoleChange::begin(&replica.node).promote(), Ok(true));
    replica.set("key", Lifetime::Forever);
    assert!(replica.inspect("key").unwrap().0 > version);
}

#[tokio::test]
async fn roles_are_swapped_without_a_full_sync() {
    let old = Peer::start(NOW, &[]);
    let new = old.replica(NOW);
    old.set("before", Lifetime::Forever);
    RoleChange::begin(&old.node).demote();
    new.catch_up_with(&old).await;

    RoleChange::begin(&new.node).promote().unwrap();
    new.set("after", Lifetime::Forever);
    RoleChange::begin(&old.node).follow(&new.address).unwrap();
    old.catch_up_with(&new).await;
    assert_eq!(old.stored_keys(), 2);
    assert_eq!((new.stats().full_syncs, new.stats().resumed_syncs), (0, 1));
}

#[tokio::test]
async fn old_primary_loses_the_writes_that_it_made_after_the_fork() {
    let old = Peer::start(NOW, &[]);
    let new = old.replica(NOW);
    new.catch_up_with(&old).await;
    RoleChange::begin(&new.node).promote().unwrap();
    old.set("key", Lifetime::Forever);
    new.set("other", Lifetime::Forever);

    RoleChange::begin(&old.node).follow(&new.address).unwrap();
    old.catch_up_with(&new).await;
    assert_eq!(old.inspect("key"), None);
    assert_eq!(old.inspect("other"), new.inspect("other"));
}

#[tokio::test]
async fn replica_does_not_follow_a_primary_of_an_older_term() {
    let (primary, replica) = (Peer::start(NOW, &[]), Peer::start(NOW, &[]));
    replica.set("kept", Lifetime::Forever);
    replica.node.replication.term.store(2, Ordering::Release);
    RoleChange::begin(&replica.node)
        .follow(&primary.address)
        .unwrap();
    replica.wait_for_error("term 0 is over").await;
    assert!(replica.inspect("kept").is_some());

    primary.node.replication.term.store(2, Ordering::Release);
    replica.catch_up_with(&primary).await;
    assert_eq!(replica.stored_keys(), 0);
}
