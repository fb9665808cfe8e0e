//! `Watch`.

use std::collections::BTreeSet;

use bytes::Bytes;
use tokio::time::timeout;
use tonic::{Status, Streaming};
use wane_proto::v1::{operation::Kind, *};

use crate::{
    calls::*,
    contents::stats,
    fixture::{Cache, PATIENCE, Server, eventually, reason},
};

struct Watcher {
    stream: Streaming<WatchResponse>,
    /// With the latest token.
    request: WatchRequest,
}

impl Watcher {
    async fn open(mut cache: Cache, request: WatchRequest) -> Result<Self, Status> {
        let stream = cache.watch(request.clone()).await?.into_inner();
        let mut watcher = Self { stream, request };
        assert_eq!(watcher.next().await?, []);
        Ok(watcher)
    }

    async fn of(server: &Server, request: WatchRequest) -> Self {
        Self::open(server.cache(), request).await.unwrap()
    }

    async fn next(&mut self) -> Result<Vec<Event>, Status> {
        let response = timeout(PATIENCE, self.stream.message())
            .await
            .unwrap()?
            .unwrap();
        self.request.resume_token = response.resume_token;
        Ok(response.events)
    }

    async fn take(&mut self, count: usize) -> Vec<Event> {
        let mut events = Vec::new();
        while events.len() < count {
            events.extend(self.next().await.unwrap());
        }
        assert_eq!(events.len(), count);
        events
    }

    /// Reads `count` events, over a new connection after each response that holds any.
    async fn take_with_breaks(mut self, server: &Server, count: usize) -> (BTreeSet<Bytes>, usize) {
        let (mut keys, mut breaks) = (BTreeSet::new(), 0);
        while keys.len() < count {
            let events = self.next().await.unwrap();
            if !events.is_empty() {
                assert!(
                    events.into_iter().all(|event| keys.insert(event.key)),
                    "an event came twice"
                );
                (self, breaks) = (Self::of(server, self.request).await, breaks + 1);
            }
        }
        (keys, breaks)
    }
}

fn under(prefix: &str) -> WatchRequest {
    WatchRequest {
        prefix: bytes(prefix),
        ..Default::default()
    }
}

fn with_values(prefix: &str) -> WatchRequest {
    WatchRequest {
        with_values: true,
        ..under(prefix)
    }
}

fn expiries() -> WatchRequest {
    WatchRequest {
        kinds: vec![EventKind::Expired.into()],
        ..under("")
    }
}

/// Writes about a megabyte of changes.
async fn churn(cache: &mut Cache) {
    batch(
        cache,
        (0..1000).map(|n| Kind::Set(set(format!("other:{n:01000}"), "v"))),
    )
    .await;
}

#[tokio::test]
async fn a_keys_changes_arrive_in_order_with_their_values() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    let mut watcher = Watcher::of(
        &server,
        WatchRequest {
            max_value_bytes: 5,
            ..with_values("k")
        },
    )
    .await;
    let renew = GetRequest {
        renew_ttl_ms: Some(1),
        ..get("k")
    };
    let changes = [set("k", "too long"), set("other", "v"), set("k", "last")].map(Kind::Set);
    batch(&mut cache, changes.into_iter().chain([Kind::Get(renew)])).await;
    let mut events = watcher.take(4).await;
    assert!(events[3].happened_at_ms > events[3].expires_at_ms());
    batch(
        &mut cache,
        [
            Kind::HashSet(hash_set("k", &[("f", "v")])),
            Kind::Delete(delete("k")),
        ],
    )
    .await;
    events.extend(watcher.take(2).await);
    server.admin().flush(FlushRequest {}).await.unwrap();
    events.extend(watcher.take(1).await);
    assert_eq!(events[4].field, Some(bytes("f")));
    let seen: Vec<_> = events
        .into_iter()
        .map(|event| (event.kind(), event.value, event.value_omitted))
        .collect();
    let expected = [
        (EventKind::Set, None, true),
        (EventKind::Set, Some(bytes("last")), false),
        (EventKind::DeadlineChanged, None, false),
        (EventKind::Expired, Some(bytes("last")), false),
        (EventKind::FieldSet, Some(bytes("v")), false),
        (EventKind::Deleted, None, false),
        (EventKind::Flushed, None, false),
    ];
    assert_eq!(seen, expected);
}

#[tokio::test]
async fn a_watcher_that_is_cut_off_again_and_again_sees_every_expiry_once() {
    let server = Server::start(&[]);
    let watcher = Watcher::of(&server, expiries()).await;
    let keys = (0..10_000).map(|n| Kind::Set(set_for(format!("{n:0200}"), "v", 1 + n / 10)));
    batch(&mut server.cache(), keys).await;
    let (keys, breaks) = watcher.take_with_breaks(&server, 10_000).await;
    assert_eq!(
        keys,
        (0..10_000).map(|n| bytes(format!("{n:0200}"))).collect()
    );
    assert!(breaks > 10, "{breaks} breaks");
}

