//! In a cluster, takes a call to the server that can answer it.
//!
//! A forwarded call is marked as direct, so it makes one hop at most. If it was not applied, the
//! server that received it tries again, for as long as a failover takes. It goes with that
//! server's credentials, so the caller's role is checked before it leaves.

pub mod admin;
mod forward;
pub mod scan;
mod source;
pub mod watch;

use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::time::timeout;
use wane_proto::{Reason, slots, v1::Failure};

use super::{
    cache,
    caller::Caller,
    failure::shutting_down,
    method::{Kind, Method},
    operations::{self, Operation},
    responder::Reply,
    wire::Fields,
};
use crate::{
    access::Role,
    cluster::{Cluster, View},
    node::Node,
};

/// The pause before another attempt doubles from the first of these to the second. News from
/// etcd cuts it short.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// The attempts of one call.
pub struct Router<'a> {
    pub node: &'a Node,
    pub cluster: &'a Cluster,
    first_failure: Option<Instant>,
    pause: Duration,
}

/// Whether a call may safely run twice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Read,
    Write,
}

/// A call that one server answers whole.
#[derive(Clone, Copy)]
pub enum Call {
    Operation(Kind),
    Other(Method),
}

impl Effect {
    pub fn of(writes: bool) -> Self {
        if writes { Self::Write } else { Self::Read }
    }
}

impl<'a> Router<'a> {
    pub fn new(node: &'a Node, cluster: &'a Cluster) -> Self {
        Self {
            node,
            cluster,
            first_failure: None,
            pause: SHORTEST_PAUSE,
        }
    }

    /// The address of the server for a slot.
    pub fn locate<'v>(&self, view: &'v View, slot: u16) -> Result<&'v str, Failure> {
        let group = view.owner(slot).ok_or_else(|| self.cluster.unformed())?;
        self.locate_group(view, group)
    }

    fn locate_group<'v>(&self, view: &'v View, group: &str) -> Result<&'v str, Failure> {
        let primary = view.primary(group);
        Ok(primary
            .ok_or_else(|| self.cluster.no_primary(group))?
            .address)
    }

    /// Pauses before the next attempt, or gives the failure that ends the call.
    pub async fn recover(&mut self, failure: Failure) -> Result<(), Failure> {
        if !is_passing(&failure) {
            return Err(failure);
        }
        let since = self.first_failure.get_or_insert_with(Instant::now);
        if since.elapsed() > self.cluster.patience() {
            return Err(Reason::NoPrimary.failure(failure.message));
        }
        // The caller can still be told "not applied", which a wait beyond draining would spoil.
        if self.node.shutdown.draining().is_cancelled() {
            return Err(shutting_down());
        }
        let _ = timeout(self.pause, self.cluster.views().changed()).await;
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        Ok(())
    }

    /// Answers a call here or elsewhere, wherever its slot is.
    pub async fn answer(
        mut self,
        caller: &Caller,
        call: Call,
        request: Bytes,
    ) -> Result<Reply, Failure> {
        let (slot, role, effect) = survey(call, &request)?;
        caller.check(role)?;
        loop {
            let view = self.cluster.view();
            let answer = match self.locate(&view, slot) {
                Ok(address) if address == self.cluster.address() => {
                    cache::answer_here(caller, call, request.clone()).await
                }
                Ok(address) => self.relay(caller, address, call, &request, effect).await,
                Err(failure) => Err(failure),
            };
            match answer {
                Ok(reply) => return Ok(reply),
                Err(failure) => self.recover(failure).await?,
            }
        }
    }

    async fn relay(
        &self,
        caller: &Caller,
        address: &str,
        call: Call,
        request: &Bytes,
        effect: Effect,
    ) -> Result<Reply, Failure> {
        let path = match call {
            Call::Operation(kind) => format!("/wane.v1.CacheService/{kind:?}"),
            Call::Other(method) => format!("/wane.v1.CacheService/{method:?}"),
        };
        let waits = matches!(call, Call::Other(Method::GetOrLease));
        let response = tokio::select! {
            response = self.forward(address, &path, request.clone(), effect) => response?,
            failure = caller.dismissed(Role::Write), if waits => return Err(failure),
        };
        let reply = Reply::relay(caller, &response).await;
        reply.map_err(|failure| after_the_fact(failure, effect))
    }
}

/// The slot of a call, the role that it needs, and whether it may be repeated.
fn survey(call: Call, request: &[u8]) -> Result<(u16, Role, Effect), Failure> {
    let (slot, writes) = match call {
        Call::Operation(kind) => {
            let operation = Operation::new(kind, request);
            (slots::of(operation.key), operation.writes())
        }
        Call::Other(Method::Txn) => operations::survey_txn(request)?,
        Call::Other(Method::Scan) => (scan::next_slot(request)?, false),
        // A lease that is granted to nobody only runs out.
        Call::Other(Method::GetOrLease) => {
            return Ok((key_slot(request)?, Role::Write, Effect::Read));
        }
        Call::Other(_) => (key_slot(request)?, true),
    };
    let role = if writes { Role::Write } else { Role::Read };
    Ok((slot, role, Effect::of(writes)))
}

/// For the requests whose first field is their key.
fn key_slot(request: &[u8]) -> Result<u16, Failure> {
    let (mut fields, mut key) = (Fields(request), &[][..]);
    while let Some((number, value)) = fields.read()? {
        if number == 1 {
            key = value.bytes()?;
        }
    }
    Ok(slots::of(key))
}

/// Whether the call was not applied, and may work in a moment or on another server.
pub fn is_passing(failure: &Failure) -> bool {
    matches!(
        Reason::from_name(&failure.reason),
        Some(Reason::Moved | Reason::NoPrimary | Reason::Loading | Reason::ShuttingDown)
    )
}

/// The failure to pass on an answer. Any other reason would say that a write was not applied.
pub fn after_the_fact(failure: Failure, effect: Effect) -> Failure {
    match effect {
        Effect::Read => failure,
        Effect::Write => Reason::OutcomeUnknown.failure(format!(
            "another server ran the write, but its answer is lost: {}",
            failure.message
        )),
    }
}
