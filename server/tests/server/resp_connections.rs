//! How a Redis connection copes with odd, broken, slow and unknown clients.

use std::io::Write;
use std::net::Shutdown;
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::fixture::eventually;
use crate::resp_client::{Redis, frame, start};

const MIB: usize = 1 << 20;

#[test]
fn commands_may_be_inline_and_split_anywhere() {
    let server = start(&[]);
    let mut redis = Redis::connect(&server);
    let stream = format!(
        "sEt a \"b\\x20c\"\r\n\r\n*0\r\n{}ping\n",
        frame(&["get", "a"])
    );
    stream.bytes().for_each(|byte| redis.send([byte]));
    redis.socket().shutdown(Shutdown::Write).unwrap();
    assert_eq!(redis.last_words(), "+OK\r\n$3\r\nb c\r\n+PONG\r\n");
}

#[test]
fn nothing_runs_after_a_malformed_frame_or_quit() {
    let server = start(&["--max-value-size", "1MiB"]);
    let too_large = frame(&["SET", "a", &"x".repeat(8 * MIB)]);
    for (bytes, last) in [
        ("*1\r\n:1\r\n", "-ERR Protocol error: expected '$', got ':'"),
        (
            "*9999999999\r\n",
            "-ERR Protocol error: invalid multibulk length",
        ),
        (&too_large, "-ERR Protocol error: invalid bulk length"),
        ("QUIT\r\n", "+OK"),
    ] {
        let mut redis = Redis::connect(&server);
        redis.send(format!("PING\r\n{bytes}SET a b\r\n"));
        let words = redis.last_words();
        assert!(words.starts_with(&format!("+PONG\r\n{last}")), "{words}");
        assert_eq!(words.lines().count(), 2);
    }
    Redis::connect(&server).expect("DBSIZE => :0");
}

#[test]
fn an_http_request_runs_nothing() {
    let server = start(&[]);
    for head in [
        "POST / HTTP/1.1\r\nHost: a",
        "PUT / HTTP/1.0",
        "SET /a HTTP/1.1",
    ] {
        let mut redis = Redis::connect(&server);
        redis.send(format!("{head}\r\n\r\nSET a b\r\n"));
        assert!(redis.last_words().ends_with("not HTTP\r\n"));
    }
    Redis::connect(&server).expect("DBSIZE => :0");
}

#[test]
fn a_long_pipeline_may_be_written_before_any_reply_is_read() {
    let server = start(&[]);
    let mut redis = Redis::connect(&server);
    let value = "v".repeat(500);
    redis.send((frame(&["GETSET", &"k".repeat(50), &value]) + "INCR n\r\n").repeat(50_000));
    for n in 1..=50_000 {
        assert_eq!(redis.reply(), if n == 1 { "nil" } else { &value });
        assert_eq!(redis.reply(), format!(":{n}"));
    }
}

#[tokio::test]
async fn a_client_that_never_reads_is_held_back() {
    let server = start(&["--max-value-size", "1MiB", "--connection-buffers", "16MiB"]);
    let (mut greedy, mut other) = (Redis::connect(&server), Redis::connect(&server));
    other.expect(&format!("SET big {} => +OK", "x".repeat(MIB)));
    greedy
        .socket()
        .set_write_timeout(Some(Duration::from_secs(1)))
        .unwrap();
    let requests = "GET big\r\n".repeat(MIB / 9);
    assert!((0..200).any(|_| greedy.socket().write_all(requests.as_bytes()).is_err()));

    assert!(other.info("mem_clients_normal") < 12 * MIB);
    assert_eq!(other.ask("GET big").len(), MIB);
    (0..50).for_each(|_| assert_eq!(greedy.reply().len(), MIB));
    drop(greedy);
    let freed = async || (other.info("mem_clients_normal") == 0).then_some(());
    eventually("idle connections hold nothing", freed).await;
}

