//! Hashes.

use std::collections::BTreeSet;

use wane_proto::v1::{
    hash_set_request::{FieldLifetime, KeyLifetime},
    *,
};

use crate::{
    calls::*,
    fixture::{Cache, Server, eventually, reason},
};

async fn all_names(cache: &mut Cache, limit: u32) -> (BTreeSet<bytes::Bytes>, usize) {
    let mut request = HashGetAllRequest {
        key: bytes("h"),
        limit,
        ..Default::default()
    };
    let (mut names, mut pages) = (BTreeSet::new(), 0);
    while pages == 0 || !request.cursor.is_empty() {
        let page = cache
            .hash_get_all(request.clone())
            .await
            .unwrap()
            .into_inner();
        names.extend(page.fields.into_iter().map(|field| field.name));
        (request.cursor, pages) = (page.cursor, pages + 1);
    }
    (names, pages)
}

#[tokio::test]
async fn fields_are_set_read_counted_and_deleted() {
    let server = Server::start(&[]);
    let (mut cache, key) = (server.cache(), || bytes("h"));
    let request = HashSetRequest {
        key_lifetime: Some(KeyLifetime::KeyTtlMs(1_000_000)),
        ..hash_set("h", &[("a", "1"), ("b", "x")])
    };
    assert_eq!(cache.hash_set(request).await.unwrap().get_ref().added, 2);
    let ttl = cache
        .ttl(TtlRequest { key: key() })
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        (ttl.r#type(), ttl.ttl_ms.is_some()),
        (ValueType::Hash, true)
    );

    let add = |field| HashIncrementRequest {
        key: key(),
        field: bytes(field),
        delta: -5,
        initial_ttl_ms: None,
    };
    assert_eq!(
        cache
            .hash_increment(add("a"))
            .await
            .unwrap()
            .get_ref()
            .value,
        -4
    );
    assert_eq!(
        reason(cache.hash_increment(add("b")).await),
        "NOT_AN_INTEGER"
    );
    let one = cache
        .hash_get(HashGetRequest {
            key: key(),
            field: bytes("a"),
        })
        .await;
    assert_eq!(one.unwrap().get_ref().value, "-4");
    let fields = ["b", "none", "a"].map(bytes).to_vec();
    let many = cache
        .hash_get_many(HashGetManyRequest {
            key: key(),
            fields: fields.clone(),
        })
        .await;
    let many = many.unwrap().into_inner().fields.into_iter();
    let many: Vec<_> = many
        .map(|field| field.found.then_some(field.value))
        .collect();
    assert_eq!(many, [Some(bytes("x")), None, Some(bytes("-4"))]);
    assert_eq!(
        cache
            .hash_length(HashLengthRequest { key: key() })
            .await
            .unwrap()
            .get_ref()
            .length,
        2
    );
    assert_eq!(reason(cache.get(get("h")).await), "WRONG_TYPE");

    let deleted = cache
        .hash_delete(HashDeleteRequest { key: key(), fields })
        .await;
    assert_eq!(deleted.unwrap().get_ref().deleted, 2);
    assert!(
        !cache
            .ttl(TtlRequest { key: key() })
            .await
            .unwrap()
            .get_ref()
            .found
    );
}

#[tokio::test]
async fn fields_have_deadlines_of_their_own() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    let request = HashSetRequest {
        field_lifetime: Some(FieldLifetime::FieldTtlMs(1_000_000)),
        ..hash_set("h", &[("stays", "v"), ("goes", "v")])
    };
    cache.hash_set(request).await.unwrap();
    let fields = ["stays", "stays", "none"].map(bytes).to_vec();
    let persisted = cache
        .hash_persist(HashPersistRequest {
            key: bytes("h"),
            fields,
        })
        .await;
    assert_eq!(persisted.unwrap().get_ref().applied, [true, false, false]);
    let expired = cache.hash_expire(HashExpireRequest {
        key: bytes("h"),
        fields: ["stays", "goes"].map(bytes).to_vec(),
        lifetime: Some(hash_expire_request::Lifetime::TtlMs(1)),
        condition: ExpireCondition::HasDeadline.into(),
    });
    assert_eq!(expired.await.unwrap().get_ref().applied, [false, true]);
    let one_left =
        async || (all_names(&mut cache, 0).await.0 == [bytes("stays")].into()).then_some(());
    eventually("the field expires", one_left).await;
}

#[tokio::test]
async fn a_bad_deadline_for_the_key_leaves_the_fields_unwritten() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    for (ttl, expected) in [(0, "INVALID_TTL"), (i64::MAX, "TIME_OVERFLOW")] {
        let key_lifetime = Some(KeyLifetime::KeyTtlMs(ttl));
        let request = HashSetRequest {
            key_lifetime,
            ..hash_set("h", &[("f", "v")])
        };
        assert_eq!(reason(cache.hash_set(request).await), expected);
    }
    assert!(all_names(&mut cache, 0).await.0.is_empty());
}

#[tokio::test]
async fn a_hash_of_many_fields_comes_in_pages() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    let names: Vec<_> = (0..5000).map(|n| n.to_string()).collect();
    let fields: Vec<_> = names.iter().map(|name| (name.as_str(), "v")).collect();
    cache.hash_set(hash_set("h", &fields)).await.unwrap();
    let (seen, pages) = all_names(&mut cache, 100).await;
    assert_eq!(seen, names.iter().map(bytes).collect());
    assert!(pages >= 25, "{pages} pages");
}

#[tokio::test]
async fn a_hash_of_the_largest_values_can_be_read_whole() {
    let server = Server::start(&["--max-value-size", "5MiB"]);
    let mut cache = server.cache();
    let value = "v".repeat(5 << 20);
    for name in 0..12 {
        cache
            .hash_set(hash_set("h", &[(&name.to_string(), &value)]))
            .await
            .unwrap();
    }
    assert_eq!(all_names(&mut cache, 0).await.0.len(), 12);
}
