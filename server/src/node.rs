//! What all of a server's listeners share, and the gate that every request passes.
//!
//! A protocol asks `readable` before it runs anything, `writable` before it runs a batch with a
//! write, and `settle` before it acknowledges one.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use tokio::sync::watch;
use wane_engine::{Keyspace, Role, SystemClock, feed::Offsets};
use wane_proto::{Reason, limits::MESSAGE_HEADROOM, v1::Failure};

use crate::{
    access::{Access, Peers},
    buffers::Buffers,
    cluster::Cluster,
    config::Config,
    counters::Counters,
    persistence::Persistence,
    replication::Replication,
    shutdown::Shutdown,
};

pub struct Node {
    pub keyspace: Arc<Keyspace>,
    pub persistence: Option<Persistence>,
    pub replication: Replication,
    pub cluster: Option<Arc<Cluster>>,
    pub access: Access,
    pub peers: Peers,
    pub buffers: Arc<Buffers>,
    pub counters: Counters,
    pub shutdown: Shutdown,
    pub threads: usize,
    pub started: Instant,
    /// Resident memory before the server took any data.
    pub idle_resident_bytes: usize,
    loading: AtomicBool,
    health: watch::Sender<Health>,
}

/// What health checks and probes are told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Loading,
    Ready,
    /// Final.
    Stopping,
}

impl Node {
    pub fn keyspace(config: &Config) -> anyhow::Result<Arc<Keyspace>> {
        let options = config.keyspace_options();
        options.settings.validate()?;
        let keyspace = Keyspace::new(options, Arc::new(SystemClock));
        Ok(Arc::new(keyspace))
    }

    /// A node that counts as loading until `set_loading(false)`.
    pub fn new(
        config: &Config,
        keyspace: Arc<Keyspace>,
        idle_resident_bytes: usize,
    ) -> anyhow::Result<Self> {
        let max_message_bytes = keyspace.max_value_bytes() + MESSAGE_HEADROOM;
        let access = Access::new(&config.access)?;
        keyspace.set_role(Role::Loading);
        Ok(Self {
            persistence: Persistence::open(&config.persistence, &keyspace)?,
            replication: Replication::new(&config.replication),
            cluster: Cluster::new(&config.cluster, &keyspace)?,
            peers: Peers::new(&config.access)?,
            access,
            buffers: Arc::new(Buffers::new(&config.buffers, max_message_bytes)?),
            counters: Counters::default(),
            shutdown: Shutdown::new(&config.shutdown),
            threads: config.threads(),
            started: Instant::now(),
            idle_resident_bytes,
            loading: AtomicBool::new(true),
            health: watch::Sender::new(Health::Loading),
            keyspace,
        })
    }

    /// The most bytes in one request or reply.
    pub fn max_message_bytes(&self) -> usize {
        self.keyspace.max_value_bytes() + MESSAGE_HEADROOM
    }

    pub fn health(&self) -> watch::Receiver<Health> {
        self.health.subscribe()
    }

    /// While it is loading, the node is unready and refuses reads and writes.
    pub fn set_loading(&self, loading: bool) {
        self.loading.store(loading, Ordering::Release);
        let next = if loading {
            Health::Loading
        } else {
            Health::Ready
        };
        let changed = self.health.send_if_modified(|health| {
            *health != Health::Stopping && std::mem::replace(health, next) != next
        });
        if changed && !loading {
            tracing::info!("ready to serve");
        }
    }

    pub fn set_stopping(&self) {
        self.health.send_replace(Health::Stopping);
    }

    /// Whether the keyspace may be used at all.
    #[inline]
    pub fn readable(&self) -> Result<(), Failure> {
        if self.loading.load(Ordering::Acquire) {
            return Err(Reason::Loading.failure("the server is loading its data; try again soon"));
        }
        Ok(())
    }

    /// Waits until writes may run. A failure is the outcome of each write; reads still run.
    #[inline]
    pub async fn writable(&self) -> Result<(), Failure> {
        if self.keyspace.role() != Role::Primary {
            self.readable()?;
            return Err(match &self.cluster {
                Some(cluster) => cluster.not_primary(),
                None => self.replication.read_only(),
            });
        }
        match &self.persistence {
            Some(persistence) => persistence.writable().await,
            None => Ok(()),
        }
    }

    /// Waits until the writes up to `written` may be acknowledged.
    /// `None`: they recorded nothing, but may still rest on changes that are not yet durable.
    /// A failure has the reason `OUTCOME_UNKNOWN`, and is the outcome of each write.
    #[inline]
    pub async fn settle(&self, written: Option<Offsets>) -> Result<(), Failure> {
        if self.persistence.is_some() || self.replication.is_synchronous() {
            let offsets = written.unwrap_or_else(|| self.keyspace.feed().head().offsets);
            // Boxed, so that a server without either carries none of this in its requests.
            Box::pin(self.replication.settle(&offsets, self.persistence.as_ref())).await?;
        }
        self.cluster
            .as_ref()
            .map_or(Ok(()), |cluster| cluster.gate.confirm())
    }
}
