//! Who makes a call, and what its handler may use on their behalf.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;
use wane_proto::v1::Failure;

use super::{Grpc, failure::shutting_down};
use crate::{
    access::{Grant, Role},
    buffers::{Account, Charge},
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
