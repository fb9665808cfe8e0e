//! What each call does, alone and among others.

use std::collections::HashSet;
use std::time::{Duration, UNIX_EPOCH};

use tokio::task::JoinSet;
use wane::{Condition, ErrorKind, ExpireIf, ExpirySampling, Outcome, ValueType, Version};

use crate::fixture::{HOUR, Server, eventually};

#[tokio::test]
async fn a_string_keeps_its_bytes_version_and_deadline() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let deadline = UNIX_EPOCH + Duration::from_millis(32_503_680_000_123);
    let written = client
        .set(b"\xff\0", b"\x80\n")
        .expires_at(deadline)
        .await
        .unwrap();
    let entry = client.get(b"\xff\0").await.unwrap().unwrap();
    assert_eq!(entry.value, b"\x80\n"[..]);
    assert_eq!(
        (entry.version, entry.expires_at),
        (written.version, Some(deadline))
    );
    assert!(client.delete(b"\xff\0").await.unwrap());
    assert_eq!(client.get(b"\xff\0").await.unwrap(), None);
}

#[tokio::test]
async fn conditions_decide_whether_a_write_applies() {
    let server = Server::start(&[]);
    let client = server.client().await;
    assert!(!client.set("k", "0").if_present().await.unwrap().stored);
    let first = client.set("k", "1").if_absent().await.unwrap().version;
    assert!(!client.set("k", "2").if_absent().await.unwrap().stored);
    let second = client
        .set("k", "3")
        .if_version(first)
        .return_previous()
        .await
        .unwrap();
    assert_eq!(second.previous.unwrap(), "1");
    assert!(!client.delete("k").if_version(first).await.unwrap());
    assert!(
        !client
            .expire("k", HOUR)
            .only_if(ExpireIf::HasDeadline)
            .await
            .unwrap()
    );
    assert!(
        client
            .expire("k", HOUR)
            .if_version(second.version)
            .await
            .unwrap()
    );
    client.set("k", "4").keep_ttl().await.unwrap();
    assert!(client.persist("k").await.unwrap());
    assert_eq!(client.ttl("k").await.unwrap().unwrap().ttl, None);
    client.get("k").renew(HOUR).await.unwrap();
    assert!(client.ttl("k").await.unwrap().unwrap().ttl.unwrap() > HOUR / 2);
    assert!(client.expire_at("k", UNIX_EPOCH).await.unwrap());
    assert_eq!(client.ttl("k").await.unwrap(), None);
}

#[tokio::test]
async fn a_key_leaves_at_its_deadline() {
    let server = Server::start(&[]);
    let client = server.client().await;
    client
        .set("k", "v")
        .ttl(Duration::from_micros(1))
        .await
        .unwrap();
    eventually("it expires", async || {
        client.get("k").await.unwrap().is_none()
    })
    .await;
}

