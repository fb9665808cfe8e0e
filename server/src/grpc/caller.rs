//! Who makes a call, and what its handler may use on their behalf.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use wane_proto::{slots, v1::Failure};

use super::{Grpc, failure::shutting_down, routing::Router};
use crate::{
    access::{Grant, Role},
    buffers::{Account, Charge},
    cluster::Pass,
    counters::{Protocol, Tally},
    node::Node,
};

/// What the calls of one connection share. Counting references to this, and not to the node,
/// keeps threads off each other's cache lines.
pub struct Link {
    pub node: Arc<Node>,
    pub grpc: Grpc,
    pub account: Arc<Account>,
    pub draining: CancellationToken,
}

/// An authenticated caller, for the length of one call.
#[derive(Clone)]
pub struct Caller {
    pub link: Arc<Link>,
    pub grant: Grant,
    /// This server is in a cluster, and the call is not marked as direct.
    pub is_routed: bool,
}

impl Link {
    pub fn tally(&self) -> &Tally {
        self.node.counters.tally(Protocol::Grpc)
    }
}

impl Caller {
    pub fn node(&self) -> &Node {
        &self.link.node
    }

    /// `None`: the call is for this server alone.
    #[inline]
    pub fn router(&self) -> Option<Router<'_>> {
        let cluster = self.is_routed.then(|| self.node().cluster.as_ref())??;
        Some(Router::new(self.node(), cluster))
    }

    /// In a cluster, the right to touch a key. It must be dropped before the next await.
    pub fn pass(&self, key: &[u8]) -> Result<Option<Pass<'_>>, Failure> {
        let cluster = self.node().cluster.as_ref();
        cluster
            .map(|cluster| cluster.admit(slots::of(key)))
            .transpose()
    }

    pub fn charge(&self) -> Charge {
        self.link.account.charge()
    }

    pub fn check(&self, needed: Role) -> Result<(), Failure> {
        self.node().access.check(&mut { self.grant }, needed)
    }

    /// Waits until this caller's writes may run.
    pub async fn writable(&self) -> Result<(), Failure> {
        self.check(Role::Write)?;
        self.node().writable().await
    }

    /// Resolves when a call that is only waiting must end, with the reason.
    pub async fn dismissed(&self, needed: Role) -> Failure {
        tokio::select! {
            failure = self.node().access.revoked(self.grant, needed) => failure,
            () = self.link.draining.cancelled() => shutting_down(),
        }
    }
}
