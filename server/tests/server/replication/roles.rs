//! What a replica serves and refuses, its promotion, and writes that wait for replicas.

use std::{fs, time::Duration};

use bytes::Bytes;
use tokio::time::sleep;
use wane_proto::v1::*;

use super::*;
use crate::{
    calls,
    contents::*,
    fixture::{Signal, reason},
    persistence::DataDir,
};

async fn promote(server: &Server) -> bool {
    let response = server.admin().promote(PromoteRequest {}).await;
    response.unwrap().get_ref().promoted
}

#[tokio::test]
async fn replica_refuses_writes_and_names_the_primary() {
    let primary = Server::start(&[]);
    let replica = replica_of(&primary, &[]);
    let set = set(&replica, "key", None).await.unwrap_err();
    let flush = replica
        .admin()
        .flush(FlushRequest::default())
        .await
        .unwrap_err();
    for refusal in [set, flush].iter().map(Failure::from) {
        assert_eq!(refusal.reason, "READ_ONLY");
        assert!(
            refusal
                .message
                .contains(&primary.address("grpc").to_string())
        );
    }
}

#[tokio::test]
async fn replica_hides_expired_key_until_primary_removes_it() {
    let (primary, data) = (Server::start(&[]), DataDir::new());
    set_active_expiry(&primary, false).await;
    let mut replica = replica_of(&primary, &data.flags(&[]));
    set(&primary, "key", Some(1)).await.unwrap();
    catch_up(&replica, &primary).await;
    sleep(Duration::from_millis(5)).await;
    replica.admin().snapshot(SnapshotRequest {}).await.unwrap();
    replica.restart();

    let get = calls::get("key");
    assert!(!replica.cache().get(get).await.unwrap().get_ref().found);
    assert!(!exists(&replica, "key").await);
    assert!(contents(&replica).await.is_empty());
    assert_eq!(stored_keys(&replica).await, 1);

    let mut watcher = Watcher::open(&replica, Bytes::new()).await.unwrap();
    set_active_expiry(&primary, true).await;
    assert_eq!(
        watcher.take(1).await.unwrap(),
        [(EventKind::Expired, "key".into())]
    );
    assert_eq!(stored_keys(&replica).await, 0);
}

#[tokio::test]
async fn watch_moves_from_the_primary_to_its_promoted_replica() {
    let mut primary = Server::start(&[]);
    let replica = replica_of(&primary, &[]);
    let mut watcher = Watcher::open(&primary, Bytes::new()).await.unwrap();
    set(&primary, "seen", None).await.unwrap();
    watcher.take(1).await.unwrap();
    set(&primary, "missed", None).await.unwrap();
    assert!(primary.stop().success());
    assert!(promote(&replica).await);

    let mut watcher = Watcher::open(&replica, watcher.token).await.unwrap();
    assert_eq!(
        watcher.take(1).await.unwrap(),
        [(EventKind::Set, "missed".into())]
    );
}

#[tokio::test]
async fn promotion_starts_the_cycle_and_lasts_across_a_restart() {
    let (primary, data) = (Server::start(&[]), DataDir::new());
    set_active_expiry(&primary, false).await;
    let mut replica = replica_of(&primary, &data.flags(&[]));
    set(&primary, "due", Some(1)).await.unwrap();
    set(&primary, "old", None).await.unwrap();
    catch_up(&replica, &primary).await;

    assert!(promote(&replica).await);
    assert!(!promote(&replica).await);
    let is_removed = async || (stored_keys(&replica).await == 1).then_some(());
    eventually("the cycle has removed the dead key", is_removed).await;
    set(&replica, "new", None).await.unwrap();
    let expected = contents(&replica).await;
    replica.restart();
    assert_same(&contents(&replica).await, &expected);
    set(&replica, "newer", None).await.unwrap();

    replica.kill();
    fs::remove_file(format!("{}/promoted", data.path())).unwrap();
    replica.restart();
    assert_converges(&replica, &primary).await;
}

#[tokio::test]
async fn replica_without_a_copy_is_unready_until_it_is_promoted() {
    let (primary, data) = (Server::start(&[]), DataDir::new());
    let address = primary.address("grpc").to_string();
    primary.signal(Signal::STOP);
    let mut replica = Server::spawn(&data.flags(&["--replica-of", &address]));
    eventually("it has a link", async || replication(&replica).await.link).await;
    let read = replica.cache().ttl(TtlRequest { key: "key".into() }).await;
    assert_eq!(reason(read), "LOADING");

    assert!(promote(&replica).await);
    set(&replica, "key", None).await.unwrap();
    replica.restart();
    assert!(exists(&replica, "key").await);
}

