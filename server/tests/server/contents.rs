//! Writes every kind of change to a server, and reads back all that it holds.

use std::collections::BTreeMap;

use bytes::Bytes;
use rand::{RngExt, rngs::StdRng};
use tonic::{Status, Streaming};
use wane_proto::v1::{operation::Kind, *};

use crate::{
    calls::{self, operations},
    fixture::{PATIENCE, Server},
};

pub const HOUR: i64 = 3_600_000;

/// All that a client can learn of a key.
#[derive(Clone, Debug, PartialEq)]
pub struct Stored {
    pub version: u64,
    pub deadline: Option<i64>,
    /// Empty for a hash.
    pub value: Bytes,
    pub fields: BTreeMap<Bytes, (Bytes, Option<i64>)>,
}

pub type Contents = BTreeMap<Bytes, Stored>;

/// The keys that are alive. Nothing may change them meanwhile.
pub async fn contents(server: &Server) -> Contents {
    let (mut cache, mut contents) = (server.cache(), Contents::new());
    let mut scan = ScanRequest {
        limit: 200,
        ..Default::default()
    };
    loop {
        let page = cache.scan(scan.clone()).await.unwrap().into_inner();
        let read = |info: &KeyInfo| match (info.r#type(), info.key.clone()) {
            (ValueType::Hash, key) => Kind::HashGetAll(HashGetAllRequest {
                key,
                limit: 10_000,
                ..Default::default()
            }),
            (_, key) => Kind::Get(GetRequest {
                key,
                ..Default::default()
            }),
        };
        let operations = operations(page.keys.iter().map(read));
        let batch = cache.batch(BatchRequest { operations }).await.unwrap();
        for (info, outcome) in page.keys.into_iter().zip(batch.into_inner().outcomes) {
            let (value, fields) = match outcome.kind {
                Some(outcome::Kind::Get(got)) => (got.value, Vec::new()),
                Some(outcome::Kind::HashGetAll(got)) => (Bytes::new(), got.fields),
                other => panic!("cannot read {:?}: {other:?}", info.key),
            };
            let fields = fields
                .into_iter()
                .map(|f| (f.name, (f.value, f.expires_at_ms)))
                .collect();
            let (version, deadline) = (info.version, info.expires_at_ms);
            contents.insert(
                info.key,
                Stored {
                    version,
                    deadline,
                    value,
                    fields,
                },
            );
        }
        if page.cursor.is_empty() {
            return contents;
        }
        scan.cursor = page.cursor;
    }
}

/// Like `assert_eq!`, but shows only the first key that differs.
#[track_caller]
pub fn assert_same(found: &Contents, expected: &Contents) {
    for key in found.keys().chain(expected.keys()) {
        assert_eq!(found.get(key), expected.get(key), "{key:?}");
    }
}

fn set_request(key: &str, value: impl AsRef<[u8]>, ttl_ms: Option<i64>) -> SetRequest {
    match ttl_ms {
        Some(ttl_ms) => calls::set_for(key, value, ttl_ms),
        None => calls::set(key, value),
    }
}

/// Returns the key's version.
pub async fn set(server: &Server, key: &str, ttl_ms: Option<i64>) -> Result<u64, Status> {
    let response = server
        .cache()
        .set(set_request(key, "value", ttl_ms))
        .await?;
    Ok(response.into_inner().version)
}

pub async fn exists(server: &Server, key: &str) -> bool {
    let request = TtlRequest {
        key: key.to_owned().into(),
    };
    server
        .cache()
        .ttl(request)
        .await
        .unwrap()
        .into_inner()
        .found
}

/// Writes `count` keys that begin with `prefix`.
pub async fn fill(server: &Server, prefix: &str, count: usize, bytes: usize, ttl_ms: Option<i64>) {
    let mut cache = server.cache();
    let set = |n| {
        Kind::Set(set_request(
            &format!("{prefix}{n}"),
            vec![n as u8; bytes],
            ttl_ms,
        ))
    };
    for first in (0..count).step_by(100) {
        let operations = operations((first..count.min(first + 100)).map(set));
        let batch = cache.batch(BatchRequest { operations }).await.unwrap();
        let failed = |outcome: &&Outcome| matches!(outcome.kind, Some(outcome::Kind::Failure(_)));
        assert_eq!(batch.get_ref().outcomes.iter().find(failed), None);
    }
}

