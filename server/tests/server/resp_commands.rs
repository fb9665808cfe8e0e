//! What Redis commands do. `.ci/interop` compares their replies with Valkey's in breadth.

use std::collections::BTreeSet;
use std::thread;

use crate::fixture::eventually;
use crate::resp_client::{Redis, start};

fn words(reply: &str) -> Vec<&str> {
    reply
        .split([' ', '[', ']'])
        .filter(|word| !word.is_empty())
        .collect()
}

#[test]
fn commands_answer_as_in_redis() {
    Redis::connect(&start(&[])).expect(
        "SET a 10.5 PXAT 4102444800500 => +OK
         incrbyfloat a 0.1 => 10.6
         ExpireTime a => :4102444801
         SET a x NX GET => 10.6
         SET a x EX 1 KEEPTTL => -ERR syntax error
         EXPIRE a 9223372036854775807 => -ERR invalid expire time in 'expire' command
         SETRANGE a 9223372036854775807 x => -ERR string exceeds maximum allowed size…
         GETRANGE a -2 -1 => .6
         PERSIST a => :1
         TTL a => :-1
         EXPIRE a -1 => :1
         TTL a => :-2
         HSETEX h EX 1000 FIELDS 2 f 1 g 2 => :1
         HPERSIST h FIELDS 3 f f none => [:1 :-1 :-2]
         HGETDEL h FIELDS 2 g g => [2 nil]
         GET h => -WRONGTYPE…
         RENAME h g => +OK
         HRANDFIELD g -2 WITHVALUES => [f 1 f 1]
         HRANDFIELD g -9223372036854775808 => -ERR value is out of range
         GET => -ERR wrong number of arguments for 'get' command",
    );
}

#[test]
fn what_is_unsupported_says_so_and_leaves_the_connection_usable() {
    Redis::connect(&start(&[])).expect(
        "LPUSH a b => -ERR unknown command 'LPUSH': Wane does not support lists
         evalsha a 0 => -ERR unknown command 'evalsha': Wane does not support scripts
         SELECT 1 => -ERR DB index is out of range: Wane has only database 0
         PING => +PONG",
    );
}

#[tokio::test]
async fn one_protocol_reads_what_the_other_wrote() {
    use wane_proto::v1::{GetRequest, SetRequest};

    let server = start(&[]);
    let (mut redis, mut cache) = (Redis::connect(&server), server.cache());
    let (key, value) = ("from-grpc".into(), "1".into());
    cache
        .set(SetRequest {
            key,
            value,
            ..Default::default()
        })
        .await
        .unwrap();
    redis.expect("INCR from-grpc => :2\n RENAME from-grpc from-resp => +OK");
    let get = GetRequest {
        key: "from-resp".into(),
        ..Default::default()
    };
    let got = cache.get(get).await.unwrap().into_inner();
    assert_eq!(&got.value[..], b"2");
}

#[test]
fn walks_that_take_many_steps_report_everything_once() {
    let server = start(&[]);
    let mut redis = Redis::connect(&server);
    let names: BTreeSet<_> = (0..10_000).map(|n| format!("k{n}")).collect();
    let pairs: String = names.iter().map(|name| format!(" {name} v")).collect();
    redis.expect(&format!("MSET{pairs} => +OK\n HSET hash{pairs} => :10000"));
    let assert_all = |reply: &str| {
        let mut found = words(reply);
        found.sort_unstable();
        assert!(found.iter().eq(&names), "{} names", found.len());
    };

    for command in ["KEYS k*", "HKEYS hash", "HRANDFIELD hash 20000"] {
        assert_all(&redis.ask(command));
        redis.expect(&format!("MULTI => +OK\n {command} => +QUEUED"));
        assert_all(&redis.ask("EXEC"));
    }
    for form in [
        "SCAN # COUNT 500 TYPE string",
        "HSCAN hash # COUNT 500 NOVALUES",
    ] {
        let (mut cursor, mut found) = ("0".to_owned(), String::new());
        while found.is_empty() || cursor != "0" {
            let page = redis.ask(&form.replace('#', &cursor));
            let (next, items) = page[1..].split_once(' ').unwrap();
            (cursor, found) = (next.to_owned(), found + items);
        }
        assert_all(&found);
    }
    let picks: BTreeSet<_> = (0..300).map(|_| redis.ask("HRANDFIELD hash")).collect();
    assert!(picks.len() > 200, "{} distinct picks", picks.len());
}

