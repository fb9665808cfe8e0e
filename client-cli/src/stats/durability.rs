//! The statistics of persistence and replication.

use std::time::{Duration, SystemTime};

use wane_proto::v1;

use crate::time;

/// When the log is forced to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fsync {
    /// Before a write is acknowledged.
    Always,
    /// Once a second.
    Everysec,
    /// When the operating system chooses.
    Never,
    /// A policy that a later server introduced.
    Unknown,
}

/// The log and the snapshots.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PersistenceStats {
    /// When the log is forced to disk.
    pub fsync: Fsync,
    /// Whether the server is still loading its data.
    pub loading: bool,
    /// Why writes are refused, if they are.
    pub disk_error: Option<String>,
    /// The log since the newest snapshot.
    pub log_bytes: u64,
    /// The size of the newest snapshot.
    pub snapshot_bytes: u64,
    /// When that was finished, if there is one.
    pub snapshot_at: Option<SystemTime>,
    /// Whether a snapshot is being written.
    pub snapshot_running: bool,
    /// Snapshots finished.
    pub snapshots: u64,
    /// Why the last snapshot failed, if it did.
    pub snapshot_error: Option<String>,
}

/// Whether a server takes writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It does.
    Primary,
    /// It copies a primary.
    Replica,
}

/// A server's place among its primary and replicas.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReplicationStats {
    /// Whether it takes writes.
    pub role: Role,
    /// On a replica, its view of its primary.
    pub link: Option<LinkStats>,
    /// The replicas that are connected to it.
    pub replicas: Vec<ReplicaStats>,
    /// How many replicas must have a write before it is acknowledged.
    pub sync_replicas: u32,
    /// The history of its feed.
    pub history: u64,
    /// The records in that history. Both are equal on servers that are in step.
    pub offset: u64,
    /// Links to replicas that began with a full sync.
    pub full_syncs: u64,
    /// Links to replicas that needed none.
    pub resumed_syncs: u64,
}

/// How a replica stands with its primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LinkState {
    /// Not connected, and trying again.
    Down,
    /// Taking a full sync.
    Syncing,
    /// Following the primary's changes.
    Up,
    /// A state that a later server introduced.
    Unknown,
}

/// A replica's view of its primary.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkStats {
    /// The primary's address.
    pub primary: String,
    /// How the link stands.
    pub state: LinkState,
    /// Why it last broke, unless it is up.
    pub error: Option<String>,
    /// Records that the primary had when it last spoke, and the replica has not.
    pub lag_records: u64,
    /// How long the replica has been behind or cut off.
    pub lag: Duration,
    /// Since the primary last spoke, if it ever has.
    pub last_contact: Option<Duration>,
}

/// A primary's view of one replica.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReplicaStats {
    /// What the replica calls itself.
    pub name: String,
    /// How the link stands.
    pub state: LinkState,
    /// Records that it has not acknowledged.
    pub lag_records: u64,
    /// Since it last spoke.
    pub last_contact: Duration,
}

impl PersistenceStats {
    pub(super) fn from_wire(wire: v1::PersistenceStats) -> Self {
        Self {
            fsync: match wire.fsync() {
                v1::Fsync::Always => Fsync::Always,
                v1::Fsync::Everysec => Fsync::Everysec,
                v1::Fsync::Never => Fsync::Never,
                v1::Fsync::Unspecified => Fsync::Unknown,
            },
            loading: wire.loading,
            disk_error: unless_empty(wire.disk_error),
            log_bytes: wire.log_bytes,
            snapshot_bytes: wire.snapshot_bytes,
            snapshot_at: (wire.snapshot_at_ms != 0).then(|| time::system_time(wire.snapshot_at_ms)),
            snapshot_running: wire.snapshot_running,
            snapshots: wire.snapshots,
            snapshot_error: unless_empty(wire.snapshot_error),
        }
    }
}

impl ReplicationStats {
    pub(super) fn from_wire(wire: v1::ReplicationStats) -> Self {
        let role = match wire.role() {
            v1::Role::Replica => Role::Replica,
            v1::Role::Primary | v1::Role::Unspecified => Role::Primary,
        };
        let replicas = wire.replicas.into_iter().map(|replica| ReplicaStats {
            state: link_state(replica.state()),
            name: replica.name,
            lag_records: replica.lag_records,
            last_contact: time::duration(replica.last_contact_ms),
        });
        Self {
            role,
            link: wire.link.map(|link| LinkStats {
                state: link_state(link.state()),
                primary: link.primary,
                error: unless_empty(link.error),
                lag_records: link.lag_records,
                lag: time::duration(link.lag_ms),
                last_contact: link.last_contact_ms.map(time::duration),
            }),
            replicas: replicas.collect(),
            sync_replicas: wire.sync_replicas,
            history: wire.history,
            offset: wire.offset,
            full_syncs: wire.full_syncs,
            resumed_syncs: wire.resumed_syncs,
        }
    }
}

fn link_state(wire: v1::LinkState) -> LinkState {
    match wire {
        v1::LinkState::Down => LinkState::Down,
        v1::LinkState::Syncing => LinkState::Syncing,
        v1::LinkState::Up => LinkState::Up,
        v1::LinkState::Unspecified => LinkState::Unknown,
    }
}

fn unless_empty(text: String) -> Option<String> {
    (!text.is_empty()).then_some(text)
}
