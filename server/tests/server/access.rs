//! Tokens and roles.

use std::{fs, path::PathBuf};

use tempfile::TempDir;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Request;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use wane_proto::v1::{operation::Kind, replication_service_client::ReplicationServiceClient, *};

use crate::{
    calls::*,
    fixture::{Server, eventually, reason},
};

const TOKENS: &str = "r-secret read\nw-secret write\na-secret admin\n";
const DENIED: &str = "PERMISSION_DENIED";
const UNKNOWN: &str = "UNAUTHENTICATED";

fn guarded(tokens: &str, flags: &[&str]) -> (Server, PathBuf, TempDir) {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("tokens");
    fs::write(&file, tokens).unwrap();
    let own = [
        "--token-file",
        file.to_str().unwrap(),
        "--log-level",
        "trace",
    ];
    (Server::start(&[&own, flags].concat()), file, folder)
}

fn by<T>(token: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request
        .metadata_mut()
        .insert("authorization", format!("Bearer {token}").parse().unwrap());
    request
}

#[tokio::test]
async fn only_health_is_open() {
    let (server, _, _folder) = guarded(TOKENS, &[]);
    let mut cache = server.cache();
    assert_eq!(reason(cache.get(get("k")).await), UNKNOWN);
    assert_eq!(reason(cache.get(by("r-secre", get("k"))).await), UNKNOWN);
    assert_eq!(
        reason(
            cache
                .set(by("wrong-secret", set("k", vec![0; 3 << 20])))
                .await
        ),
        UNKNOWN
    );
    assert_eq!(reason(cache.watch(WatchRequest::default()).await), UNKNOWN);
    assert_eq!(reason(cache.pipeline(tokio_stream::empty()).await), UNKNOWN);
    assert_eq!(reason(server.admin().stats(StatsRequest {}).await), UNKNOWN);
    let mut reflection = ServerReflectionClient::new(server.channel());
    assert_eq!(
        reason(
            reflection
                .server_reflection_info(tokio_stream::empty())
                .await
        ),
        UNKNOWN
    );
    HealthClient::new(server.channel())
        .check(HealthCheckRequest::default())
        .await
        .unwrap();
    cache.get(by("r-secret", get("k"))).await.unwrap();
    assert!(!server.log().contains("secret"));
}

#[tokio::test]
async fn a_reader_cannot_write_by_any_way_in() {
    let (server, _, _folder) = guarded(TOKENS, &[]);
    let mut cache = server.cache();
    cache.set(by("w-secret", set("k", "1"))).await.unwrap();
    let renew = GetRequest {
        renew_ttl_ms: Some(1),
        ..get("k")
    };
    assert_eq!(
        reason(cache.get(by("r-secret", renew.clone())).await),
        DENIED
    );
    let writes = [
        Kind::Get(renew),
        Kind::Set(set("k", "v")),
        Kind::Delete(delete("k")),
        Kind::Expire(Default::default()),
        Kind::Persist(Default::default()),
        Kind::Increment(increment("k", 1)),
        Kind::HashSet(Default::default()),
        Kind::HashDelete(Default::default()),
        Kind::HashIncrement(Default::default()),
        Kind::HashExpire(Default::default()),
        Kind::HashPersist(Default::default()),
    ];
    let reads = [
        Kind::Get(get("k")),
        Kind::Ttl(Default::default()),
        Kind::HashGet(Default::default()),
        Kind::HashGetMany(Default::default()),
        Kind::HashGetAll(Default::default()),
        Kind::HashLength(Default::default()),
    ];
    let expected = [&[DENIED; 11][..], &["ok"; 6]].concat();
    let operations = operations(writes.into_iter().chain(reads));
    let batch = cache
        .batch(by(
            "r-secret",
            BatchRequest {
                operations: operations.clone(),
            },
        ))
        .await;
    assert_eq!(reasons(&batch.unwrap().get_ref().outcomes), expected);
    let stream = tokio_stream::once(PipelineRequest {
        operations: operations.clone(),
    });
    let mut responses = cache
        .pipeline(by("r-secret", stream))
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        reasons(&responses.message().await.unwrap().unwrap().outcomes),
        expected
    );
    let txn = TxnRequest {
        else_operations: operations,
        ..Default::default()
    };
    assert_eq!(reason(cache.txn(by("r-secret", txn)).await), DENIED);
    assert_eq!(
        reason(cache.get_or_lease(by("r-secret", Default::default())).await),
        DENIED
    );
    assert_eq!(
        reason(cache.fill_lease(by("r-secret", Default::default())).await),
        DENIED
    );
    assert_eq!(
        reason(
            cache
                .release_lease(by("r-secret", Default::default()))
                .await
        ),
        DENIED
    );
    assert_eq!(
        cache
            .get(by("r-secret", get("k")))
            .await
            .unwrap()
            .get_ref()
            .value,
        "1"
    );
}

