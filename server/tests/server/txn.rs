//! Transactions.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::task::JoinSet;
use wane_proto::v1::{operation::Kind, *};

use crate::{
    calls::*,
    fixture::{Server, reason},
};

fn condition(key: &str, kind: condition::Kind) -> Condition {
    Condition {
        key: bytes(key),
        kind: Some(kind),
    }
}

fn all_of(kinds: impl IntoIterator<Item = Kind>) -> TxnRequest {
    TxnRequest {
        then_operations: operations(kinds),
        ..Default::default()
    }
}

#[tokio::test]
async fn the_conditions_choose_the_list() {
    use condition::Kind::{Exists, Value, Version};
    let server = Server::start(&[]);
    let mut cache = server.cache();
    let version = cache.set(set("k", "v")).await.unwrap().get_ref().version;
    cache.hash_set(hash_set("h", &[("f", "v")])).await.unwrap();
    for (key, kind, met) in [
        ("k", Exists(true), true),
        ("k", Exists(false), false),
        ("none", Exists(false), true),
        ("k", Version(version), true),
        ("k", Version(0), false),
        ("none", Version(0), true),
        ("k", Value(bytes("v")), true),
        ("k", Value(bytes("w")), false),
        ("none", Value(bytes("")), false),
        ("h", Value(bytes("v")), false),
    ] {
        let response = cache.txn(TxnRequest {
            conditions: vec![condition("k", Exists(true)), condition(key, kind.clone())],
            then_operations: operations([Kind::Set(set("ran", "true")), Kind::Get(get("ran"))]),
            else_operations: operations([Kind::Set(set("ran", "false"))]),
        });
        let response = response.await.unwrap().into_inner();
        assert_eq!(
            (response.succeeded, response.outcomes.len()),
            (met, 1 + usize::from(met)),
            "{key} {kind:?}"
        );
        assert_eq!(value(&mut cache, "ran").await, Some(met.to_string()));
    }
    let conditions = vec![Condition::default()];
    assert_eq!(
        reason(
            cache
                .txn(TxnRequest {
                    conditions,
                    ..Default::default()
                })
                .await
        ),
        "MISSING_FIELD"
    );
}

#[tokio::test]
async fn one_failing_operation_undoes_the_others_and_is_named() {
    let server = Server::start(&["--max-value-size", "1MiB"]);
    let mut cache = server.cache();
    cache.set(set("k", "text")).await.unwrap();
    cache.set(set("big", vec![0; 1 << 20])).await.unwrap();
    let writes = [Kind::Set(set("new", "v")), Kind::Delete(delete("k"))];
    let wrong = Kind::HashSet(hash_set("new", &[("f", "v")]));
    let failed = cache
        .txn(all_of(writes.clone().into_iter().chain([wrong])))
        .await;
    assert!(
        failed
            .as_ref()
            .unwrap_err()
            .message()
            .starts_with("then_operations[2]: ")
    );
    assert_eq!(reason(failed), "WRONG_TYPE");
    let too_much = all_of(writes.into_iter().chain(vec![Kind::Get(get("big")); 9]));
    assert_eq!(reason(cache.txn(too_much).await), "REPLY_TOO_LARGE");
    assert_eq!(value(&mut cache, "new").await, None);
    assert_eq!(value(&mut cache, "k").await.unwrap(), "text");
}

#[tokio::test]
async fn concurrent_transfers_keep_their_sum_for_every_reader() {
    const ACCOUNTS: u8 = 12;
    let server = Server::start(&["--threads", "4"]);
    batch(
        &mut server.cache(),
        (0..ACCOUNTS).map(|n| Kind::Set(set([n], "100"))),
    )
    .await;
    let mut clients = JoinSet::new();
    for seed in 0..8 {
        let (mut cache, mut random) = (server.cache(), StdRng::seed_from_u64(seed));
        clients.spawn(async move {
            for _ in 0..100 {
                let amount = random.random_range(1..50);
                let moves = [-amount, amount].map(|delta| {
                    Kind::Increment(increment([random.random_range(0..ACCOUNTS)], delta))
                });
                cache.txn(all_of(moves)).await.unwrap();
                let read = cache
                    .txn(all_of((0..ACCOUNTS).map(|n| Kind::Get(get([n])))))
                    .await;
                let balances = read
                    .unwrap()
                    .into_inner()
                    .outcomes
                    .into_iter()
                    .map(|outcome| {
                        let Some(outcome::Kind::Get(got)) = outcome.kind else {
                            panic!("{outcome:?}")
                        };
                        str::from_utf8(&got.value).unwrap().parse::<i64>().unwrap()
                    });
                assert_eq!(balances.sum::<i64>(), 100 * i64::from(ACCOUNTS));
            }
        });
    }
    clients.join_all().await;
}