/// Makes `batches` times 50 random changes to 100 keys. None of them falls due during a test.
pub async fn churn(server: &Server, random: &mut StdRng, batches: usize) {
    let mut cache = server.cache();
    for _ in 0..batches {
        let operations = operations((0..50).map(|_| random_change(random)));
        cache.batch(BatchRequest { operations }).await.unwrap();
    }
}

fn random_change(random: &mut StdRng) -> Kind {
    let name = format!("key {}", random.random_range(0..100));
    let key = Bytes::from(name.clone());
    let field = Bytes::from(format!("field {}", random.random_range(0..5)));
    let value = random.random::<u32>().to_string();
    let ttl_ms = random.random_range(HOUR..2 * HOUR);
    let maybe_ttl_ms = random.random::<bool>().then_some(ttl_ms);
    match random.random_range(0..12) {
        0 => Kind::Set(set_request(&name, value, maybe_ttl_ms)),
        1 | 2 => Kind::Delete(DeleteRequest {
            key,
            if_version: None,
        }),
        3 => Kind::Persist(PersistRequest {
            key,
            if_version: None,
        }),
        4 => Kind::Increment(IncrementRequest {
            key,
            delta: 1,
            initial_ttl_ms: maybe_ttl_ms,
        }),
        5 => {
            let lifetime = Some(expire_request::Lifetime::TtlMs(ttl_ms));
            Kind::Expire(ExpireRequest {
                key,
                lifetime,
                ..Default::default()
            })
        }
        6 => Kind::HashDelete(HashDeleteRequest {
            key,
            fields: vec![field],
        }),
        7 => Kind::HashPersist(HashPersistRequest {
            key,
            fields: vec![field],
        }),
        8 => {
            let lifetime = Some(hash_expire_request::Lifetime::TtlMs(ttl_ms));
            let fields = vec![field];
            Kind::HashExpire(HashExpireRequest {
                key,
                fields,
                lifetime,
                ..Default::default()
            })
        }
        _ => Kind::HashSet(HashSetRequest {
            key,
            fields: vec![FieldValue {
                name: field,
                value: value.into(),
            }],
            field_lifetime: maybe_ttl_ms.map(hash_set_request::FieldLifetime::FieldTtlMs),
            key_lifetime: None,
        }),
    }
}

pub async fn stats(server: &Server) -> StatsResponse {
    let response = server.admin().stats(StatsRequest::default()).await;
    response.unwrap().into_inner()
}

/// Counts the dead ones too.
pub async fn stored_keys(server: &Server) -> u64 {
    stats(server).await.total.unwrap().keys
}

pub async fn set_active_expiry(server: &Server, active: bool) {
    let settings = Some(Settings {
        active_expiry: Some(active),
        ..Default::default()
    });
    server
        .admin()
        .configure(ConfigureRequest { settings })
        .await
        .unwrap();
}

/// A `Watch` of every key, and the token of its last response.
pub struct Watcher {
    responses: Streaming<WatchResponse>,
    pub token: Bytes,
}

impl Watcher {
    /// Returns once the server has begun to watch. An empty token means "from now".
    pub async fn open(server: &Server, token: Bytes) -> Result<Self, Status> {
        let request = WatchRequest {
            resume_token: token.clone(),
            ..Default::default()
        };
        let responses = server.cache().watch(request).await?.into_inner();
        Ok(Self { responses, token })
    }

    /// The kinds and keys of at least `count` further events.
    pub async fn take(&mut self, count: usize) -> Result<Vec<(EventKind, Bytes)>, Status> {
        let mut events = Vec::new();
        while events.len() < count {
            let response = tokio::time::timeout(PATIENCE, self.responses.message()).await;
            let response = response
                .expect("an event comes")?
                .expect("the stream goes on");
            events.extend(
                response
                    .events
                    .into_iter()
                    .map(|event| (event.kind(), event.key)),
            );
            self.token = response.resume_token;
        }
        Ok(events)
    }
}