#[tokio::test]
async fn errors_have_a_kind_and_the_servers_reason() {
    let server = Server::start(&[]);
    let client = server.client().await;
    client.set("text", "abc").await.unwrap();
    client.incr("full", i64::MAX).await.unwrap();
    let errors = [
        client.set("k", "v").ttl(Duration::ZERO).await.unwrap_err(),
        client.set("k", "v").ttl(Duration::MAX).await.unwrap_err(),
        client.incr("text", 1).await.unwrap_err(),
        client.incr("full", 1).await.unwrap_err(),
        client.hash("text").length().await.unwrap_err(),
    ];
    assert_eq!(
        errors
            .each_ref()
            .map(|error| (error.kind(), error.reason().unwrap())),
        [
            (ErrorKind::InvalidArgument, "INVALID_TTL"),
            (ErrorKind::InvalidArgument, "TIME_OVERFLOW"),
            (ErrorKind::NotAnInteger, "NOT_AN_INTEGER"),
            (ErrorKind::CounterOverflow, "COUNTER_OVERFLOW"),
            (ErrorKind::WrongType, "WRONG_TYPE"),
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn more_callers_than_the_queue_holds_each_get_their_own_answer() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let calls = JoinSet::from_iter((0..10_000).map(|n| {
        let client = client.clone();
        async move {
            assert_eq!(client.incr(format!("own:{n}"), n).await.unwrap().value, n);
            client.incr("shared", 1).await.unwrap().value
        }
    }));
    assert_eq!(
        HashSet::from_iter(calls.join_all().await),
        HashSet::<_>::from_iter(1..=10_000)
    );
}

#[tokio::test]
async fn an_oversized_operation_fails_alone() {
    let server = Server::start(&["--max-value-size", "1KiB"]);
    let client = server.client().await;
    // Over the value limit, too large to share a batch, and over the limit of a whole message.
    for size in [2 << 10, 1 << 20, 8 << 20] {
        let (before, large, after) = tokio::join!(
            client.incr("n", 1),
            client.set("large", vec![0; size]),
            client.incr("n", 1),
        );
        assert_eq!(large.unwrap_err().kind(), ErrorKind::TooLarge, "{size}");
        assert_eq!(before.unwrap().value.abs_diff(after.unwrap().value), 1);
    }
}

#[tokio::test]
async fn reads_that_overflow_a_reply_all_succeed() {
    let server = Server::start(&["--max-value-size", "1MiB"]);
    let client = server.client().await;
    client.set("large", vec![7; 1 << 20]).await.unwrap();
    let reads = JoinSet::from_iter((0..40).map(|_| client.get("large").into_future()));
    for read in reads.join_all().await {
        assert_eq!(read.unwrap().unwrap().value.len(), 1 << 20);
    }
}

#[tokio::test]
async fn a_scan_follows_pages_to_the_end() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let writes = (0..300).map(|n| client.set(format!("{}:{n}", n % 2), "").into_future());
    JoinSet::from_iter(writes).join_all().await;
    for mut scan in [
        client.scan().prefix("1:").page_size(7),
        client.scan().glob("0:*"),
    ] {
        let mut keys = HashSet::new();
        while let Some(info) = scan.next().await.unwrap() {
            assert_eq!(info.value_type, ValueType::String);
            assert!(keys.insert(info.key));
        }
        assert_eq!(keys.len(), 150);
    }
}

#[tokio::test]
async fn fields_have_values_counters_and_deadlines() {
    let server = Server::start(&[]);
    let user = server.client().await.hash("user");
    assert_eq!(
        user.set([("name", "Ada"), ("city", "London")])
            .await
            .unwrap()
            .added,
        2
    );
    assert_eq!(
        user.incr("visits", 2)
            .initial_ttl(HOUR)
            .await
            .unwrap()
            .value,
        2
    );
    assert_eq!(
        user.expire(["city", "nope"], HOUR).await.unwrap(),
        [true, false]
    );
    assert_eq!(
        user.persist(["name", "visits"]).await.unwrap(),
        [false, true]
    );
    let [city, nope] = user
        .get_many(["city", "nope"])
        .await
        .unwrap()
        .try_into()
        .unwrap();
    assert!(city.unwrap().expires_at.is_some() && nope.is_none());
    assert_eq!(user.delete(["city", "nope"]).await.unwrap(), 1);
    assert_eq!(user.get("name").await.unwrap().unwrap().value, "Ada");

    user.set((0..3000).map(|n| (n.to_string(), "x")))
        .await
        .unwrap();
    assert_eq!(user.length().await.unwrap(), 3002);
    assert_eq!(user.get_all().await.unwrap().len(), 3002);
}

#[tokio::test]
async fn a_transaction_runs_one_list_wholly_or_not_at_all() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let claim = client
        .txn()
        .when(Condition::version("job", Version::MISSING))
        .then(client.set("job", "mine"))
        .otherwise(client.get("job"));
    assert!(claim.clone().await.unwrap().succeeded);
    let second = claim.await.unwrap();
    assert!(!second.succeeded);
    assert!(matches!(&second.outcomes[..], [Outcome::Get(Some(job))] if job.value == "mine"));

    let failing = client
        .txn()
        .then(client.incr("n", 1))
        .then(client.incr("job", 1));
    assert_eq!(failing.await.unwrap_err().kind(), ErrorKind::NotAnInteger);
    assert_eq!(client.get("n").await.unwrap(), None);
}

#[tokio::test]
async fn settings_and_flushes_show_in_the_statistics() {
    let server = Server::start(&[]);
    let client = server.client().await;
    client.set("k", "v").await.unwrap();
    let change = client
        .configure()
        .hz(50)
        .expiry_sampling(ExpirySampling::Random);
    let settings = change.await.unwrap();
    assert_eq!(
        (settings.hz, settings.expiry_sampling),
        (50, ExpirySampling::Random)
    );
    let stats = client.stats().await.unwrap();
    assert_eq!(
        (stats.settings, stats.total.keys, stats.shards.len()),
        (settings, 1, 16)
    );
    client.flush().await.unwrap();
    assert_eq!(client.stats().await.unwrap().total.keys, 0);
}
