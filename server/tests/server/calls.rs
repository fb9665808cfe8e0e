//! Short ways to write the requests that most tests need.

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;
use wane_proto::v1::{
    BatchRequest, DeleteRequest, FieldValue, GetRequest, HashSetRequest, IncrementRequest,
    Operation, Outcome, PipelineRequest, PipelineResponse, SetRequest, operation::Kind, outcome,
    set_request::Lifetime,
};

use crate::fixture::Cache;

pub fn bytes(text: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(text.as_ref())
}

pub fn get(key: impl AsRef<[u8]>) -> GetRequest {
    GetRequest {
        key: bytes(key),
        renew_ttl_ms: None,
    }
}

pub fn set(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> SetRequest {
    SetRequest {
        key: bytes(key),
        value: bytes(value),
        ..Default::default()
    }
}

pub fn set_for(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl_ms: i64) -> SetRequest {
    SetRequest {
        lifetime: Some(Lifetime::TtlMs(ttl_ms)),
        ..set(key, value)
    }
}

pub fn delete(key: impl AsRef<[u8]>) -> DeleteRequest {
    DeleteRequest {
        key: bytes(key),
        if_version: None,
    }
}

pub fn increment(key: impl AsRef<[u8]>, delta: i64) -> IncrementRequest {
    IncrementRequest {
        key: bytes(key),
        delta,
        initial_ttl_ms: None,
    }
}

pub fn hash_set(key: &str, fields: &[(&str, &str)]) -> HashSetRequest {
    let field = |&(name, value)| FieldValue {
        name: bytes(name),
        value: bytes(value),
    };
    HashSetRequest {
        key: bytes(key),
        fields: fields.iter().map(field).collect(),
        ..Default::default()
    }
}

pub fn operations(kinds: impl IntoIterator<Item = Kind>) -> Vec<Operation> {
    kinds
        .into_iter()
        .map(|kind| Operation { kind: Some(kind) })
        .collect()
}

pub async fn batch(cache: &mut Cache, kinds: impl IntoIterator<Item = Kind>) -> Vec<Outcome> {
    let operations = operations(kinds);
    cache
        .batch(BatchRequest { operations })
        .await
        .unwrap()
        .into_inner()
        .outcomes
}

pub async fn pipeline(
    cache: &mut Cache,
) -> (mpsc::Sender<PipelineRequest>, Streaming<PipelineResponse>) {
    let (requests, queue) = mpsc::channel(1);
    let responses = cache.pipeline(ReceiverStream::new(queue)).await.unwrap();
    (requests, responses.into_inner())
}

/// The reason of each outcome that is a failure, and "ok" for each other.
pub fn reasons(outcomes: &[Outcome]) -> Vec<&str> {
    let reasons = outcomes.iter().map(|outcome| match &outcome.kind {
        Some(outcome::Kind::Failure(failure)) => failure.reason.as_str(),
        _ => "ok",
    });
    reasons.collect()
}

pub async fn value(cache: &mut Cache, key: &str) -> Option<String> {
    let got = cache.get(get(key)).await.unwrap().into_inner();
    got.found
        .then(|| String::from_utf8(got.value.to_vec()).unwrap())
}