#[test]
fn a_reply_over_the_bound_is_an_error_and_the_connection_goes_on() {
    let server = start(&["--max-value-size", "1MiB", "--connection-buffers", "256MiB"]);
    let (value, keys) = ("x".repeat(MIB), " big".repeat(70));
    Redis::connect(&server).expect(&format!(
        "SET big {value} => +OK
         MGET{keys} => -ERR the reply is too large…
         KEYS {value} => -ERR a pattern may have…
         STRLEN big => :{MIB}"
    ));
}

#[tokio::test]
async fn a_subscriber_that_falls_behind_is_dropped() {
    let server = start(&["--max-value-size", "1MiB", "--connection-buffers", "16MiB"]);
    let (mut writer, mut subscriber) = (Redis::connect(&server), Redis::connect(&server));
    writer.expect("CONFIG SET notify-keyspace-events KEA => +OK");
    subscriber.expect("PSUBSCRIBE * => [psubscribe * :1]");
    let write = format!("SET {} v => +OK", "k".repeat(50_000));
    eventually("the subscriber is gone", async || {
        (0..10).for_each(|_| writer.expect(&write));
        (writer.info("connected_clients") == 1).then_some(())
    })
    .await;
    server.wait_for_log("dropping a subscriber");
}

#[test]
fn stopping_the_server_hangs_up_on_idle_clients() {
    let mut server = start(&[]);
    let mut redis = Redis::connect(&server);
    redis.expect("PING => +PONG");
    assert!(server.stop().success());
    assert_eq!(redis.last_words(), "");
    assert!(!server.log().contains("did not drain"));
}

fn token_file() -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    writeln!(
        file,
        "reader-token read\nwriter-token write\nadmin-token admin"
    )
    .unwrap();
    file
}

#[test]
fn a_token_decides_what_may_run_even_inside_a_transaction() {
    let tokens = token_file();
    let server = start(&["--token-file", tokens.path().to_str().unwrap()]);
    Redis::connect(&server).expect(
        "GET a => -NOAUTH…
         HELLO 3 => -NOAUTH…
         AUTH guess => -WRONGPASS…
         AUTH reader-token => +OK
         GET a => nil
         GETEX a EX 1 => -NOPERM…
         MULTI => +OK
         SET a b => -NOPERM…
         EXEC => -EXECABORT…
         HELLO 3 AUTH default writer-token => [server wane…
         SET a b => +OK
         FLUSHALL => -NOPERM…
         CONFIG SET hz 1 => -NOPERM…
         AUTH anyone admin-token => +OK
         FLUSHALL => +OK
         RESET => +RESET
         PING => -NOAUTH…",
    );
}

#[test]
fn a_stranger_gets_little_room_and_little_time() {
    let tokens = token_file();
    let flags = ["--token-file", tokens.path().to_str().unwrap()];
    let large = frame(&["SET", "a", &"x".repeat(100_000)]);
    let server = start(&flags);
    let (mut stranger, mut known) = (Redis::connect(&server), Redis::connect(&server));
    stranger.send(&large);
    assert!(stranger.last_words().starts_with("-ERR Protocol error"));
    known.send(format!("AUTH writer-token\r\n{large}"));
    assert_eq!([known.reply(), known.reply()], ["+OK", "+OK"]);

    let impatient = start(&[&flags[..], &["--auth-timeout", "100ms"]].concat());
    assert!(
        Redis::connect(&impatient)
            .last_words()
            .starts_with("-NOAUTH")
    );
}

#[test]
fn revoking_a_token_ends_its_connections() {
    let tokens = token_file();
    let server = start(&["--token-file", tokens.path().to_str().unwrap()]);
    let mut subscriber = Redis::connect(&server);
    subscriber.expect("AUTH reader-token => +OK\n SUBSCRIBE a => [subscribe a :1]");
    std::fs::write(tokens.path(), "admin-token admin\n").unwrap();
    assert!(subscriber.last_words().starts_with("-NOAUTH"));
}
