//! Strings, deadlines, batches, scans and administration.

use std::collections::BTreeSet;

use wane_proto::v1::{
    operation::Kind,
    scan_request::Filter,
    set_request::{Condition, Lifetime},
    *,
};

use crate::{
    calls::*,
    contents::stats,
    fixture::{Server, eventually, reason},
};

#[tokio::test]
async fn values_of_any_bytes_and_length_come_back_with_their_version() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    for length in (0..140).chain(16_340..16_390).chain([3 << 20]) {
        let (key, value) = (vec![0xff; length % 7], vec![length as u8; length]);
        let stored = cache.set(set(&key, &value)).await.unwrap().into_inner();
        let expected = GetResponse {
            found: true,
            value: value.into(),
            version: stored.version,
            expires_at_ms: None,
        };
        assert_eq!(cache.get(get(&key)).await.unwrap().into_inner(), expected);
    }
    assert_eq!(
        cache.get(get("none")).await.unwrap().into_inner(),
        GetResponse::default()
    );
}

#[tokio::test]
async fn conditions_decide_whether_a_set_or_delete_applies() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    let mut set_if = async |value, condition| {
        let request = SetRequest {
            condition: Some(condition),
            return_previous: true,
            ..set("k", value)
        };
        cache.set(request).await.unwrap().into_inner()
    };
    assert_eq!(
        set_if("a", Condition::IfPresent(true)).await,
        SetResponse::default()
    );
    let first = set_if("b", Condition::IfAbsent(true)).await;
    assert_eq!((first.stored, first.previous_value), (true, None));
    let refused = set_if("c", Condition::IfAbsent(true)).await;
    assert_eq!((refused.stored, refused.version), (false, first.version));
    let second = set_if("d", Condition::IfVersion(first.version)).await;
    assert_eq!(
        (second.stored, second.previous_value),
        (true, Some(bytes("b")))
    );
    let third = set_if("e", Condition::IfAbsent(false)).await;
    assert!(third.stored, "a false flag counts as unset");

    for (version, deleted) in [(second.version, false), (third.version, true)] {
        let request = DeleteRequest {
            if_version: Some(version),
            ..delete("k")
        };
        assert_eq!(
            cache.delete(request).await.unwrap().get_ref().deleted,
            deleted
        );
    }
}

#[tokio::test]
async fn a_deadline_can_be_renewed_kept_taken_away_and_reached() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    let ttl = async || {
        server
            .cache()
            .ttl(TtlRequest { key: bytes("k") })
            .await
            .unwrap()
            .into_inner()
    };
    let expire = |ttl_ms, condition: ExpireCondition| ExpireRequest {
        key: bytes("k"),
        lifetime: Some(expire_request::Lifetime::TtlMs(ttl_ms)),
        condition: condition.into(),
        if_version: None,
    };
    cache.set(set_for("k", "v", 1_000_000)).await.unwrap();
    let renew = GetRequest {
        renew_ttl_ms: Some(9_000_000),
        ..get("k")
    };
    let renewed = cache.get(renew).await.unwrap().into_inner();
    cache
        .set(SetRequest {
            lifetime: Some(Lifetime::KeepTtl(true)),
            ..set("k", "w")
        })
        .await
        .unwrap();
    let left = ttl().await;
    assert_eq!(
        (left.expires_at_ms, left.r#type()),
        (renewed.expires_at_ms, ValueType::String)
    );
    assert!((8_000_000..=9_000_000).contains(&left.ttl_ms()));

    assert!(
        !cache
            .expire(expire(1, ExpireCondition::Later))
            .await
            .unwrap()
            .get_ref()
            .applied
    );
    for applied in [true, false] {
        let persist = PersistRequest {
            key: bytes("k"),
            if_version: None,
        };
        assert_eq!(
            cache.persist(persist).await.unwrap().get_ref().applied,
            applied
        );
    }
    assert_eq!(ttl().await.ttl_ms, None);
    assert!(
        cache
            .expire(expire(1, ExpireCondition::Earlier))
            .await
            .unwrap()
            .get_ref()
            .applied
    );
    eventually("the key expires", async || {
        (!ttl().await.found).then_some(())
    })
    .await;
}

