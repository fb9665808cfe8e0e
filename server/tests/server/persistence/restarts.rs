//! What a server finds when it starts again.

use std::{fs, time::Duration};

use bytes::Bytes;
use rand::{SeedableRng, rngs::StdRng};
use rustix::fs::{CWD, Mode, mkfifoat};
use tokio::time::sleep;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use wane_proto::v1::*;

use super::DataDir;
use crate::{
    contents::*,
    fixture::{Server, eventually, reason},
};

async fn snapshot(server: &Server) {
    let taken = server.admin().snapshot(SnapshotRequest {}).await.unwrap();
    assert!(taken.get_ref().size_bytes > 0);
}

#[tokio::test]
async fn keys_versions_and_deadlines_survive_kill_9_in_every_mode() {
    let mut random = StdRng::seed_from_u64(1);
    for fsync in ["always", "everysec", "never"] {
        let data = DataDir::new();
        let mut server = data.start(&["--fsync", fsync]);
        for with_snapshot in [false, true, false] {
            churn(&server, &mut random, 10).await;
            if with_snapshot {
                tokio::join!(snapshot(&server), churn(&server, &mut random, 20));
            }
            let before = contents(&server).await;
            assert!(before.len() > 20);
            server.restart();
            assert_same(&contents(&server).await, &before);
        }
    }
}

#[tokio::test]
async fn flush_survives_a_restart() {
    let data = DataDir::new();
    let mut server = data.start(&[]);
    let version = set(&server, "before", None).await.unwrap();
    snapshot(&server).await;
    server.admin().flush(FlushRequest::default()).await.unwrap();
    server.restart();
    assert!(!exists(&server, "before").await);
    assert!(set(&server, "before", None).await.unwrap() > version);
}

#[tokio::test]
async fn key_whose_deadline_was_extended_survives_the_replay() {
    let data = DataDir::new();
    let mut server = data.start(&[]);
    let extend = ExpireRequest {
        key: "key".into(),
        lifetime: Some(expire_request::Lifetime::TtlMs(HOUR)),
        ..Default::default()
    };
    eventually("the key is extended in time", async || {
        set(&server, "key", Some(300)).await.unwrap();
        let extended = server.cache().expire(extend.clone()).await.unwrap();
        extended.get_ref().applied.then_some(())
    })
    .await;
    sleep(Duration::from_millis(301)).await;
    server.restart();
    assert!(exists(&server, "key").await);
}

#[tokio::test]
async fn watch_resumes_after_a_restart_and_hears_of_keys_that_fell_due_meanwhile() {
    let data = DataDir::new();
    let mut server = data.start(&[]);
    let mut watcher = Watcher::open(&server, Bytes::new()).await.unwrap();
    set(&server, "seen", None).await.unwrap();
    watcher.take(1).await.unwrap();
    set(&server, "due", Some(500)).await.unwrap();
    server.kill();
    sleep(Duration::from_millis(501)).await;
    server.restart();
    server.restart();

    let mut watcher = Watcher::open(&server, watcher.token).await.unwrap();
    let expected = [EventKind::Set, EventKind::Expired].map(|kind| (kind, "due".into()));
    assert_eq!(watcher.take(2).await.unwrap(), expected);
}

#[tokio::test]
async fn snapshot_expires_dead_keys_and_announces_them() {
    let data = DataDir::new();
    let server = data.start(&[]);
    set_active_expiry(&server, false).await;
    let mut watcher = Watcher::open(&server, Bytes::new()).await.unwrap();
    set(&server, "a dead key", Some(1)).await.unwrap();
    sleep(Duration::from_millis(5)).await;
    snapshot(&server).await;

    assert_eq!(
        watcher.take(2).await.unwrap()[1],
        (EventKind::Expired, "a dead key".into())
    );
    let bytes = fs::read(data.newest(".snapshot")).unwrap();
    assert!(!bytes.windows(10).any(|window| window == b"a dead key"));
}

#[tokio::test]
async fn log_is_compacted_by_itself() {
    let data = DataDir::new();
    let mut server = data.start(&["--compact-after", "256KiB"]);
    for _ in 0..20 {
        fill(&server, "key", 100, 1000, None).await;
    }
    eventually("the log is small again", async || {
        let stats = stats(&server).await.persistence.unwrap();
        (stats.snapshots > 0 && stats.log_bytes <= 256 << 10).then_some(())
    })
    .await;
    assert!(server.stop().success());
    assert!(data.bytes().values().map(Vec::len).sum::<usize>() < 512 << 10);
    assert_eq!(contents(&data.start(&[])).await.len(), 100);
}

