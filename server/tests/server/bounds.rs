//! The bounds on requests, replies, buffers and connections.

use std::{process::Command, time::Duration};

use http_body_util::{BodyExt, Full};
use prost::Message;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::{io::AsyncReadExt, net::TcpStream, time::timeout};
use tonic::body::Body;
use tower::ServiceExt;
use wane_proto::{
    limits::{MAX_FIELDS, MAX_OPERATIONS},
    v1::{operation::Kind, *},
};

use crate::{
    calls::*,
    contents::stats,
    fixture::{PATIENCE, Server, eventually, reason},
};

const MIB: usize = 1 << 20;

async fn resident_bytes(server: &Server) -> usize {
    let stats = stats(server).await;
    stats.memory.unwrap().resident_bytes as usize
}

#[tokio::test]
async fn a_request_over_a_limit_is_refused_whole() {
    let server = Server::start(&["--max-value-size", "1MiB"]);
    let mut cache = server.cache();
    assert_eq!(
        reason(cache.set(set("k", vec![0; 2 * MIB])).await),
        "VALUE_TOO_LARGE"
    );
    assert_eq!(
        reason(cache.set(set("k", vec![0; 6 * MIB])).await),
        "REQUEST_TOO_LARGE"
    );
    let operations = operations(vec![Kind::Set(set("k", "v")); MAX_OPERATIONS + 1]);
    let txn = TxnRequest {
        then_operations: operations.clone(),
        ..Default::default()
    };
    assert_eq!(reason(cache.txn(txn).await), "REQUEST_TOO_LARGE");
    assert_eq!(
        reason(cache.batch(BatchRequest { operations }).await),
        "REQUEST_TOO_LARGE"
    );
    let fields = hash_set("k", &vec![("", ""); MAX_FIELDS + 1]);
    assert_eq!(reason(cache.hash_set(fields).await), "REQUEST_TOO_LARGE");
    assert_eq!(value(&mut cache, "k").await, None);
}

#[tokio::test]
async fn reading_a_huge_value_thousands_of_times_fills_one_reply() {
    let server = Server::start(&[]);
    let mut cache = server.cache();
    cache.set(set("big", vec![0; 16 * MIB])).await.unwrap();
    let mut kinds = vec![Kind::Get(get("big")); MAX_OPERATIONS - 2];
    kinds.push(Kind::Set(SetRequest {
        return_previous: true,
        ..set("big", "lost")
    }));
    kinds.push(Kind::Set(set("small", "v")));
    let outcomes = batch(&mut cache, kinds).await;
    let mut reasons = reasons(&outcomes);
    reasons.dedup();
    assert_eq!(reasons, ["ok", "REPLY_TOO_LARGE", "ok"]);
    assert_eq!(
        cache.get(get("big")).await.unwrap().get_ref().value.len(),
        16 * MIB
    );
}

#[tokio::test]
async fn a_pipeline_that_is_never_read_stops_being_served() {
    let server = Server::start(&[]);
    server.cache().set(set("big", vec![0; MIB])).await.unwrap();
    let before = resident_bytes(&server).await;
    let (requests, mut responses) = pipeline(&mut server.cache()).await;
    let operations = operations([
        Kind::Get(get("big")),
        Kind::Increment(increment("n", 1)),
        Kind::Get(get([0; 1000])),
    ]);
    let request = PipelineRequest { operations };
    while requests
        .send_timeout(request.clone(), Duration::from_millis(500))
        .await
        .is_ok()
    {}
    let served = async || {
        Some(
            value(&mut server.cache(), "n")
                .await?
                .parse::<u32>()
                .unwrap(),
        )
    };
    assert!(eventually("a batch is served", served).await < 10);
    assert!(resident_bytes(&server).await < before + 32 * MIB);
    for _ in 0..20 {
        assert_eq!(
            reasons(&responses.message().await.unwrap().unwrap().outcomes),
            ["ok"; 3]
        );
    }
}

#[tokio::test]
async fn large_values_take_turns_in_small_buffers() {
    let server = Server::start(&["--max-value-size", "2MiB", "--connection-buffers", "18MiB"]);
    let shared = server.cache();
    let clients = (0..32).map(async |key| {
        let mut cache = if key < 8 {
            server.cache()
        } else {
            shared.clone()
        };
        cache.set(set([key], vec![key; 2 * MIB])).await.unwrap();
        assert!(cache.get(get([key])).await.unwrap().get_ref().value == vec![key; 2 * MIB]);
    });
    futures_util::future::join_all(clients).await;
}