#[tokio::test]
async fn administration_and_replication_need_the_admin_role() {
    let (server, _, _folder) = guarded(TOKENS, &[]);
    let mut admin = server.admin();
    admin.stats(by("r-secret", StatsRequest {})).await.unwrap();
    assert_eq!(
        reason(admin.flush(by("w-secret", FlushRequest {})).await),
        DENIED
    );
    assert_eq!(
        reason(admin.configure(by("w-secret", Default::default())).await),
        DENIED
    );
    assert_eq!(
        reason(admin.snapshot(by("w-secret", SnapshotRequest {})).await),
        DENIED
    );
    assert_eq!(
        reason(admin.promote(by("w-secret", PromoteRequest {})).await),
        DENIED
    );
    let mut replication = ReplicationServiceClient::new(server.channel());
    assert_eq!(
        reason(
            replication
                .replicate(by("w-secret", tokio_stream::empty()))
                .await
        ),
        DENIED
    );
    admin.flush(by("a-secret", FlushRequest {})).await.unwrap();
}

#[tokio::test]
async fn a_revoked_tokens_streams_end_and_a_demoted_one_stops_writing() {
    let (server, file, _folder) = guarded(TOKENS, &[]);
    let mut cache = server.cache();
    let mut watch = cache
        .watch(by("r-secret", WatchRequest::default()))
        .await
        .unwrap()
        .into_inner();
    watch.message().await.unwrap();
    let idle = cache
        .pipeline(by("r-secret", tokio_stream::pending()))
        .await;
    let (requests, queue) = tokio::sync::mpsc::channel(1);
    let demoted = cache
        .pipeline(by("w-secret", ReceiverStream::new(queue)))
        .await;

    fs::write(&file, "w-secret read\nnew-secret read\n").unwrap();
    assert_eq!(reason(watch.message().await), UNKNOWN);
    assert_eq!(reason(idle.unwrap().get_mut().message().await), UNKNOWN);
    let operations = operations([Kind::Set(set("k", "v")), Kind::Get(get("k"))]);
    requests.send(PipelineRequest { operations }).await.unwrap();
    let response = demoted.unwrap().get_mut().message().await.unwrap().unwrap();
    assert_eq!(reasons(&response.outcomes), [DENIED, "ok"]);
    cache.get(by("new-secret", get("k"))).await.unwrap();
}

#[tokio::test]
async fn a_broken_file_keeps_the_old_tokens_and_an_empty_one_admits_no_one() {
    let (server, file, _folder) = guarded(TOKENS, &[]);
    let mut cache = server.cache();
    fs::write(&file, "new-secret admin\nother-secret\n").unwrap();
    assert!(server.wait_for_log("keeping the tokens").contains("line 2"));
    cache.get(by("r-secret", get("k"))).await.unwrap();
    assert_eq!(reason(cache.get(by("new-secret", get("k"))).await), UNKNOWN);

    fs::write(&file, "").unwrap();
    eventually("the token is refused", async || {
        cache.get(by("a-secret", get("k"))).await.err()
    })
    .await;
    assert_eq!(reason(cache.get(by("", get("k"))).await), UNKNOWN);
    assert!(!server.log().contains("secret"));
}

#[tokio::test]
async fn a_connection_without_a_token_is_ended_and_one_with_a_token_is_not() {
    let (server, _, _folder) = guarded(TOKENS, &["--auth-timeout", "2s"]);
    let mut cache = server.cache();
    let mut watch = cache
        .watch(by("r-secret", WatchRequest::default()))
        .await
        .unwrap()
        .into_inner();
    watch.message().await.unwrap();
    let stranger = HealthClient::new(server.channel())
        .watch(HealthCheckRequest::default())
        .await;
    let mut stranger = stranger.unwrap().into_inner();
    while let Ok(Some(_)) = stranger.message().await {}
    cache.set(by("w-secret", set("k", "v"))).await.unwrap();
    assert_eq!(watch.message().await.unwrap().unwrap().events.len(), 1);
}