#[tokio::test]
async fn log_slows_writers_rather_than_lose_what_the_feed_cannot_hold() {
    let data = DataDir::new();
    let mut server = data.start(&["--feed-buffer", "64KiB"]);
    tokio::join!(
        fill(&server, "a", 1000, 2000, None),
        fill(&server, "b", 20, 100_000, None)
    );
    server.restart();
    assert_eq!(stored_keys(&server).await, 1020);
}

#[tokio::test]
async fn data_larger_than_the_limit_is_evicted_for_good_or_stops_the_start() {
    let data = DataDir::new();
    let mut server = data.start(&[]);
    fill(&server, "key", 8000, 4000, None).await;
    server.kill();

    let files = data.bytes();
    let refusal = Server::refusal(&data.flags(&["--max-memory", "16MiB", "--eviction", "none"]));
    assert!(refusal.contains("Raise --max-memory"), "{refusal}");
    assert!(data.bytes() == files);

    let mut server = data.start(&["--max-memory", "16MiB"]);
    let kept = contents(&server).await;
    assert!((1000..4200).contains(&kept.len()), "{} keys", kept.len());
    assert!(server.stop().success());
    // It may have gone on evicting for a moment after it was ready.
    let later = contents(&data.start(&[])).await;
    assert!(later.len() > 1000 && later.keys().all(|key| kept.contains_key(key)));
}

#[tokio::test]
async fn full_server_loads_its_own_data_again() {
    let data = DataDir::new();
    let mut server = data.start(&["--max-memory", "16MiB"]);
    fill(&server, "key", 6000, 3000, None).await;
    assert!(stored_keys(&server).await < 6000);
    server.restart();
    assert!(stored_keys(&server).await > 3000);
    assert!(!server.log().contains("evicted"), "{}", server.log());
}

#[tokio::test]
async fn server_is_unready_while_it_loads() {
    let data = DataDir::new();
    // Opening a pipe waits for a writer, so this load lasts as long as the test.
    mkfifoat(CWD, data.0.path().join("0000000001.log"), Mode::RWXU).unwrap();
    let server = Server::spawn(&data.flags(&[]));
    let mut health = HealthClient::new(server.channel());
    let health = health.check(HealthCheckRequest::default()).await.unwrap();
    assert_eq!(health.get_ref().status(), ServingStatus::NotServing);
    assert_eq!(reason(set(&server, "key", None).await), "LOADING");
    assert_eq!(
        reason(server.admin().promote(PromoteRequest {}).await),
        "LOADING"
    );
    assert!(stats(&server).await.persistence.unwrap().loading);
}

#[tokio::test]
async fn two_servers_cannot_share_a_directory() {
    let data = DataDir::new();
    let first = data.start(&[]);
    assert!(Server::refusal(&data.flags(&[])).contains("in use by another wane-server"));
    set(&first, "key", None).await.unwrap();
}

#[tokio::test]
async fn snapshot_needs_a_data_directory() {
    let server = Server::start(&[]);
    assert_eq!(
        reason(server.admin().snapshot(SnapshotRequest {}).await),
        "NOT_ENABLED"
    );
    assert_eq!(stats(&server).await.persistence, None);
}

#[tokio::test]
async fn directory_of_format_1_still_opens() {
    let data = DataDir::new();
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/format-1");
    for file in fs::read_dir(sample).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), data.0.path().join(file.file_name())).unwrap();
    }
    // The sample's server was promoted while it followed this address.
    let server = data.start(&["--replica-of", "127.0.0.1:0"]);
    assert_eq!(
        stats(&server).await.replication.unwrap().role(),
        Role::Primary
    );
    let mut found = String::new();
    for (key, stored) in contents(&server).await {
        let Stored {
            version,
            deadline,
            value,
            fields,
        } = stored;
        found += &format!("{key:?} {version} {deadline:?} {value:?} {fields:?}\n");
    }
    assert_eq!(found, include_str!("../../samples/format-1.keys"));
}
