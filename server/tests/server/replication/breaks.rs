//! Whatever happens to a replica or its link, it ends with exactly the primary's keys.

use rand::{SeedableRng, rngs::StdRng};
use wane_proto::v1::*;

use super::{relay::Relay, *};
use crate::{
    calls::{self, operations},
    contents::*,
    fixture::{Signal, reason},
    persistence::DataDir,
};

/// A replica that reaches its primary through a relay, and has its first copy.
async fn relayed_replica(primary: &Server, flags: &[&str]) -> (Server, Relay) {
    let relay = Relay::to(primary.address("grpc")).await;
    let replica = Server::spawn(&[&["--replica-of", &relay.address], flags].concat());
    catch_up(&replica, primary).await;
    (replica, relay)
}

async fn wait_for_link(replica: &Server, is_awaited: impl Fn(&LinkStats) -> bool) -> LinkStats {
    let probe = async || Some(link(replica).await).filter(&is_awaited);
    eventually("the link's state has changed", probe).await
}

#[tokio::test]
async fn full_sync_beside_writes_gives_an_exact_copy_in_memory_and_on_disk() {
    let mut random = StdRng::seed_from_u64(1);
    let (mut primary, data) = (Server::start(&[]), DataDir::new());
    fill(&primary, "still", 10_000, 200, Some(HOUR)).await;
    churn(&primary, &mut random, 10).await;
    let address = primary.address("grpc").to_string();
    let mut replica = Server::spawn(&data.flags(&["--replica-of", &address]));
    while !replica.log().contains("ready to serve") {
        churn(&primary, &mut random, 2).await;
    }
    assert_converges(&replica, &primary).await;

    let expected = contents(&primary).await;
    primary.kill();
    replica.restart();
    assert_same(&contents(&replica).await, &expected);
}

#[tokio::test]
async fn short_break_resumes_without_a_full_sync() {
    let mut random = StdRng::seed_from_u64(2);
    let primary = Server::start(&[]);
    let (replica, relay) = relayed_replica(&primary, &[]).await;
    for breaks in 1..=3 {
        churn(&primary, &mut random, 5).await;
        relay.cut();
        let down = wait_for_link(&replica, |link| link.state() == LinkState::Down).await;
        assert_ne!(down.error, "");
        churn(&primary, &mut random, 5).await;
        relay.connect(primary.address("grpc"));
        assert_converges(&replica, &primary).await;
        assert_eq!(syncs(&primary).await, (1, breaks));
    }
}

#[tokio::test]
async fn paused_replica_costs_bounded_memory_and_takes_a_full_sync() {
    let primary = Server::start(&["--feed-buffer", "1MiB"]);
    let replica = replica_of(&primary, &[]);
    fill(&primary, "key", 100, 10_000, None).await;
    set(&primary, "deleted", None).await.unwrap();
    catch_up(&replica, &primary).await;
    let resident = async || stats(&primary).await.memory.unwrap().resident_bytes;
    let before = resident().await;

    replica.signal(Signal::STOP);
    for _ in 0..100 {
        fill(&primary, "key", 100, 10_000, None).await;
    }
    let delete = calls::delete("deleted");
    primary.cache().delete(delete).await.unwrap();
    assert!(resident().await < before + (40 << 20));
    replica.signal(Signal::CONT);
    assert_converges(&replica, &primary).await;
    assert!(syncs(&primary).await.0 >= 2);
}

#[tokio::test]
async fn silent_end_of_a_link_is_noticed_from_either_side() {
    let primary = Server::start(&["--link-timeout", "1s"]);
    let replica = replica_of(&primary, &["--link-timeout", "1s"]);
    primary.signal(Signal::STOP);
    wait_for_link(&replica, |link| {
        link.error.contains("silent") && link.lag_ms > 0
    })
    .await;
    primary.signal(Signal::CONT);
    catch_up(&replica, &primary).await;

    replica.signal(Signal::STOP);
    let is_alone = async || {
        replication(&primary)
            .await
            .replicas
            .is_empty()
            .then_some(())
    };
    eventually("the primary has dropped the replica", is_alone).await;
    set(&primary, "key", None).await.unwrap();
    replica.signal(Signal::CONT);
    assert_converges(&replica, &primary).await;
}

#[tokio::test]
async fn restarts_of_either_side_resume_from_their_data_directories() {
    let mut random = StdRng::seed_from_u64(3);
    let (primary_data, replica_data) = (DataDir::new(), DataDir::new());
    let mut primary = primary_data.start(&[]);
    let mut replica = replica_of(&primary, &replica_data.flags(&[]));
    for _ in 0..2 {
        churn(&primary, &mut random, 5).await;
        replica.admin().snapshot(SnapshotRequest {}).await.unwrap();
        churn(&primary, &mut random, 5).await;
        replica.kill();
        churn(&primary, &mut random, 5).await;
        replica.restart();
        assert_converges(&replica, &primary).await;

        primary.restart();
        churn(&primary, &mut random, 5).await;
        assert_converges(&replica, &primary).await;
        assert_eq!(syncs(&primary).await, (0, 1));
    }
}