#[tokio::test]
async fn bad_input_gets_its_reason_and_changes_nothing() {
    let server = Server::start(&["--max-value-size", "1KiB"]);
    let mut cache = server.cache();
    cache.set(set("k", "text")).await.unwrap();
    cache.set(set("full", i64::MAX.to_string())).await.unwrap();
    cache.hash_set(hash_set("h", &[("f", "v")])).await.unwrap();
    let before = cache
        .scan(ScanRequest::default())
        .await
        .unwrap()
        .into_inner();
    let renew = |key, ttl| {
        Kind::Get(GetRequest {
            renew_ttl_ms: Some(ttl),
            ..get(key)
        })
    };
    let expire = |lifetime, condition| {
        Kind::Expire(ExpireRequest {
            key: bytes("k"),
            lifetime,
            condition,
            if_version: None,
        })
    };
    let in_ms = |ttl| Some(expire_request::Lifetime::TtlMs(ttl));
    let (kinds, expected): (Vec<_>, Vec<_>) = [
        (Kind::Set(set_for("k", "v", 0)), "INVALID_TTL"),
        (Kind::Set(set_for("k", "v", -1)), "INVALID_TTL"),
        (Kind::Set(set_for("k", "v", i64::MAX)), "TIME_OVERFLOW"),
        (Kind::Set(set("k", [0; 1025])), "VALUE_TOO_LARGE"),
        (Kind::Set(set([0; 65_537], "v")), "KEY_TOO_LARGE"),
        (Kind::Get(get([0; 65_537])), "KEY_TOO_LARGE"),
        (
            Kind::Set(SetRequest {
                return_previous: true,
                ..set("h", "v")
            }),
            "WRONG_TYPE",
        ),
        (renew("k", 0), "INVALID_TTL"),
        (renew("h", 1000), "WRONG_TYPE"),
        (expire(None, 0), "MISSING_FIELD"),
        (expire(in_ms(i64::MAX), 0), "TIME_OVERFLOW"),
        (expire(in_ms(1000), 99), "INVALID_ARGUMENT"),
        (Kind::Increment(increment("k", 1)), "NOT_AN_INTEGER"),
        (Kind::Increment(increment("full", 1)), "COUNTER_OVERFLOW"),
        (
            Kind::Increment(IncrementRequest {
                initial_ttl_ms: Some(0),
                ..increment("n", 1)
            }),
            "INVALID_TTL",
        ),
        (Kind::HashSet(hash_set("h", &[])), "MISSING_FIELD"),
        (Kind::HashSet(hash_set("k", &[("f", "v")])), "WRONG_TYPE"),
        (Kind::Get(get("k")), "ok"),
    ]
    .into_iter()
    .unzip();
    assert_eq!(reasons(&batch(&mut cache, kinds).await), expected);
    let operations = vec![Operation::default()];
    let no_kind = cache
        .batch(BatchRequest { operations })
        .await
        .unwrap()
        .into_inner();
    assert_eq!(reasons(&no_kind.outcomes), ["MISSING_FIELD"]);

    let alone = cache.increment(increment("k", 1)).await;
    assert_eq!(
        alone.as_ref().unwrap_err().code(),
        tonic::Code::FailedPrecondition
    );
    assert_eq!(reason(alone), "NOT_AN_INTEGER");
    assert_eq!(
        cache
            .scan(ScanRequest::default())
            .await
            .unwrap()
            .into_inner(),
        before
    );
}

#[tokio::test]
async fn a_pipeline_answers_its_batches_in_order() {
    let server = Server::start(&[]);
    let (requests, mut responses) = pipeline(&mut server.cache()).await;
    let sizes = [1, 0, 31, 32, 33, 3000]
        .into_iter()
        .chain(std::iter::repeat_n(1, 20_000));
    let to_send = sizes.clone();
    tokio::spawn(async move {
        for size in to_send {
            let operations = operations(vec![Kind::Increment(increment("n", 1)); size]);
            requests.send(PipelineRequest { operations }).await.unwrap();
        }
    });
    let mut value = 0;
    for size in sizes {
        let outcomes = responses.message().await.unwrap().unwrap().outcomes;
        assert_eq!(outcomes.len(), size);
        for outcome in outcomes {
            value += 1;
            let expected = IncrementResponse {
                value,
                expires_at_ms: None,
            };
            assert_eq!(outcome.kind, Some(outcome::Kind::Increment(expected)));
        }
    }
    assert_eq!(responses.message().await.unwrap(), None);
}

