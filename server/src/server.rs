//! Starts the parts of a server in order, waits for a signal, and stops them.

use std::sync::Arc;

use anyhow::Context;
use tokio::{
    runtime::Builder,
    signal::unix::{Signal, SignalKind, signal},
};

use crate::{
    config::Config,
    grpc::Grpc,
    listener::Listeners,
    metrics,
    node::Node,
    replication::{self, RoleChange},
    resp,
    threads::Threads,
    upkeep::Upkeep,
};

pub fn run(config: Config) -> anyhow::Result<()> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let served = runtime.block_on(serve(config));
    // A name lookup that is still blocking must not hold the process up.
    runtime.shutdown_background();
    served
}

async fn serve(config: Config) -> anyhow::Result<()> {
    let mut signals = Signals::new()?;
    let keyspace = Node::keyspace(&config)?;
    let threads = Threads::start(config.threads()).context("cannot start the serving threads")?;
    let upkeep = Upkeep::start(keyspace.clone(), config.threads())
        .context("cannot start the expiry threads")?;
    let node = Arc::new(Node::new(&config, keyspace, upkeep.idle_resident_bytes())?);

    let listeners = Listeners::new(&config.listener, node.clone(), threads.dealer());
    let listening = listeners.open(config.grpc.listen, Grpc::new(&node)?)?;
    let open_resp = |address| listeners.open(address, resp::Service::new(&node));
    let resp_address = config.resp.resp_listen.map(open_resp).transpose()?;
    if let Some(cluster) = &node.cluster {
        cluster.advertise(listening, resp_address)?;
    }
    metrics::open(&config.metrics, &node)?;

    tracing::info!(
        version = env!("CARGO_PKG_VERSION"),
        threads = node.threads,
        max_memory = node.keyspace.settings().max_memory,
        "started"
    );
    let mut starting = tokio::task::spawn_blocking({
        let node = node.clone();
        move || replication::start(&node, listening)
    });
    tokio::select! {
        started = &mut starting => {
            started??;
            if let Some(cluster) = &node.cluster {
                cluster.join(&node);
            }
            signals.next().await;
        }
        () = signals.next() => {
            if let Some(persistence) = &node.persistence {
                persistence.interrupt();
            }
            // How the start ends no longer matters, only that it has.
            let _ = starting.await;
        }
    }
    node.set_stopping();
    tracing::info!("shutting down");
    tokio::select! {
        () = wind_down(&node) => {}
        () = signals.next() => tracing::warn!("a second signal cut draining short"),
    }
    if let Some(cluster) = &node.cluster {
        cluster.leave().await;
    }
    // From here on nothing changes the keyspace.
    drop(threads);
    drop(upkeep);
    RoleChange::begin(&node).demote();
    if let Some(persistence) = &node.persistence {
        persistence.close();
    }
    tracing::info!("stopped");
    // The system takes the keys' memory back faster than freeing them one by one would.
    std::mem::forget(node);
    Ok(())
}

async fn wind_down(node: &Node) {
    if let Some(cluster) = &node.cluster {
        cluster.hand_over().await;
    }
    node.shutdown.run().await;
}

/// The signals that ask the server to stop.
struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    fn new() -> std::io::Result<Self> {
        // With a handler, a limit on the size of files fails a write and not the process.
        drop(signal(SignalKind::from_raw(
            rustix::process::Signal::XFSZ.as_raw(),
        ))?);
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
