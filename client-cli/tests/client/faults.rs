//! What is repeated, and what is not, when a connection or a server goes away.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::task::{JoinSet, block_in_place};
use wane::{Client, ErrorKind};

use crate::fixture::{Server, connect, eventually};
use crate::proxy::Proxy;

#[tokio::test]
async fn after_a_lost_reply_a_read_is_repeated_and_a_write_is_not() {
    let server = Server::start(&[]);
    let (direct, proxy) = (server.client().await, Proxy::to(&server.address).await);
    let client = connect(&proxy.address).await;
    direct.set("k", "v").await.unwrap();

    proxy.lose_replies();
    let cut_once_applied = async {
        eventually("the server has run all three", async || {
            let total = direct.stats().await.unwrap().total;
            total.keys == 3 && total.hits > 0
        })
        .await;
        proxy.cut();
    };
    let txn = client.txn().then(client.incr("in txn", 1));
    let (read, write, txn, ()) =
        tokio::join!(client.get("k"), client.incr("n", 1), txn, cut_once_applied);

    assert_eq!(read.unwrap().unwrap().value, "v");
    assert_eq!(write.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert_eq!(txn.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert_eq!(client.incr("n", 0).await.unwrap().value, 1);
    assert_eq!(client.incr("in txn", 0).await.unwrap().value, 1);
}

#[tokio::test]
async fn a_silent_server_times_a_read_out_and_leaves_a_write_unknown() {
    let server = Server::start(&[]);
    let proxy = Proxy::to(&server.address).await;
    let client = connect(&proxy.address)
        .await
        .with_timeout(Duration::from_millis(100));
    proxy.lose_replies();
    assert_eq!(
        client.get("k").await.unwrap_err().kind(),
        ErrorKind::Timeout
    );
    assert_eq!(
        client.set("k", "v").await.unwrap_err().kind(),
        ErrorKind::OutcomeUnknown
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_ride_out_restarts_without_an_error() {
    let mut server = Server::start(&[]);
    let client = server.client().await;
    let (done, writes) = (
        Arc::new(AtomicBool::new(false)),
        Arc::new(AtomicU64::new(0)),
    );
    let writers = JoinSet::from_iter((0..32).map(|n| {
        let (client, done, writes) = (client.clone(), done.clone(), writes.clone());
        async move {
            let mut last = 0;
            while !done.load(SeqCst) {
                let call = client.incr(format!("n:{n}"), 1);
                let value = match n % 8 {
                    0 => match &client.txn().then(call).await.unwrap().outcomes[..] {
                        [wane::Outcome::Increment(counter)] => counter.value,
                        other => panic!("{other:?}"),
                    },
                    _ => call.await.unwrap().value,
                };
                // A restart without data begins again at 1; a repeated write would skip a number.
                assert!(value == last + 1 || value == 1, "{last}, then {value}");
                last = value;
                writes.fetch_add(1, SeqCst);
            }
        }
    }));
    for restarts_left in (0..4).rev() {
        let goal = writes.load(SeqCst) + 500;
        eventually("writes flow", async || writes.load(SeqCst) > goal).await;
        if restarts_left > 0 {
            block_in_place(|| {
                server.stop();
                server.start_again();
            });
        }
    }
    done.store(true, SeqCst);
    writers.join_all().await;
}

#[tokio::test]
async fn with_no_server_a_write_is_known_not_to_have_applied() {
    let mut server = Server::start(&[]);
    server.stop();
    let error = Client::connect(&server.address).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains(&server.address), "{error}");

    let client = Client::builder(&server.address).connect_lazily().unwrap();
    let hasty = client.with_timeout(Duration::from_millis(200));
    let kind = hasty.set("k", "v").await.unwrap_err().kind();
    assert!(
        matches!(kind, ErrorKind::Unavailable | ErrorKind::Timeout),
        "{kind:?}"
    );
    server.start_again();
    assert!(client.set("k", "v").if_absent().await.unwrap().stored);
}