#[tokio::test]
async fn a_scan_returns_each_matching_key_once_while_the_tables_grow() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    batch(
        &mut cache,
        (0..2000).map(|n| Kind::Set(set(format!("user:{n}"), "v"))),
    )
    .await;
    for (filter, expected) in [
        (Filter::Prefix(bytes("user:")), 2000),
        (Filter::Glob(bytes("user:?[05]")), 18),
    ] {
        let mut request = ScanRequest {
            filter: Some(filter),
            limit: 100,
            ..Default::default()
        };
        let mut seen = BTreeSet::new();
        loop {
            let page = cache.scan(request.clone()).await.unwrap().into_inner();
            assert!(page.keys.len() < 200);
            assert!(page.keys.into_iter().all(|info| seen.insert(info.key)));
            if page.cursor.is_empty() {
                break;
            }
            request.cursor = page.cursor;
            let others =
                (0..1000).map(|n| Kind::Set(set(format!("other:{}:{n}", seen.len()), "v")));
            batch(&mut cache, others).await;
        }
        assert_eq!(seen.len(), expected);
    }
}

#[tokio::test]
async fn a_cursor_from_before_a_restart_is_refused() {
    let mut server = Server::start(&[]);
    batch(
        &mut server.cache(),
        (0..100).map(|n| Kind::Set(set([n], "v"))),
    )
    .await;
    let page = server
        .cache()
        .scan(ScanRequest {
            limit: 1,
            ..Default::default()
        })
        .await;
    let cursor = page.unwrap().into_inner().cursor;
    server.restart();
    let resumed = server
        .cache()
        .scan(ScanRequest {
            cursor,
            ..Default::default()
        })
        .await;
    assert_eq!(reason(resumed), "INVALID_ARGUMENT");
}

#[tokio::test]
async fn active_expiry_can_be_switched_and_shows_in_the_statistics() {
    let server = Server::start(&["--hz", "50"]);
    let (mut cache, mut admin) = (server.cache(), server.admin());
    let change = |active, hz| ConfigureRequest {
        settings: Some(Settings {
            active_expiry: Some(active),
            hz,
            ..Default::default()
        }),
    };
    let settings = admin
        .configure(change(false, None))
        .await
        .unwrap()
        .into_inner()
        .settings;
    assert_eq!(
        settings.map(|now| (now.active_expiry(), now.hz())),
        Some((false, 50))
    );
    assert_eq!(
        reason(admin.configure(change(true, Some(0))).await),
        "INVALID_ARGUMENT"
    );
    batch(
        &mut cache,
        (0..100).map(|n| Kind::Set(set_for([n], "v", 1))),
    )
    .await;
    cache.set(set("stays", "v")).await.unwrap();
    let before = stats(&server).await;
    assert_eq!(
        before.shards.iter().map(|shard| shard.keys).sum::<u64>(),
        101
    );
    assert_eq!(
        (before.shards.len(), before.server.unwrap().operations),
        (16, 101)
    );

    admin.configure(change(true, None)).await.unwrap();
    let expired = async || {
        stats(&server)
            .await
            .total
            .filter(|total| total.expired_actively == 100)
    };
    let lag = eventually("the cycle removes the keys", expired)
        .await
        .expiry_lag
        .unwrap();
    assert_eq!(
        lag.buckets.iter().map(|bucket| bucket.count).sum::<u64>(),
        100
    );
    admin.flush(FlushRequest {}).await.unwrap();
    assert_eq!(value(&mut cache, "stays").await, None);
}

#[tokio::test]
async fn writes_that_are_not_confirmed_are_unknown_and_other_outcomes_stand() {
    let server = Server::start(&["--sync-replicas", "1", "--sync-timeout", "20ms"]);
    let kinds = [
        Kind::Set(set("k", "v")),
        Kind::Get(get("k")),
        Kind::Increment(increment("k", 1)),
    ];
    let outcomes = batch(&mut server.cache(), kinds).await;
    assert_eq!(
        reasons(&outcomes),
        ["OUTCOME_UNKNOWN", "ok", "NOT_AN_INTEGER"]
    );
}