#[test]
fn a_failed_command_does_not_undo_its_transaction_but_a_refused_one_dooms_it() {
    Redis::connect(&start(&[])).expect(
        "MULTI => +OK
         SET a x => +QUEUED
         INCR a => +QUEUED
         DBSIZE => +QUEUED
         INFO keyspace => +QUEUED
         CONFIG SET maxmemory 64mb => +QUEUED
         EXEC => [+OK -ERR value is not an integer or out of range :1 # Keyspace…
         MULTI => +OK
         DEL a => +QUEUED
         INCR => -ERR wrong number…
         EXEC => -EXECABORT…
         GET a => x",
    );
}

#[tokio::test]
async fn any_change_to_a_watched_key_aborts() {
    let server = start(&[]);
    let (mut watcher, mut other) = (Redis::connect(&server), Redis::connect(&server));
    let aborts = "MULTI => +OK\n SET done 1 => +QUEUED\n EXEC => nil";
    for change in [
        "SET k v => +OK\n DEL k => :1",
        "SET k v => +OK",
        "EXPIRE k 1000 => :1",
        "FLUSHALL => +OK",
    ] {
        watcher.expect("WATCH k => +OK");
        other.expect(change);
        watcher.expect(aborts);
    }

    // A key that expires unseen. If it was gone before the WATCH, nothing has been shown yet.
    other.expect("DEBUG SET-ACTIVE-EXPIRE 0 => +OK");
    eventually("a key is watched before it is due", async || {
        watcher.expect("UNWATCH => +OK\n SET k v PX 200 => +OK\n WATCH k => +OK");
        (watcher.ask("EXISTS k") == ":1").then_some(())
    })
    .await;
    other.expect("SET later v PX 200 => +OK");
    eventually("it is due", async || {
        (other.ask("EXISTS later") == ":0").then_some(())
    })
    .await;
    watcher.expect(aborts);
    watcher.expect("WATCH k => +OK\n MULTI => +OK\n EXISTS done => +QUEUED\n EXEC => [:0]");
}

#[test]
fn readers_never_see_half_of_a_write() {
    let server = start(&[]);
    let (mut writer, mut reader) = (Redis::connect(&server), Redis::connect(&server));
    let pairs: String = (0..5000).map(|n| format!(" f{n} 0")).collect();
    writer.expect(&format!("MSET a 0 b 0 => +OK\n HSET h{pairs} => :5000"));
    let writes = thread::spawn(move || {
        for n in 1..300 {
            writer.send("MULTI\nINCR a\nINCR b\nEXEC\n");
            let replies = [(); 4].map(|()| writer.reply());
            assert_eq!(replies[3], format!("[:{n} :{n}]"));
            writer.expect(&format!(
                "HSET h{} => :0",
                (0..20).map(|f| format!(" f{f} v{n}")).collect::<String>()
            ));
        }
    });
    while !writes.is_finished() {
        let (both, values) = (reader.ask("MGET a b"), reader.ask("HVALS h"));
        assert_eq!(words(&both)[0], words(&both)[1]);
        assert!(BTreeSet::from_iter(words(&values)).len() <= 2);
    }
    writes.join().unwrap();
}

#[test]
fn a_subscriber_hears_of_an_expiry_that_no_one_asks_about() {
    let server = start(&[]);
    let (mut writer, mut subscriber) = (Redis::connect(&server), Redis::connect(&server));
    writer.expect("CONFIG SET notify-keyspace-events KEx => +OK");
    subscriber.expect(
        "SUBSCRIBE __keyevent@0__:expired => [subscribe __keyevent@0__:expired :1]
         PSUBSCRIBE *:k? => [psubscribe *:k? :2]
         GET a => -ERR Can't execute 'get'…",
    );
    writer.expect("SET k1 v PX 20 => +OK");
    assert_eq!(
        subscriber.reply(),
        "[pmessage *:k? __keyspace@0__:k1 expired]"
    );
    assert_eq!(subscriber.reply(), "[message __keyevent@0__:expired k1]");
    subscriber.expect("RESET => +RESET\n GET k1 => nil");
}