#[tokio::test]
async fn a_watcher_resumes_inside_huge_transactions() {
    let server = Server::start(&[]);
    let watcher = Watcher::of(&server, with_values("")).await;
    for round in 0..3 {
        let writes = (0..200).map(|n| Kind::Set(set([round, n], [0; 4000])));
        let request = TxnRequest {
            then_operations: operations(writes),
            ..Default::default()
        };
        server.cache().txn(request).await.unwrap();
        server.cache().set(set([round], "v")).await.unwrap();
    }
    let (_, breaks) = watcher.take_with_breaks(&server, 603).await;
    assert!(breaks > 15, "{breaks} responses");
}

#[tokio::test]
async fn a_watcher_that_falls_behind_and_catches_up_keeps_each_keys_order() {
    let server = Server::start(&[]);
    let mut watcher = Watcher::of(&server, with_values("")).await;
    let writers = (0..4).map(|key| {
        let mut cache = server.cache();
        tokio::spawn(async move {
            for _ in 0..50 {
                batch(
                    &mut cache,
                    vec![Kind::Increment(increment([key; 300], 1)); 100],
                )
                .await;
            }
        })
    });
    let mut writers: Vec<_> = writers.collect();
    writers.remove(0).await.unwrap();
    let mut counts = [0; 4];
    for event in watcher.take(20_000).await {
        let count = &mut counts[usize::from(event.key[0])];
        *count += 1;
        assert_eq!(event.value, Some(bytes(count.to_string())));
    }
}

#[tokio::test]
async fn a_watcher_that_falls_out_of_the_buffer_is_told_so() {
    let server = Server::start(&["--feed-buffer", "1MiB"]);
    let mut slow = Watcher::of(&server, under("")).await;
    let first = slow.request.clone();
    for _ in 0..12 {
        churn(&mut server.cache()).await;
    }
    let end = loop {
        if let Err(status) = slow.next().await {
            break status;
        }
    };
    assert_eq!(end.code(), tonic::Code::OutOfRange);
    assert_eq!(
        reason(Watcher::open(server.cache(), first).await),
        "POSITION_LOST"
    );
}

#[tokio::test]
async fn a_quiet_watchers_token_stays_fresh_while_other_keys_churn() {
    let server = Server::start(&["--feed-buffer", "8MiB"]);
    let (mut cache, mut quiet) = (server.cache(), Watcher::of(&server, under("quiet")).await);
    let first = quiet.request.clone();
    for _ in 0..12 {
        churn(&mut cache).await;
        assert_eq!(quiet.next().await.unwrap(), []);
    }
    cache.set(set("quiet", "1")).await.unwrap();
    quiet.take(1).await;
    let Watcher {
        request: latest,
        stream,
    } = quiet;
    drop(stream);
    eventually("the watcher is gone", async || {
        let stats = stats(&server).await;
        (stats.feed?.watchers == 0).then_some(())
    })
    .await;
    cache.delete(delete("quiet")).await.unwrap();
    assert_eq!(
        Watcher::of(&server, latest).await.take(1).await[0].kind(),
        EventKind::Deleted
    );
    assert_eq!(reason(Watcher::open(cache, first).await), "POSITION_LOST");
}

#[tokio::test]
async fn foreign_tokens_and_unknown_kinds_are_refused() {
    let (one, other) = (Server::start(&[]), Server::start(&[]));
    let foreign = Watcher::of(&one, under("")).await.request;
    for (request, expected) in [
        (foreign, "POSITION_LOST"),
        (
            WatchRequest {
                resume_token: bytes("nonsense"),
                ..under("")
            },
            "INVALID_ARGUMENT",
        ),
        (
            WatchRequest {
                kinds: vec![99],
                ..under("")
            },
            "INVALID_ARGUMENT",
        ),
    ] {
        assert_eq!(
            reason(Watcher::open(other.cache(), request).await),
            expected
        );
    }
}

#[tokio::test]
async fn a_thousand_watchers_each_get_their_own_prefix() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    let open = (0..1000).map(|n| Watcher::open(cache.clone(), under(&format!("{n}:"))));
    let watchers = futures_util::future::try_join_all(open).await.unwrap();
    let mut everything = Watcher::of(&server, under("")).await;
    batch(
        &mut cache,
        (0..1000).map(|n| Kind::Set(set(format!("{n}:key"), "v"))),
    )
    .await;
    for (n, mut watcher) in watchers.into_iter().enumerate() {
        assert_eq!(watcher.take(1).await[0].key, format!("{n}:key"));
    }
    everything.take(1000).await;
}
