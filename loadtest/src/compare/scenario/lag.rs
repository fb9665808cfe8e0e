//! How soon after its deadline a key's expiry is announced, among many keys that are not due.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tokio::time::timeout;
use wane::{EventKind, Watcher};

use super::{EACH_EXPIRY, Scenario};
use crate::{
    batch::{Batch, Lifetime, Operation, Verb},
    clock,
    compare::{
        figure::Figure,
        server::Options,
        trial::{Trial, standard},
    },
    report::{Axis, Chart, Unit},
    session::{Meter, Session},
    tally::Latencies,
    target::{client, resp},
    workload::Keys,
};

const DUE: usize = 1000;
const SPACING_MS: u64 = 2;
/// From writing the keys to the first deadline.
const LEAD_MS: u64 = 500;
/// How long events are awaited after the last deadline.
const WAIT: Duration = Duration::from_secs(5);

const RESP_HEARD: Figure = Figure::new("resp_heard", "Events at a RESP subscriber", Unit::Count);
const RESP_P99: Figure = Figure::new("resp_p99", "p99 at a RESP subscriber", Unit::Seconds);
const WATCH_HEARD: Figure = Figure::new("watch_heard", "Events at a Watch client", Unit::Count);
const WATCH_P99: Figure = Figure::new("watch_p99", "p99 at a Watch client", Unit::Seconds);
const EARLY: Figure = Figure::new("early", "Events before the deadline", Unit::Count);
const REMOVED: Figure = Figure::new(
    "server_removed",
    "Removals in the server's histogram",
    Unit::Count,
);
const SERVER_P99: Figure =
    Figure::new("server_p99", "p99 in the server's histogram", Unit::Seconds);

const LAG: Chart = Chart {
    name: "percentiles",
    title: "Expiry lag; a key never announced counts as the time waited",
    x: Axis::Nines,
    y: Axis::Log("from deadline to event", Unit::Seconds),
};

pub const SCENARIO: Scenario = Scenario {
    name: "lag",
    work: |setup| {
        format!(
            "{DUE} keys fall due {SPACING_MS} ms apart among {} others. Time from deadline to \
             event, awaited until {:?} after the last deadline; a key that is not announced by \
             then counts as the time waited.",
            setup.shown_keys(),
            setup.window(WAIT)
        )
    },
    contenders: EACH_EXPIRY,
    goals: &[
        RESP_HEARD.at_least(DUE as f64),
        RESP_P99.at_most(0.010),
        WATCH_HEARD.at_least(DUE as f64),
        WATCH_P99.at_most(0.010),
        EARLY.at_most(0.0),
        SERVER_P99.at_most(0.010),
    ],
    needs_trace: false,
    run: |trial| Box::pin(run(trial)),
};

async fn run(trial: &mut Trial<'_>) -> Result<()> {
    let (server, _) = trial.start_filled(Options::default()).await?;
    let mut console = resp::open(&server.resp).await?;
    console
        .command(&["CONFIG", "SET", "notify-keyspace-events", "Ex"])
        .await?;
    console
        .command(&["SUBSCRIBE", "__keyevent@0__:expired"])
        .await?;
    let mut listeners = vec![Listener::new(Source::Subscriber(console))];
    if server.is_wane() {
        let client = client::connect(&server.native).await?;
        let watcher = client.watch().kinds([EventKind::Expired]).await?;
        listeners.push(Listener::new(Source::Watcher(Box::new(watcher))));
    }

    let workload = standard("due:", DUE)?;
    let mut generator = trial.generator(&workload);
    let mut session = Session::open(&server.native, &Meter::default()).await?;
    let first_ms = clock::unix_ms() + LEAD_MS;
    let deadline_ms = |index: usize| first_ms + index as u64 * SPACING_MS;
    let mut batch = Batch::default();
    for index in 0..DUE {
        batch.push(Operation {
            lifetime: Lifetime::Until(deadline_ms(index)),
            ..generator.operation(Verb::Set, index)
        });
    }
    session.send(&batch).await;
    ensure!(
        clock::unix_ms() < first_ms,
        "the keys were due before they were written"
    );

    let end = Duration::from_millis(deadline_ms(DUE)) + trial.setup.window(WAIT);
    let listening = listeners
        .iter_mut()
        .map(|listener| listener.listen(&workload.keys));
    if let Ok(ended) = timeout(end.saturating_sub(clock::unix()), try_join_all(listening)).await {
        ended?;
    }

    let mut early = 0;
    for Listener { source, heard_at } in listeners {
        let mut lags = Latencies::default();
        for (index, heard_at) in heard_at.iter().enumerate() {
            let lag = heard_at
                .unwrap_or(end)
                .checked_sub(Duration::from_millis(deadline_ms(index)));
            early += u32::from(lag.is_none());
            lags.record(lag.unwrap_or_default(), 1);
        }
        let (heard, p99, name) = match source {
            Source::Subscriber(_) => (RESP_HEARD, RESP_P99, ""),
            Source::Watcher(_) => (WATCH_HEARD, WATCH_P99, "(Watch)"),
        };
        trial.record(heard, heard_at.iter().flatten().count() as f64);
        trial.record(p99, lags.quantile(0.99));
        trial.plot(LAG, name, lags.curve());
    }
    trial.record(EARLY, early.into());
    if server.is_wane() {
        let client = client::connect(&server.native).await?;
        let lags = client.stats().await?.total.expiry_lag;
        trial.record(REMOVED, lags.count() as f64);
        if let Some(p99) = lags.quantile(0.99) {
            trial.record(SERVER_P99, p99.as_secs_f64());
        }
    }
    Ok(())
}

enum Source {
    Subscriber(resp::Console),
    Watcher(Box<Watcher>),
}

struct Listener {
    source: Source,
    /// The Unix time of each key's event.
    heard_at: Vec<Option<Duration>>,
}

impl Listener {
    fn new(source: Source) -> Self {
        Self {
            source,
            heard_at: vec![None; DUE],
        }
    }

    /// Returns once every key was announced.
    async fn listen(&mut self, keys: &Keys) -> Result<()> {
        for _ in 0..DUE {
            let key = match &mut self.source {
                Source::Subscriber(console) => {
                    console.message().await?.pop().unwrap_or_default().into()
                }
                Source::Watcher(watcher) => watcher.next().await?.key,
            };
            let slot = keys.index(&key).map(|index| &mut self.heard_at[index]);
            let first = slot.is_some_and(|slot| slot.replace(clock::unix()).is_none());
            ensure!(first, "{key:?} was announced twice, or without being due");
        }
        Ok(())
    }
}