#[tokio::test]
async fn replica_feeds_replicas_of_its_own_through_a_promotion() {
    let primary = Server::start(&[]);
    let middle = replica_of(&primary, &[]);
    let last = replica_of(&middle, &[]);
    set(&primary, "before", None).await.unwrap();
    assert_converges(&last, &primary).await;
    promote(&middle).await;
    set(&middle, "after", None).await.unwrap();
    assert_converges(&last, &middle).await;
    assert_eq!(syncs(&middle).await, (1, 1));
}

#[tokio::test]
async fn write_is_acknowledged_once_enough_replicas_have_it() {
    let primary = Server::start(&["--sync-replicas", "2", "--sync-timeout", "1m"]);
    let replicas = [replica_of(&primary, &[]), replica_of(&primary, &[])];
    for serial in 0..20 {
        let key = format!("key {serial}");
        set(&primary, &key, None).await.unwrap();
        assert!(exists(&replicas[serial % 2], &key).await);
    }
}

#[tokio::test]
async fn write_that_too_few_replicas_have_is_of_unknown_outcome() {
    let primary = Server::start(&["--sync-replicas", "2", "--sync-timeout", "300ms"]);
    let twins = [(); 2].map(|()| replica_of(&primary, &["--replica-name", "twin"]));
    assert_eq!(reason(set(&primary, "key", None).await), "OUTCOME_UNKNOWN");
    assert_converges(&twins[0], &primary).await;
}

#[tokio::test]
async fn write_that_changes_nothing_waits_for_the_writes_that_it_saw() {
    let primary = Server::start(&["--sync-replicas", "1", "--sync-timeout", "100ms"]);
    let replica = replica_of(&primary, &[]);
    eventually("the key is on both", async || {
        set(&primary, "key", None).await.ok()
    })
    .await;
    replica.signal(Signal::STOP);
    for _ in 0..2 {
        let delete = calls::delete("key");
        assert_eq!(
            reason(primary.cache().delete(delete).await),
            "OUTCOME_UNKNOWN"
        );
    }
}

#[tokio::test]
async fn stats_show_role_link_and_lag() {
    let primary = Server::start(&["--link-timeout", "1m"]);
    let replica = replica_of(&primary, &["--replica-name", "spare"]);
    catch_up(&replica, &primary).await;
    let link = link(&replica).await;
    assert_eq!(replication(&replica).await.role(), Role::Replica);
    assert_eq!(link.primary, primary.address("grpc").to_string());
    assert_eq!((link.lag_records, link.lag_ms), (0, 0));

    replica.signal(Signal::STOP);
    fill(&primary, "key", 50, 1, None).await;
    let stats = replication(&primary).await;
    assert_eq!(
        (stats.role(), &*stats.replicas[0].name),
        (Role::Primary, "spare")
    );
    assert!(stats.replicas[0].lag_records > 0);
    replica.signal(Signal::CONT);
    eventually("the lag is gone", async || {
        (replication(&primary).await.replicas.first()?.lag_records == 0).then_some(())
    })
    .await;
}

#[tokio::test]
async fn replica_needs_an_admin_token() {
    let home = tempfile::tempdir().unwrap();
    let file = |name: &str, text: &str| {
        let path = home.path().join(name);
        fs::write(&path, text).unwrap();
        path.display().to_string()
    };
    let tokens = file("tokens", "reader-0123456789 read\nadmin-0123456789 admin\n");
    let primary = Server::start(&["--token-file", &tokens]);
    replica_of(
        &primary,
        &["--peer-token-file", &file("admin", "admin-0123456789\n")],
    );

    let (address, token) = (
        primary.address("grpc").to_string(),
        file("reader", "reader-0123456789\n"),
    );
    let refused = Server::spawn(&["--replica-of", &address, "--peer-token-file", &token]);
    assert!(refused.wait_for_log("is down").contains("admin"));
}

#[test]
fn malformed_primary_address_stops_the_start() {
    assert!(Server::refusal(&["--replica-of", "no port"]).contains("expected HOST:PORT"));
}