#[tokio::test]
async fn connections_beyond_the_limit_are_refused_until_one_leaves() {
    let server = Server::start(&["--max-connections", "1"]);
    let mut first = server.cache();
    first.set(set("k", "v")).await.unwrap();
    assert!(server.cache().get(get("k")).await.is_err());
    server.wait_for_log("--max-connections");
    drop(first);
    eventually("there is room", async || {
        server.cache().get(get("k")).await.ok()
    })
    .await;
}

#[tokio::test]
async fn a_connection_that_says_nothing_is_closed() {
    let server = Server::start(&["--auth-timeout", "100ms"]);
    let mut silent = TcpStream::connect(server.address("grpc")).await.unwrap();
    timeout(PATIENCE, silent.read_to_end(&mut Vec::new()))
        .await
        .unwrap()
        .unwrap();
}

#[tokio::test]
async fn running_out_of_file_descriptors_does_not_stop_the_server() {
    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        r#"ulimit -n 24 && exec "$0" "$@""#,
        env!("CARGO_BIN_EXE_wane-server"),
    ]);
    let server = Server::spawn_from(shell, &[]);
    let mut crowd = Vec::new();
    for _ in 0..40 {
        crowd.push(TcpStream::connect(server.address("grpc")).await.unwrap());
    }
    server.wait_for_log("cannot accept connections for now");
    drop(crowd);
    eventually("it serves again", async || {
        server.cache().get(get("k")).await.ok()
    })
    .await;
}

#[tokio::test]
async fn a_request_that_is_not_grpc_gets_an_http_error() {
    let server = Server::start(&[]);
    for (content_type, status) in [
        ("text/plain", 415),
        ("application/grpc-web", 415),
        ("application/grpc+json", 415),
        ("application/grpc+proto", 200),
    ] {
        let request =
            http::Request::post("/wane.v1.CacheService/Get").header("content-type", content_type);
        let response = server
            .channel()
            .oneshot(request.body(Body::empty()).unwrap());
        assert_eq!(response.await.unwrap().status(), status, "{content_type}");
    }
}

#[tokio::test]
async fn a_compressed_message_is_refused_with_the_encoding_that_would_do() {
    let server = Server::start(&[]);
    let request = http::Request::post("/wane.v1.CacheService/Get")
        .header("content-type", "application/grpc")
        .header("grpc-encoding", "gzip")
        .body(Body::new("\x01\0\0\0\0".to_owned()));
    let response = server.channel().oneshot(request.unwrap()).await.unwrap();
    assert_eq!(response.headers()["grpc-status"], "12");
    assert_eq!(response.headers()["grpc-accept-encoding"], "identity");
}

#[tokio::test]
async fn damaged_messages_are_answered_and_never_stop_the_server() {
    let server = Server::start(&[]);
    let operations = operations([
        Kind::Set(set_for("k", "1", 60_000)),
        Kind::Get(get("k")),
        Kind::Increment(increment("k", 1)),
        Kind::HashSet(hash_set("h", &[("f", "v")])),
        Kind::HashGetAll(Default::default()),
    ]);
    let batch = BatchRequest {
        operations: operations.clone(),
    };
    let txn = TxnRequest {
        then_operations: operations,
        ..Default::default()
    };
    let mut random = StdRng::seed_from_u64(1);
    let mut channel = server.channel();
    for (method, sound) in [
        ("Batch", batch.encode_to_vec()),
        ("Txn", txn.encode_to_vec()),
    ] {
        let framed = [&[0][..], &(sound.len() as u32).to_be_bytes(), &sound].concat();
        for _ in 0..300 {
            let mut damaged = framed.clone();
            for _ in 0..random.random_range(1..3) {
                damaged[random.random_range(0..framed.len())] = random.random();
            }
            let request = http::Request::post(format!("/wane.v1.CacheService/{method}"))
                .header("content-type", "application/grpc")
                .body(Body::new(Full::new(bytes(damaged))));
            let response = (&mut channel).oneshot(request.unwrap()).await.unwrap();
            if !response.headers().contains_key("grpc-status") {
                let body = response.into_body().collect().await.unwrap();
                assert_eq!(body.trailers().unwrap()["grpc-status"], "0");
            }
        }
    }
    assert!(!server.log().contains("panicked"));
}
