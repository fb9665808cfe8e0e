//! What [`Client::cluster_status`] reports.

use std::ops::RangeInclusive;

use wane_proto::v1;

use crate::connection::Effect;
use crate::routing::Target;
use crate::{Client, Result};

/// A cluster, as one of its servers sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// In the order of their names.
    pub groups: Vec<Group>,
    /// The moves of slots that are under way.
    pub moves: Vec<Move>,
    /// Whether every group has its share of the slots, and a draining one has none.
    pub balanced: bool,
    /// Why that server is out of touch with etcd, so that the report may be old.
    pub etcd_error: Option<String>,
}

/// A primary and its replicas.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Group {
    /// Its servers' `--group`.
    pub name: String,
    /// The slots that it has.
    pub slots: Vec<RangeInclusive<u16>>,
    /// Counts its elections.
    pub term: u64,
    /// Whether it is to give all its slots away.
    pub draining: bool,
    /// The servers that are alive, the primary first.
    pub members: Vec<Member>,
    /// The keys that the primary stores, if it answered.
    pub keys: Option<u64>,
    /// Why it has no primary, or why its last move failed.
    pub problem: Option<String>,
}

/// One server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Where it serves gRPC.
    pub address: String,
    /// Where it serves the Redis protocol, if it does.
    pub resp_address: Option<String>,
    /// What it does in its group.
    pub role: Role,
    /// For a replica, the records that it has not acknowledged.
    pub lag_records: Option<u64>,
}

/// What a server does in its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Role {
    /// It serves the group's slots.
    Primary,
    /// It follows the primary's changes.
    Replica,
    /// It takes a full copy from the primary.
    Syncing,
    /// It has no link to a primary.
    Detached,
    /// A role that a later server introduced.
    Unknown,
}

/// Slots on their way from one group to another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Move {
    /// The group that still serves them.
    pub from: String,
    /// The group that will.
    pub to: String,
    /// The slots.
    pub slots: Vec<RangeInclusive<u16>>,
    /// The keys and changes that have been sent so far.
    pub sent_bytes: u64,
}

impl Client {
    /// Reports a cluster's groups, roles, slots, lag and moves. A single server refuses.
    pub async fn cluster_status(&self) -> Result<Status> {
        let request = v1::GetStatusRequest {};
        let status = self.call(Target::Any, Effect::Read, |server| async move {
            server.cluster().get_status(request).await
        });
        let status = status.await?;
        Ok(Status {
            groups: status.groups.into_iter().map(Group::from_wire).collect(),
            moves: status.moves.into_iter().map(Move::from_wire).collect(),
            balanced: status.balanced,
            etcd_error: unless_empty(status.etcd_error),
        })
    }

    /// Has a group give all its slots to the others. It returns at once, and
    /// [`cluster_status`](Self::cluster_status) shows the progress.
    pub async fn drain(&self, group: impl Into<String>) -> Result<()> {
        self.set_draining(group.into(), true).await
    }

    /// Undoes [`drain`](Self::drain), so that the group gets its share of the slots again.
    pub async fn cancel_drain(&self, group: impl Into<String>) -> Result<()> {
        self.set_draining(group.into(), false).await
    }

    async fn set_draining(&self, group: String, draining: bool) -> Result<()> {
        let cancel = !draining;
        let request = &v1::DrainRequest { group, cancel };
        let drained = self.call(Target::Any, Effect::Write, |server| async move {
            server.cluster().drain(request.clone()).await
        });
        drained.await.map(drop)
    }
}

impl Group {
    fn from_wire(wire: v1::GroupStatus) -> Self {
        Self {
            name: wire.name,
            slots: ranges(&wire.slots),
            term: wire.term,
            draining: wire.draining,
            members: wire.members.into_iter().map(Member::from_wire).collect(),
            keys: wire.keys,
            problem: unless_empty(wire.problem),
        }
    }
}

impl Member {
    fn from_wire(wire: v1::MemberStatus) -> Self {
        Self {
            role: match wire.role() {
                v1::MemberRole::Primary => Role::Primary,
                v1::MemberRole::Replica => Role::Replica,
                v1::MemberRole::Syncing => Role::Syncing,
                v1::MemberRole::Detached => Role::Detached,
                v1::MemberRole::Unspecified => Role::Unknown,
            },
            address: wire.address,
            resp_address: unless_empty(wire.resp_address),
            lag_records: wire.lag_records,
        }
    }
}

impl Move {
    fn from_wire(wire: v1::MoveStatus) -> Self {
        Self {
            from: wire.from_group,
            to: wire.to_group,
            slots: ranges(&wire.slots),
            sent_bytes: wire.sent_bytes,
        }
    }
}

fn ranges(wire: &[v1::SlotRange]) -> Vec<RangeInclusive<u16>> {
    let range = |run: &v1::SlotRange| Some(run.first.try_into().ok()?..=run.last.try_into().ok()?);
    wire.iter().filter_map(range).collect()
}

fn unless_empty(text: String) -> Option<String> {
    (!text.is_empty()).then_some(text)
}
