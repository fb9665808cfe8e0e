//! Stampede protection.

use tokio::task::JoinSet;
use wane_proto::v1::*;

use crate::{
    calls::*,
    contents::stats,
    fixture::{Cache, Server, eventually, reason},
};

const LONG_MS: i64 = 600_000;

async fn ask(cache: &mut Cache, lease_ms: i64, wait_ms: i64) -> GetOrLeaseResponse {
    let request = GetOrLeaseRequest {
        key: bytes("k"),
        lease_ms: Some(lease_ms),
        wait_ms: Some(wait_ms),
    };
    cache.get_or_lease(request).await.unwrap().into_inner()
}

fn fill(lease: u64, value: &str) -> FillLeaseRequest {
    FillLeaseRequest {
        key: bytes("k"),
        lease,
        value: bytes(value),
        ..Default::default()
    }
}

#[tokio::test]
async fn a_thousand_callers_of_a_missing_key_compute_it_once() {
    let server = Server::start(&[]);
    let connections = [(); 4].map(|()| server.cache());
    let mut callers = JoinSet::new();
    for mut cache in connections.iter().cycle().take(1000).cloned() {
        callers.spawn(async move { ask(&mut cache, LONG_MS, LONG_MS).await });
    }
    let holder = callers.join_next().await.unwrap().unwrap();
    assert_eq!(holder.state(), LeaseState::Granted);
    eventually("all callers wait", async || {
        let stats = stats(&server).await;
        (stats.server?.operations == 1000).then_some(())
    })
    .await;
    assert!(
        server
            .cache()
            .fill_lease(fill(holder.lease, "v"))
            .await
            .unwrap()
            .get_ref()
            .stored
    );
    let others = callers.join_all().await;
    assert_eq!(others.len(), 999);
    assert!(
        others
            .iter()
            .all(|got| got.state() == LeaseState::Hit && got.value == "v")
    );
}

#[tokio::test]
async fn a_lease_passes_on_when_it_times_out_or_is_released() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    let dead = ask(&mut cache, 50, 0).await;
    let next = ask(&mut cache, LONG_MS, LONG_MS).await;
    assert_eq!(
        (dead.state(), next.state()),
        (LeaseState::Granted, LeaseState::Granted)
    );
    assert!(
        !cache
            .fill_lease(fill(dead.lease, "late"))
            .await
            .unwrap()
            .get_ref()
            .stored
    );
    for wait_ms in [0, 20] {
        assert_eq!(
            ask(&mut cache, LONG_MS, wait_ms).await.state(),
            LeaseState::Pending
        );
    }
    let mut other = server.cache();
    let release = cache.release_lease(ReleaseLeaseRequest {
        key: bytes("k"),
        lease: next.lease,
    });
    let (third, released) = tokio::join!(ask(&mut other, LONG_MS, LONG_MS), release);
    assert!(released.unwrap().get_ref().released);
    assert_eq!(third.state(), LeaseState::Granted);
}

#[tokio::test]
async fn a_delete_voids_the_lease() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    let lease = ask(&mut cache, LONG_MS, 0).await.lease;
    cache.delete(delete("k")).await.unwrap();
    assert!(
        !cache
            .fill_lease(fill(lease, "old"))
            .await
            .unwrap()
            .get_ref()
            .stored
    );
    assert_eq!(value(&mut cache, "k").await, None);
}

#[tokio::test]
async fn others_get_the_stale_value_while_one_recomputes() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    let request = FillLeaseRequest {
        lifetime: Some(fill_lease_request::Lifetime::TtlMs(20)),
        stale_ms: LONG_MS as u32,
        ..fill(ask(&mut cache, LONG_MS, 0).await.lease, "old")
    };
    cache.fill_lease(request).await.unwrap();
    eventually("the key expires", async || {
        value(&mut cache, "k").await.is_none().then_some(())
    })
    .await;
    assert_eq!(
        ask(&mut cache, LONG_MS, 0).await.state(),
        LeaseState::Granted
    );
    let stale = ask(&mut cache, LONG_MS, LONG_MS).await;
    assert_eq!(
        (stale.state(), stale.value),
        (LeaseState::Stale, bytes("old"))
    );
}

#[tokio::test]
async fn durations_out_of_range_are_refused_or_capped() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    for (lease_ms, wait_ms) in [(Some(0), None), (None, Some(-1))] {
        let request = GetOrLeaseRequest {
            key: bytes("k"),
            lease_ms,
            wait_ms,
        };
        assert_eq!(
            reason(cache.get_or_lease(request).await),
            "INVALID_ARGUMENT"
        );
    }
    assert_eq!(
        ask(&mut cache, i64::MAX, i64::MAX).await.state(),
        LeaseState::Granted
    );
}
