//! Counts from many tasks until standard input ends, and says what it noticed: a way to see what
//! a restart, a failover or a move of slots does to an application.
//!
//! `cargo run -p wane-cli --example steady_load`, with a server at `WANE_SERVER` or the default
//! address. Each second it prints its totals so far. It writes the keys `steady:*`.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{collections::HashMap, convert::Infallible, io};

use tokio::{task::spawn_blocking, time::sleep};
use wane::{Client, ErrorKind, Outcome};

const COUNTERS: usize = 32;
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Totals {
    calls: u64,
    /// Calls that were not applied, and writes whose outcome is unknown.
    failed: u64,
    unknown: u64,
    /// Answers that no single copy of a counter could have given.
    wrong: u64,
    longest_call: Duration,
    events: u64,
    /// Events that did not follow on from the last one of their key.
    gaps: u64,
    /// Watchers that ended with an error, and so were told that they might miss events.
    lost: u64,
}

type Shared = Arc<Mutex<Totals>>;

async fn increment(client: &Client, key: &str, in_txn: bool) -> wane::Result<i64> {
    let call = client.incr(key, 1);
    if !in_txn {
        return Ok(call.await?.value);
    }
    match &client.txn().then(call).await?.outcomes[..] {
        [Outcome::Increment(counter)] => Ok(counter.value),
        other => unreachable!("an increment gave {other:?}"),
    }
}

async fn count(client: Client, nth: usize, totals: Shared) {
    let key = format!("steady:{nth}");
    let (mut last, mut in_doubt) = (None, 0);
    loop {
        let began = Instant::now();
        let result = increment(&client, &key, nth.is_multiple_of(8)).await;
        {
            let mut totals = totals.lock().unwrap();
            totals.calls += 1;
            totals.longest_call = totals.longest_call.max(began.elapsed());
            match result {
                Ok(value) => {
                    let step = last.replace(value).map_or(1, |last| value - last);
                    totals.wrong += u64::from(!(1..=1 + in_doubt).contains(&step));
                }
                Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {
                    eprintln!("{key}: {error}");
                    totals.unknown += 1;
                    in_doubt += 1;
                }
                Err(error) => {
                    eprintln!("{key}: {error}");
                    totals.failed += 1;
                }
            }
        }
        sleep(PAUSE).await;
    }
}

async fn follow(client: &Client, totals: &Shared) -> wane::Result<Infallible> {
    let mut watcher = client.watch().prefix("steady:").with_values().await?;
    let mut last = HashMap::new();
    loop {
        let event = watcher.next().await?;
        let value = event.value.unwrap_or_default();
        let value: i64 = String::from_utf8_lossy(&value).parse().unwrap_or(0);
        let follows = last.insert(event.key, value).is_none_or(|v| v + 1 == value);
        let mut totals = totals.lock().unwrap();
        totals.events += 1;
        totals.gaps += u64::from(!follows);
    }
}

async fn watch(client: Client, totals: Shared) {
    loop {
        let Err(error) = follow(&client, &totals).await;
        eprintln!("starting a new watcher: {error}");
        totals.lock().unwrap().lost += 1;
        sleep(PAUSE).await;
    }
}

#[tokio::main]
async fn main() -> wane::Result<()> {
    let address = std::env::var("WANE_SERVER").unwrap_or("127.0.0.1:50051".into());
    let (client, totals) = (Client::connect(address).await?, Shared::default());
    tokio::spawn(watch(client.clone(), totals.clone()));
    for nth in 0..COUNTERS {
        tokio::spawn(count(client.clone(), nth, totals.clone()));
    }
    let mut input = spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink()));
    let mut has_ended = false;
    while !has_ended {
        let tick = tokio::time::timeout(Duration::from_secs(1), &mut input);
        has_ended = tick.await.is_ok();
        let totals = totals.lock().unwrap();
        println!(
            "calls={} failed={} unknown={} wrong={} longest_ms={} events={} gaps={} lost={}",
            totals.calls,
            totals.failed,
            totals.unknown,
            totals.wrong,
            totals.longest_call.as_millis(),
            totals.events,
            totals.gaps,
            totals.lost,
        );
    }
    // Ending the runtime under the tasks would fail their calls.
    std::process::exit(0)
}
