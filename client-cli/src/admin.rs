//! Calls that inspect and control a server as a whole.

use std::time::Duration;

use tonic::Request;
use wane_proto::{slots::mark_direct, v1};

use crate::connection::Effect;
use crate::routing::Target;
use crate::{BoxFuture, Client, Result, Stats, time};

/// How the expiry cycle picks the keys that it looks at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExpirySampling {
    /// Where keys are known to be due.
    #[default]
    Guided,
    /// At random.
    Random,
}

/// What a server does at its memory limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Eviction {
    /// It removes the keys that are least likely to be read.
    #[default]
    Auto,
    /// It refuses writes.
    None,
}

/// The settings that can change while a server runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Whether the expiry cycle runs.
    pub active_expiry: bool,
    /// Slow cycles each second.
    pub hz: u32,
    /// The share of its threads' time that the server may spend on the cycle.
    pub expiry_budget_percent: u32,
    /// How the cycle picks keys.
    pub expiry_sampling: ExpirySampling,
    /// The memory limit.
    pub max_memory_bytes: u64,
    /// What happens at the limit.
    pub eviction: Eviction,
}

impl Settings {
    pub(crate) fn from_wire(wire: v1::Settings) -> Self {
        Self {
            active_expiry: wire.active_expiry(),
            hz: wire.hz(),
            expiry_budget_percent: wire.expiry_budget_percent(),
            expiry_sampling: match wire.expiry_sampling() {
                v1::ExpirySampling::Random => ExpirySampling::Random,
                _ => ExpirySampling::Guided,
            },
            max_memory_bytes: wire.max_memory_bytes(),
            eviction: match wire.eviction() {
                v1::Eviction::None => Eviction::None,
                _ => Eviction::Auto,
            },
        }
    }
}

/// A snapshot that was written.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// The size of its file.
    pub size_bytes: u64,
    /// How long it took.
    pub duration: Duration,
}

impl Client {
    /// Reports statistics, in total and for each shard. In a cluster they are the sums over the
    /// primaries.
    pub async fn stats(&self) -> Result<Stats> {
        let stats = self.call(Target::Any, Effect::Read, |server| async move {
            server.admin().stats(v1::StatsRequest {}).await
        });
        Ok(Stats::from_wire(stats.await?))
    }

    /// Reports the statistics of the server that the client was given, even in a cluster.
    pub async fn server_stats(&self) -> Result<Stats> {
        let stats = self.call(Target::Seed, Effect::Read, |server| async move {
            let mut request = Request::new(v1::StatsRequest {});
            mark_direct(&mut request);
            server.admin().stats(request).await
        });
        Ok(Stats::from_wire(stats.await?))
    }

    /// Removes every key, from every group of a cluster.
    pub async fn flush(&self) -> Result<()> {
        let flushed = self.call(Target::Any, Effect::Write, |server| async move {
            server.admin().flush(v1::FlushRequest {}).await
        });
        flushed.await.map(drop)
    }

    /// Writes a snapshot to the server's data directory. A large one needs
    /// [a longer timeout](Self::with_timeout).
    pub async fn snapshot(&self) -> Result<Snapshot> {
        let response = self.call(Target::Seed, Effect::Write, |server| async move {
            server.admin().snapshot(v1::SnapshotRequest {}).await
        });
        let response = response.await?;
        Ok(Snapshot {
            size_bytes: response.size_bytes,
            duration: time::duration(response.duration_ms),
        })
    }

    /// Makes a replica a primary. Gives false if it was one already.
    pub async fn promote(&self) -> Result<bool> {
        let response = self.call(Target::Seed, Effect::Write, |server| async move {
            server.admin().promote(v1::PromoteRequest {}).await
        });
        let response = response.await?;
        Ok(response.promoted)
    }

    /// Changes the settings that are given, until the server stops, and gives all of them.
    pub fn configure(&self) -> Configure {
        Configure {
            client: self.clone(),
            changes: v1::Settings::default(),
        }
    }
}

/// Made by [`Client::configure`].
#[derive(Clone, Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Configure {
    client: Client,
    changes: v1::Settings,
}

impl Configure {
    /// Switches the expiry cycle on or off. Keys still expire when they are accessed.
    pub fn active_expiry(mut self, on: bool) -> Self {
        self.changes.active_expiry = Some(on);
        self
    }

    /// Sets the slow cycles each second, from 1 to 500.
    pub fn hz(mut self, hz: u32) -> Self {
        self.changes.hz = Some(hz);
        self
    }

    /// Sets the cycle's share of the server's time, from 1 to 100.
    pub fn expiry_budget_percent(mut self, percent: u32) -> Self {
        self.changes.expiry_budget_percent = Some(percent);
        self
    }

    /// Sets how the cycle picks keys.
    pub fn expiry_sampling(mut self, sampling: ExpirySampling) -> Self {
        self.changes.set_expiry_sampling(match sampling {
            ExpirySampling::Guided => v1::ExpirySampling::Guided,
            ExpirySampling::Random => v1::ExpirySampling::Random,
        });
        self
    }

    /// Sets the memory limit.
    pub fn max_memory_bytes(mut self, bytes: u64) -> Self {
        self.changes.max_memory_bytes = Some(bytes);
        self
    }

    /// Sets what happens at the memory limit.
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.changes.set_eviction(match eviction {
            Eviction::Auto => v1::Eviction::Auto,
            Eviction::None => v1::Eviction::None,
        });
        self
    }
}

impl IntoFuture for Configure {
    type Output = Result<Settings>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (client, settings) = (self.client, Some(self.changes));
            let request = v1::ConfigureRequest { settings };
            let response = client.call(Target::Seed, Effect::Write, |server| async move {
                server.admin().configure(request).await
            });
            let response = response.await?;
            Ok(Settings::from_wire(response.settings.unwrap_or_default()))
        })
    }
}
