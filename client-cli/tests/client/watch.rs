//! A watcher misses nothing and sees nothing twice, or says that it can't go on.

use std::collections::HashSet;
use std::time::Duration;

use tokio::time::timeout;
use wane::{ErrorKind, Event, EventKind, Watcher};

use crate::fixture::{PATIENCE, Server, connect};
use crate::proxy::Proxy;

async fn next(watcher: &mut Watcher) -> wane::Result<Event> {
    timeout(PATIENCE, watcher.next())
        .await
        .expect("an event comes")
}

#[tokio::test]
async fn a_watcher_that_is_cut_off_again_and_again_sees_each_expiry_once() {
    let server = Server::start(&[]);
    let (direct, proxy) = (server.client().await, Proxy::to(&server.address).await);
    let watch = connect(&proxy.address).await.watch().prefix("t:");
    let mut watcher = watch
        .kinds([EventKind::Expired])
        .with_values()
        .await
        .unwrap();
    let mut seen = HashSet::new();
    for round in 0..10 {
        proxy.lose_replies();
        for n in round * 50..(round + 1) * 50 {
            let ttl = Duration::from_millis(1 + n % 50);
            direct
                .set(format!("t:{n}"), n.to_string())
                .ttl(ttl)
                .await
                .unwrap();
        }
        proxy.cut();
        for _ in 0..50 {
            let event = next(&mut watcher).await.unwrap();
            assert_eq!(event.key[2..], event.value.unwrap());
            assert!(seen.insert(event.key));
        }
    }
    direct.flush().await.unwrap();
    assert_eq!(next(&mut watcher).await.unwrap().kind, EventKind::Flushed);
}

#[tokio::test]
async fn a_new_watcher_goes_on_from_a_stored_position() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let mut first = client.watch().await.unwrap();
    client.set("seen", "").await.unwrap();
    assert_eq!(next(&mut first).await.unwrap().key, "seen");
    let stored = first.position().as_bytes().to_vec();
    drop(first);

    client.hash("missed").set([("field", "")]).await.unwrap();
    let position = wane::Position::from_bytes(stored);
    let mut second = client.watch().resume_from(position).await.unwrap();
    let event = next(&mut second).await.unwrap();
    assert_eq!(
        (event.kind, event.field.unwrap()),
        (EventKind::FieldSet, "field".into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_that_lost_the_history_is_an_error_not_a_gap() {
    let mut server = Server::start(&[]);
    let mut watcher = server.client().await.watch().await.unwrap();
    server.stop();
    server.start_again();
    for _ in 0..2 {
        assert_eq!(
            next(&mut watcher).await.unwrap_err().kind(),
            ErrorKind::PositionLost
        );
    }
}

#[tokio::test]
async fn watchers_that_never_read_do_not_stall_the_clients_calls() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let mut idle = Vec::new();
    for _ in 0..5 {
        idle.push(client.watch().with_values().await.unwrap());
    }
    for _ in 0..64 {
        assert!(client.set("k", vec![0; 128 << 10]).await.unwrap().stored);
    }
}
