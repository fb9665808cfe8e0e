//! Starting, health and stopping.

use std::process::Command;

use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use wane_proto::v1::{operation::Kind, *};

use crate::{
    calls::*,
    contents::stats,
    fixture::{Server, Signal, reason},
};

#[test]
fn a_start_that_cannot_work_says_why_in_one_line() {
    let running = Server::start(&[]);
    let taken = running.address("grpc").to_string();
    for (flags, cause) in [
        (["--listen", &taken], "in use"),
        (["--listen", "50051"], "an address with a port"),
        (["--listen", "0.0.0.0:0"], "--allow-anonymous"),
        (["--max-memory", "lots"], "a size such as"),
        (["--max-memory", "1KiB"], "memory limit"),
        (["--max-memroy", "1GiB"], "--max-memory"),
        (["--eviction", "lru"], "auto, none"),
        (["--threads", "0"], "--threads"),
        (["--connection-buffers", "1MiB"], "at least 60MiB"),
        (["--tls-cert", "cert.pem"], "--tls-key"),
        (["--token-file", "no-such-file"], "cannot read no-such-file"),
    ] {
        let log = Server::refusal(&flags);
        assert!(
            log.lines().count() == 1 && log.contains(cause),
            "{flags:?}: {log}"
        );
    }
}

#[tokio::test]
async fn variables_stand_in_for_flags() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_wane-server"));
    command.envs([
        ("WANE_MAX_MEMORY", "64mi"),
        ("WANE_LOG_FORMAT", "json"),
        ("WANE_ALLOW_ANONYMOUS", "1"),
    ]);
    let server = Server::spawn_from(command, &[]);
    assert!(
        server
            .wait_for_log("ready to serve")
            .starts_with(r#"{"timestamp":"#)
    );
    let stats = stats(&server).await;
    assert_eq!(stats.settings.unwrap().max_memory_bytes, Some(64 << 20));
}

#[tokio::test]
async fn a_signal_ends_open_streams_and_the_process_cleanly() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut server = Server::start(&[]);
        let mut cache = server.cache();
        let health = HealthClient::new(server.channel())
            .watch(HealthCheckRequest::default())
            .await;
        let mut health = health.unwrap().into_inner();
        assert_eq!(
            health.message().await.unwrap().unwrap().status(),
            ServingStatus::Serving
        );
        let mut watch = cache
            .watch(WatchRequest::default())
            .await
            .unwrap()
            .into_inner();
        watch.message().await.unwrap();
        let (_requests, mut responses) = pipeline(&mut cache).await;

        server.signal(signal);
        assert_eq!(
            health.message().await.unwrap().unwrap().status(),
            ServingStatus::NotServing
        );
        assert_eq!(reason(watch.message().await), "SHUTTING_DOWN");
        assert_eq!(reason(responses.message().await), "SHUTTING_DOWN");
        assert!(server.wait().success());
    }
}

#[tokio::test]
async fn a_draining_pipeline_has_applied_exactly_what_it_answered() {
    let data = tempfile::tempdir().unwrap();
    let mut server = Server::start(&["--data-dir", data.path().to_str().unwrap()]);
    let (requests, mut responses) = pipeline(&mut server.cache()).await;
    let request = PipelineRequest {
        operations: operations(vec![Kind::Increment(increment("n", 1)); 50]),
    };
    tokio::spawn(async move { while requests.send(request.clone()).await.is_ok() {} });
    let mut answered = 0;
    let end = loop {
        match responses.message().await {
            Ok(response) => assert_eq!(reasons(&response.unwrap().outcomes), ["ok"; 50]),
            end => break end,
        }
        answered += 1;
        if answered == 20 {
            server.signal(Signal::TERM);
        }
    };
    assert_eq!(reason(end), "SHUTTING_DOWN");
    assert!(server.wait().success());
    server.restart();
    let applied = value(&mut server.cache(), "n").await;
    assert_eq!(applied, Some((50 * answered).to_string()));
}

#[tokio::test]
async fn a_delayed_shutdown_serves_on_unready_until_a_second_signal() {
    let mut server = Server::start(&["--shutdown-delay", "10m"]);
    let mut health = HealthClient::new(server.channel());
    let named = |name: &str| HealthCheckRequest {
        service: name.into(),
    };
    let cache_health = health.check(named("wane.v1.CacheService")).await.unwrap();
    assert_eq!(cache_health.get_ref().status(), ServingStatus::Serving);
    assert_eq!(
        health.check(named("other")).await.unwrap_err().code(),
        tonic::Code::NotFound
    );

    server.signal(Signal::TERM);
    server.wait_for_log("shutting down");
    assert_eq!(
        health.check(named("")).await.unwrap().get_ref().status(),
        ServingStatus::NotServing
    );
    server.cache().set(set("k", "v")).await.unwrap();
    assert!(server.stop().success());
}
