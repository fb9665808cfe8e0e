//! One caller computes a missing value, and the lease passes on when that caller can't.

use std::error::Error;
use std::future::pending;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::timeout;
use wane::{Client, Fetched, Lookup, Origin};

use crate::fixture::{HOUR, PATIENCE, Server, eventually};

async fn fetch(client: Client, value: &'static str) -> Fetched {
    let call = client.get_or_compute("k", HOUR, async || Ok::<_, wane::Error>(value));
    timeout(PATIENCE, call.lease_for(HOUR))
        .await
        .expect("the lease is free")
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_callers_of_a_missing_key_compute_once() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let callers = JoinSet::from_iter((0..1000).map(|_| {
        let client = client.clone();
        async move {
            let compute = async || {
                let all_missed = async || client.stats().await.unwrap().total.misses >= 1000;
                while !all_missed().await {
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
                Ok::<_, wane::Error>("v")
            };
            client
                .get_or_compute("k", HOUR, compute)
                .lease_for(HOUR)
                .await
                .unwrap()
        }
    }));
    let fetched = timeout(PATIENCE, callers.join_all()).await.unwrap();
    assert!(fetched.iter().all(|fetched| fetched.value == "v"));
    assert_eq!(
        fetched
            .iter()
            .filter(|f| f.origin == Origin::Computed)
            .count(),
        1
    );
}

#[tokio::test]
async fn a_failed_computation_passes_the_lease_on() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let failing = async || Err::<String, Box<dyn Error + Send + Sync>>("no database".into());
    let error = client
        .get_or_compute("k", HOUR, failing)
        .lease_for(HOUR)
        .await
        .unwrap_err();
    assert_eq!(error.to_string(), "no database");
    assert_eq!(fetch(client, "v").await.origin, Origin::Computed);
}

#[tokio::test]
async fn a_cancelled_computation_passes_the_lease_on() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let (started, has_started) = oneshot::channel();
    let endless = async || {
        started.send(()).unwrap();
        pending::<wane::Result<String>>().await
    };
    tokio::select! {
        _ = client.get_or_compute("k", HOUR, endless).lease_for(HOUR) => unreachable!(),
        _ = has_started => {}
    }
    assert_eq!(fetch(client, "v").await.origin, Origin::Computed);
}

#[tokio::test]
async fn a_write_during_the_computation_is_not_overwritten() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let overtaken = async || client.set("k", "new").await.map(|_| "old");
    assert_eq!(
        client
            .get_or_compute("k", HOUR, overtaken)
            .await
            .unwrap()
            .value,
        "old"
    );
    assert_eq!(fetch(client, "unused").await.value, "new");
}

#[tokio::test]
async fn the_stale_value_serves_while_another_caller_holds_the_lease() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let first = client.get_or_compute("k", Duration::from_millis(1), async || {
        Ok::<_, wane::Error>("old")
    });
    first.stale_for(HOUR).await.unwrap();
    eventually("it expires", async || {
        client.get("k").await.unwrap().is_none()
    })
    .await;
    let Lookup::Granted(lease) = client.get_or_lease("k").lease_for(HOUR).await.unwrap() else {
        panic!("the first caller gets the lease");
    };
    let stale = fetch(client.clone(), "unused").await;
    assert_eq!((stale.origin, stale.value), (Origin::Stale, "old".into()));
    assert!(client.fill_lease("k", lease, "new").await.unwrap().stored);
    assert_eq!(fetch(client, "unused").await.value, "new");
}
