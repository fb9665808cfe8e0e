//! How a server becomes a primary or a replica: at the start, and while it runs.
//!
//! A server writes only in a history that it began itself, so two never write in the same.
//! Everything here may wait for the disk and for the link's thread.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::MutexGuard;
use wane_engine::Role;
use wane_engine::feed::{Interest, Offsets, Subscription};
use wane_proto::Reason;
use wane_proto::v1::Failure;

use super::link::Link;
use super::status::Status;
use crate::node::Node;
use crate::persistence::{self, Loaded};

#[derive(Default)]
pub(super) struct Upstream {
    link: Option<Link>,
    /// Keeps a replica's feed recording, and so its position valid, from link to link.
    subscription: Option<Subscription>,
}

/// Loads the data directory, then takes the role that the flags and the directory give.
/// The keyspace's role is `Loading` until then. In a cluster the server is left a replica of
/// nobody, until it hears from etcd.
pub fn start(node: &Arc<Node>, listening: SocketAddr) -> anyhow::Result<()> {
    let args = &node.replication.args;
    let advertised = node
        .cluster
        .as_ref()
        .map(|cluster| cluster.address().to_owned());
    let name = advertised.or_else(|| args.replica_name.clone());
    *node.replication.name.lock() = name.unwrap_or_else(|| default_name(listening));
    let mut primary = args.replica_of.as_deref();
    let mut loaded = Loaded::Nothing;
    if let Some(persistence) = &node.persistence {
        loaded = persistence.load()?;
        if persistence.was_promoted_from(primary)? {
            primary = None;
        }
        let leads = primary.is_none() && node.cluster.is_none();
        match loaded {
            Loaded::Everything if leads => {
                // Others may have seen writes that the log lacks, or this may be an old backup.
                node.keyspace.feed().fork();
                persistence.continue_log();
                node.keyspace.feed().barrier();
            }
            Loaded::Everything => persistence.continue_log(),
            Loaded::Nothing if leads => persistence.continue_log(),
            Loaded::Nothing => {}
            // The evictions are in no log, so the old files would bring the keys back.
            Loaded::Part if leads => {
                disown_copy(node);
                persistence.restart_log();
            }
            Loaded::Part => drop_copy(node),
        }
    }
    let mut change = RoleChange::begin(node);
    let has_copy = loaded == Loaded::Everything;
    node.replication.has_copy.store(has_copy, Ordering::Release);
    match primary {
        Some(primary) => change.follow(primary)?,
        None if node.cluster.is_some() => change.demote(),
        None => change.lead(),
    }
    Ok(())
}

/// The right to change a server's role, which one caller has at a time.
pub struct RoleChange<'a> {
    node: &'a Arc<Node>,
    upstream: MutexGuard<'a, Upstream>,
}

impl<'a> RoleChange<'a> {
    pub fn begin(node: &'a Arc<Node>) -> Self {
        let upstream = node.replication.upstream.lock();
        Self { node, upstream }
    }

    /// Makes the server a replica of nobody. Afterwards its feed's head stands still.
    pub fn demote(&mut self) {
        let Node {
            keyspace,
            replication,
            ..
        } = &**self.node;
        self.upstream.subscription = Some(keyspace.feed().subscribe(Interest::NewValues));
        self.upstream.link = None;
        *replication.status.lock() = None;
        keyspace.set_role(Role::Replica);
    }

    /// Makes the server a replica of `primary`. It serves the copy that it has until the
    /// primary's replaces it, and without one is unready.
    pub fn follow(&mut self, primary: &str) -> anyhow::Result<()> {
        self.demote();
        let (node, status) = (self.node, Arc::new(Status::new(primary)));
        *node.replication.status.lock() = Some(status.clone());
        node.set_loading(!node.replication.has_copy());
        self.upstream.link = Some(Link::start(node.clone(), status)?);
        Ok(())
    }

    /// Makes a replica a primary, and says whether it was one.
    pub fn promote(&mut self) -> Result<bool, Failure> {
        let node = self.node;
        match node.keyspace.role() {
            Role::Primary => return Ok(false),
            Role::Loading => {
                let message = "the server is loading its data; promote it when that is done";
                return Err(Reason::Loading.failure(message));
            }
            Role::Replica => {}
        }
        let flag = &node.replication.args.replica_of;
        if let (Some(persistence), Some(primary)) = (&node.persistence, flag) {
            persistence.record_promotion(primary)?;
        }
        self.demote();
        if node.replication.has_copy() {
            change_history(node, || drop(node.keyspace.feed().fork()));
            node.keyspace.feed().barrier();
        } else {
            tracing::warn!("promoting a replica that has no copy of its primary's keys");
            if let Some(persistence) = &node.persistence {
                persistence.restart_log();
            }
        }
        self.lead();
        tracing::info!("promoted to primary");
        Ok(true)
    }

    /// Makes a replica the primary that its cluster has elected, in a history with this id.
    pub fn take_over(&mut self, history: u64) {
        let (node, feed) = (self.node, self.node.keyspace.feed());
        self.demote();
        if node.replication.has_copy() {
            change_history(node, || drop(feed.fork_as(history)));
            feed.barrier();
        } else {
            feed.fork_as(history);
            if let Some(persistence) = &node.persistence {
                persistence.restart_log();
            }
        }
        self.lead();
    }

    /// Lets the server write. Its history must be its own by now.
    fn lead(&mut self) {
        self.upstream.subscription = None;
        self.node.keyspace.set_role(Role::Primary);
        set_has_copy(self.node, true);
    }
}

/// Runs `change`, which continues the feed in another history.
pub(super) fn change_history(node: &Node, change: impl FnOnce()) {
    match &node.persistence {
        Some(persistence) => persistence.change_history(change),
        None => change(),
    }
}

/// Cuts off all that follow this server's keys, before they change in a way that no record
/// tells: the log, watchers, replicas, and writes that wait to be acknowledged.
pub(super) fn disown_copy(node: &Node) {
    let replication = &node.replication;
    replication.has_copy.store(false, Ordering::Release);
    replication.replacements.fetch_add(1, Ordering::AcqRel);
    replication.replicas.forget_all();
    if let Some(persistence) = &node.persistence {
        persistence.suspend_log();
    }
    let feed = node.keyspace.feed();
    feed.restore(persistence::new_history(), Offsets::default());
}

/// Leaves a replica empty and unready.
pub(super) fn drop_copy(node: &Node) {
    set_has_copy(node, false);
    disown_copy(node);
    node.keyspace.discard();
}

pub(super) fn set_has_copy(node: &Node, has_copy: bool) {
    node.replication.has_copy.store(has_copy, Ordering::Release);
    node.set_loading(!has_copy);
}

/// The same after a restart, so that a replica's old link and its new one count as one.
fn default_name(listening: SocketAddr) -> String {
    let system = rustix::system::uname();
    let host = system.nodename().to_string_lossy();
    let host = host.replace(|character| !super::is_name_character(character), "_");
    format!("{host}:{}", listening.port())
}
