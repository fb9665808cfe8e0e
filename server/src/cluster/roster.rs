//! A primary's upkeep of its group's roster, on which elections rely.
//!
//! A server gets a seat before it may follow, and so before it can acknowledge a write. A seat is
//! taken away, or passed to a restarted server, only once enough replicas have every write that
//! its holder may have acknowledged.

use std::time::{Duration, Instant};

use wane_engine::feed::Offsets;

use super::{View, stored::Group};
use crate::{node::Node, replication::Replica};

/// After this, a server that is gone is no longer waited for, though no replica has replaced it.
/// Only where replication is asynchronous.
const ABSENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Roster {
    checkpoint: Option<Checkpoint>,
}

/// The roster as it should be, and what replicas must have before it may become so.
struct Checkpoint {
    wanted: Group,
    head: Offsets,
    taken: Instant,
}

impl Roster {
    /// The group's next record, if it is time for one.
    pub(super) fn revise(&mut self, node: &Node, view: &View, name: &str) -> Option<Group> {
        let current: &Group = view.group(name);
        let live = || {
            let members = view.members_of(name);
            members.map(|(address, member)| (address.to_owned(), member.incarnation))
        };
        let mut next = current.clone();
        next.roster
            .extend(live().filter(|(address, _)| !current.roster.contains_key(address)));
        if next != *current {
            return Some(next);
        }

        let copies = node.replication.sync_replicas();
        let replicas = node.replication.replicas.connected();
        let is_linked = |address: &str| replicas.iter().any(|replica| replica.name == address);
        next.roster.retain(|address, _| is_linked(address));
        next.roster.extend(live());
        next.sync_replicas = copies.into();
        let Some(checkpoint) = self.checkpoint.as_ref().filter(|old| old.wanted == next) else {
            self.checkpoint = (next != *current).then(|| Checkpoint {
                wanted: next,
                head: node.keyspace.feed().head().offsets,
                taken: Instant::now(),
            });
            return None;
        };
        let shrinks = next.roster.len() < current.roster.len();
        let needed = match copies {
            0 => usize::from(shrinks && checkpoint.taken.elapsed() < ABSENCE),
            copies => copies.into(),
        };
        let holders = next.roster.keys();
        let holders =
            holders.filter(|address| has(&replicas, address, &checkpoint.head, checkpoint.taken));
        (holders.count() >= needed)
            .then(|| self.checkpoint.take())?
            .map(|done| done.wanted)
    }
}

/// Whether the replica at `address` has said, after `since`, that it has the records up to `head`.
/// An older word may be that of a process that has died.
pub(super) fn has(replicas: &[Replica], address: &str, head: &Offsets, since: Instant) -> bool {
    let mut links = replicas.iter().filter(|replica| replica.name == address);
    links.any(|link| link.holds(head) && link.contact > since)
}