#[tokio::test]
async fn primary_with_a_new_history_is_followed_with_a_warning() {
    let mut primary = Server::start(&[]);
    let replica = replica_of(&primary, &[]);
    let mut watcher = Watcher::open(&replica, Default::default()).await.unwrap();
    set(&primary, "old", None).await.unwrap();
    watcher.take(1).await.unwrap();
    primary.restart();
    set(&primary, "new", None).await.unwrap();
    assert_converges(&replica, &primary).await;
    assert!(replica.wait_for_log("has a new history").contains("WARN"));
    assert_eq!(reason(watcher.take(1).await), "POSITION_LOST");
}

#[tokio::test]
async fn readers_see_the_old_copy_or_the_new_and_never_a_part() {
    let (old, new) = (Server::start(&[]), Server::start(&[]));
    fill(&old, "key", 5000, 1, None).await;
    fill(&new, "key", 5000, 2, None).await;
    let (replica, relay) = relayed_replica(&old, &[]).await;
    relay.connect(new.address("grpc"));

    let get = |n| operation::Kind::Get(calls::get(format!("key{n}")));
    let then_operations = operations((0..5000).step_by(100).map(get));
    let read = TxnRequest {
        then_operations,
        ..Default::default()
    };
    let length = |outcome: &Outcome| match &outcome.kind {
        Some(outcome::Kind::Get(got)) => got.value.len(),
        other => panic!("{other:?}"),
    };
    eventually("the new copy is served", async || {
        let response = replica.cache().txn(read.clone()).await.unwrap();
        let lengths: Vec<_> = response.get_ref().outcomes.iter().map(length).collect();
        assert!(lengths == [1; 50] || lengths == [2; 50], "{lengths:?}");
        (lengths[0] == 2).then_some(())
    })
    .await;
}

#[tokio::test]
async fn replica_drops_its_old_copy_where_two_do_not_fit() {
    let (old, new) = (Server::start(&[]), Server::start(&[]));
    tokio::join!(
        fill(&old, "old", 5000, 4000, None),
        fill(&new, "new", 5000, 4000, None)
    );
    let (replica, relay) = relayed_replica(&old, &["--max-memory", "32MiB"]).await;
    relay.connect(new.address("grpc"));
    assert_converges(&replica, &new).await;
    replica.wait_for_log("two copies do not fit");
}

#[tokio::test]
async fn replica_that_is_too_small_says_so_and_serves_nothing() {
    let primary = Server::start(&[]);
    let replica = replica_of(&primary, &["--max-memory", "16MiB"]);
    fill(&primary, "key", 8000, 4000, None).await;
    wait_for_link(&replica, |link| {
        link.error.contains("raise its --max-memory")
    })
    .await;
    let read = replica.cache().ttl(TtlRequest { key: "key1".into() }).await;
    assert_eq!(reason(read), "LOADING");

    primary
        .admin()
        .flush(FlushRequest::default())
        .await
        .unwrap();
    set(&primary, "key", None).await.unwrap();
    assert_converges(&replica, &primary).await;
}

#[tokio::test]
async fn replica_that_is_smaller_than_one_value_says_so() {
    let primary = Server::start(&["--max-value-size", "32MiB"]);
    let replica = replica_of(&primary, &["--max-memory", "16MiB"]);
    fill(&primary, "large", 1, 24 << 20, None).await;
    wait_for_link(&replica, |link| link.error.contains("too small")).await;
}

#[tokio::test]
async fn replica_as_large_as_its_primary_follows_its_evictions() {
    let flags = ["--max-memory", "16MiB"];
    let primary = Server::start(&flags);
    fill(&primary, "early", 6000, 3000, None).await;
    let replica = replica_of(&primary, &flags);
    for round in 0..20 {
        fill(&primary, &format!("late {round} "), 100, 5000, None).await;
        catch_up(&replica, &primary).await;
    }
    assert_converges(&replica, &primary).await;
    assert!(!replica.log().contains("too small"), "{}", replica.log());
}

#[tokio::test]
async fn value_larger_than_the_replicas_own_limit_is_replicated() {
    let primary = Server::start(&[]);
    let replica = replica_of(&primary, &["--max-value-size", "1KiB"]);
    fill(&primary, "large", 1, 10 << 20, None).await;
    catch_up(&replica, &primary).await;
    assert!(exists(&replica, "large0").await);
}
