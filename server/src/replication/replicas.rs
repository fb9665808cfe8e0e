//! The replicas that are connected to this server, and what each has acknowledged.
//!
//! A replica that reconnects may have two links for a time, so replicas are counted by name.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;
use wane_engine::feed::Offsets;
use wane_proto::Reason;
use wane_proto::v1::{Failure, LinkState, ReplicaStats};

/// The most links that one server feeds.
const MAX_LINKS: usize = 64;

#[derive(Default)]
pub struct Replicas {
    roster: Mutex<Roster>,
    acknowledged: Notify,
}

#[derive(Default)]
struct Roster {
    links: Vec<Replica>,
    full_syncs: u64,
    resumed_syncs: u64,
}

/// One link to a replica.
#[derive(Clone)]
pub struct Replica {
    id: u64,
    pub name: String,
    /// `None` until it has a copy of this server's keys.
    pub acknowledged: Option<Offsets>,
    pub contact: Instant,
}

/// A link's place among the replicas, until it is dropped.
pub(super) struct Seat<'a> {
    replicas: &'a Replicas,
    id: u64,
}

impl Replicas {
    pub(super) fn admit(&self, name: &str, full_sync: bool) -> Result<Seat<'_>, Failure> {
        let mut roster = self.roster.lock();
        if roster.links.len() >= MAX_LINKS {
            return Err(Reason::Overloaded.failure(format!(
                "this server feeds {MAX_LINKS} replicas already; follow one of them instead"
            )));
        }
        if full_sync {
            roster.full_syncs += 1;
        } else {
            roster.resumed_syncs += 1;
        }
        let id = roster.full_syncs + roster.resumed_syncs;
        roster.links.push(Replica {
            id,
            name: name.to_owned(),
            acknowledged: None,
            contact: Instant::now(),
        });
        Ok(Seat { replicas: self, id })
    }

    /// Voids every acknowledgement, because the feed's offsets are about to mean something else.
    pub(super) fn forget_all(&self) {
        self.roster.lock().links.clear();
    }

    pub fn connected(&self) -> Vec<Replica> {
        self.roster.lock().links.clone()
    }

    /// Waits until `wanted` replicas have the records up to `offsets`.
    pub async fn settle(
        &self,
        offsets: &Offsets,
        wanted: usize,
        timeout: Duration,
    ) -> Result<(), Failure> {
        let enough = self.wait_until(|| self.holding(offsets) >= wanted);
        tokio::time::timeout(timeout, enough).await.map_err(|_| {
            Reason::OutcomeUnknown.failure(format!(
                "the write was applied, but only {} of {wanted} replicas had it after \
                 {timeout:?}, so a failover may lose it; check the replicas with `wane stats`",
                self.holding(offsets)
            ))
        })
    }

    async fn wait_until(&self, done: impl Fn() -> bool) {
        loop {
            let acknowledged = self.acknowledged.notified();
            if done() {
                return;
            }
            acknowledged.await;
        }
    }

    fn holding(&self, offsets: &Offsets) -> usize {
        let links = &self.roster.lock().links;
        let holds = |link: &Replica| link.holds(offsets);
        let counts = |&(index, link): &(usize, &Replica)| {
            let mut earlier = links[..index].iter();
            holds(link) && !earlier.any(|other| other.name == link.name && holds(other))
        };
        links.iter().enumerate().filter(counts).count()
    }

    /// How many links began with a full sync, and how many without.
    pub(super) fn syncs(&self) -> (u64, u64) {
        let roster = self.roster.lock();
        (roster.full_syncs, roster.resumed_syncs)
    }

    pub(super) fn stats(&self, head: u64) -> Vec<ReplicaStats> {
        let stats = |link: Replica| {
            let (state, has) = match link.acknowledged {
                Some(offsets) => (LinkState::Up, offsets.sum()),
                None => (LinkState::Syncing, 0),
            };
            ReplicaStats {
                name: link.name,
                state: state.into(),
                lag_records: head.saturating_sub(has),
                last_contact_ms: link.contact.elapsed().as_millis() as i64,
            }
        };
        self.connected().into_iter().map(stats).collect()
    }
}

impl Replica {
    pub fn holds(&self, offsets: &Offsets) -> bool {
        self.acknowledged.is_some_and(|has| has.covers(offsets))
    }
}

impl Seat<'_> {
    /// Waits until this replica has the records up to `offsets`.
    pub(super) async fn settle(&self, offsets: &Offsets) {
        let holds = |link: &Replica| link.id == self.id && link.holds(offsets);
        let done = || self.replicas.roster.lock().links.iter().any(holds);
        self.replicas.wait_until(done).await;
    }

    pub(super) fn acknowledge(&self, offsets: Option<Offsets>) {
        let mut roster = self.replicas.roster.lock();
        if let Some(link) = roster.links.iter_mut().find(|link| link.id == self.id) {
            link.acknowledged = offsets;
            link.contact = Instant::now();
        }
        drop(roster);
        self.replicas.acknowledged.notify_waiters();
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut roster = self.replicas.roster.lock();
        roster.links.retain(|link| link.id != self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_links_of_one_replica_count_once() {
        let (replicas, offsets) = (Replicas::default(), Offsets([3; 16]));
        let seats = ["a", "a", "b"].map(|name| replicas.admit(name, false).unwrap());
        seats[0].acknowledge(Some(offsets));
        seats[1].acknowledge(Some(offsets));
        seats[2].acknowledge(Some(Offsets([2; 16])));
        assert_eq!(replicas.holding(&offsets), 1);
        seats[2].acknowledge(Some(offsets));
        assert_eq!(replicas.holding(&offsets), 2);
    }
}
