//! Gives this server the role that the view says, and stands for election.
//!
//! Each step looks at the whole view and does what is missing. So a write to etcd whose outcome
//! is unknown needs no care: the next step sees whether it happened.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use tokio::time::sleep;
use wane_engine::Version;

use super::{
    Cluster, Slots, View, blocking, catch_up, election,
    etcd::Txn,
    lease::Lease,
    roster::Roster,
    stored::{Ballot, Group, Member, SlotMap},
};
use crate::{node::Node, replication::RoleChange};

const TICK: Duration = Duration::from_millis(100);
/// How long a primary that resigns lets its replicas catch up over their links.
const LAST_WRITES_PATIENCE: Duration = Duration::from_secs(1);
/// A wait that is shorter than this is part of any election, and not worth a warning.
const USUAL_WAIT: Duration = Duration::from_secs(1);

/// What the rest of the server asks of the agent.
#[derive(Clone, Copy, Default)]
pub(super) struct Wishes {
    pub leave: bool,
    pub force: bool,
    /// The answer to `leave`: staying any longer would not help the group.
    pub relieved: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// A replica of nobody.
    Idle,
    Following {
        term: u64,
    },
    Leading {
        term: u64,
    },
}

pub(super) struct Agent {
    cluster: Arc<Cluster>,
    node: Arc<Node>,
    member: Member,
    role: Role,
    /// The lease and the term of its last office, which it never takes up twice.
    last_office: (i64, u64),
    roster: Roster,
    /// What it waits for, and since when, until that is logged.
    waiting: Option<(String, Option<Instant>)>,
}

impl Agent {
    pub(super) fn new(cluster: Arc<Cluster>, node: Arc<Node>) -> Self {
        Self {
            member: Member {
                group: cluster.group.clone(),
                resp_address: cluster.resp_address().to_owned(),
                incarnation: rand::random(),
                ..Member::default()
            },
            role: Role::Idle,
            last_office: (0, 0),
            roster: Roster::default(),
            waiting: None,
            cluster,
            node,
        }
    }

    pub(super) async fn run(mut self) {
        let cluster = self.cluster.clone();
        let mut views = cluster.views();
        let (mut leases, mut wishes) = (cluster.lease.subscribe(), cluster.wishes.subscribe());
        while !cluster.stop.is_cancelled() {
            let view = views.borrow_and_update().clone();
            let lease = leases.borrow_and_update().clone();
            let wished = *wishes.borrow_and_update();
            match self.step(&view, lease, wished).await {
                Ok(()) => self.waiting = None,
                Err(cause) => self.note_wait(format!("{cause:#}")),
            }
            if wished.leave && !wished.relieved && self.is_relieved(&view) {
                cluster.wishes.send_modify(|wishes| wishes.relieved = true);
            }
            tokio::select! {
                _ = views.changed() => {}
                _ = leases.changed() => {}
                _ = wishes.changed() => {}
                () = cluster.stop.cancelled() => {}
                () = sleep(TICK) => {}
            }
        }
    }

    async fn step(
        &mut self,
        view: &View,
        lease: Option<Arc<Lease>>,
        wishes: Wishes,
    ) -> anyhow::Result<()> {
        let cluster = self.cluster.clone();
        let (name, address) = (&cluster.group[..], cluster.address());
        let Some(lease) = lease.filter(|_| view.revision > 0) else {
            self.stand_by().await;
            return Ok(());
        };
        let (group, primary) = (view.group(name), view.primary(name));
        let in_office = primary.is_some_and(|primary| primary.lease == lease.id);
        let office = (lease.id, group.term);
        let registered = view.members.get(address);
        let is_seated = group.roster.contains_key(address)
            && registered.is_some_and(|registered| registered.lease == lease.id);
        match primary {
            Some(_) if in_office && self.last_office != office => self.lead(view, &lease).await,
            Some(_) if in_office => {}
            Some(primary) if primary.address != address && is_seated => {
                self.follow(primary.address, primary.term).await?;
            }
            _ => self.stand_by().await,
        }
        if in_office && wishes.leave && self.has_successor(view) {
            self.resign().await;
        }

        self.member.leaving = wishes.leave;
        self.member.ballot = primary.is_none().then(|| self.ballot(group, wishes.force));
        if registered.is_some_and(|registered| registered.lease != lease.id) {
            anyhow::bail!(
                "waiting for the lease of an earlier server at {address} to run out; \
                 if this lasts, two servers have the same --advertise"
            );
        }
        let txn = if registered.is_none_or(|registered| **registered != self.member) {
            Some(view.put_member(address, &self.member, lease.id))
        } else if primary.is_none() {
            self.stand(view, &lease).await?
        } else if in_office {
            let next = match self.role {
                Role::Leading { .. } => self.roster.revise(&self.node, view, name),
                _ => Some(Group {
                    lease: 0,
                    ..Group::clone(group)
                }),
            };
            next.map(|next| view.put_group(Txn::default(), name, &next))
        } else {
            None
        };
        if let Some(txn) = txn {
            // The client has logged a failure, and the next step tries again.
            let _ = cluster.commit(txn).await;
        }
        Ok(())
    }

    fn ballot(&self, group: &Group, forced: bool) -> Ballot {
        let (keyspace, replication) = (&self.node.keyspace, &self.node.replication);
        let copy = replication
            .has_copy()
            .then(|| keyspace.feed().head().encode());
        Ballot {
            term: group.term + 1,
            position: copy.unwrap_or_default(),
            intact: !replication.has_dropped_copy(),
            has_keys: keyspace.session().key_count() > 0,
            forced,
        }
    }

    /// The transaction that makes this server primary, if it has won.
    async fn stand(&self, view: &View, lease: &Lease) -> anyhow::Result<Option<Txn>> {
        let (cluster, node) = (&*self.cluster, &self.node);
        let (name, address) = (&cluster.group[..], cluster.address());
        let waited = lease.granted.elapsed() > cluster.args.failover_timeout;
        let winner = election::decide(view, name, waited).map_err(anyhow::Error::msg)?;
        if winner.address != address {
            return Ok(None);
        }
        let mut group = Group::clone(view.group(name));
        let forced = self.member.ballot.as_ref().is_some_and(|cast| cast.forced);
        for (voter, theirs) in winner.ahead {
            if let Err(error) = catch_up::take(cluster, node, voter, theirs).await {
                let error = error.context(format!("cannot take the last writes from {voter}"));
                if group.sync_replicas > 0 && !forced {
                    return Err(error);
                }
                tracing::warn!("{error:#}");
            }
        }
        let copies = node.replication.sync_replicas().into();
        group.sync_replicas = match group.term {
            0 => copies,
            _ => group.sync_replicas.min(copies),
        };
        (group.term, group.lease) = (group.term + 1, lease.id);
        group.primary = address.to_owned();
        group
            .roster
            .insert(address.to_owned(), self.member.incarnation);
        let mut txn = view.put_group(view.rest_on_member(Txn::default(), address), name, &group);
        if !view.map.shares.contains_key(name) {
            let mut map = SlotMap::clone(&view.map);
            let is_first = map.shares.is_empty();
            let share = map.shares.entry(name.to_owned()).or_default();
            if is_first {
                share.slots = Slots::all().into_bounds();
            }
            txn = view.put_map(txn, &map);
        }
        Ok(Some(txn))
    }

    async fn lead(&mut self, view: &View, lease: &Arc<Lease>) {
        self.stand_by().await;
        let (node, term) = (self.node.clone(), view.group(&self.cluster.group).term);
        let floor = Version::new(view.map.version_floor);
        node.replication.term.store(term, Ordering::Release);
        blocking(move || {
            node.keyspace.raise_version_floor(floor);
            RoleChange::begin(&node).take_over(election::new_history(term));
        })
        .await;
        (self.role, self.last_office) = (Role::Leading { term }, (lease.id, term));
        self.roster = Roster::default();
        self.cluster.gate.open(term, lease.clone());
        tracing::info!(term, "primary of the group {}", self.cluster.group);
    }

    async fn follow(&mut self, primary: &str, term: u64) -> anyhow::Result<()> {
        if self.role != (Role::Following { term }) {
            self.stand_by().await;
            let (node, primary) = (self.node.clone(), primary.to_owned());
            node.replication.term.store(term, Ordering::Release);
            blocking(move || RoleChange::begin(&node).follow(&primary)).await?;
            self.role = Role::Following { term };
        }
        Ok(())
    }

    /// Afterwards the feed stands still.
    async fn stand_by(&mut self) {
        match std::mem::replace(&mut self.role, Role::Idle) {
            Role::Idle => return,
            Role::Following { .. } => {}
            Role::Leading { term } => {
                self.cluster.gate.close();
                tracing::info!(term, "no longer primary");
            }
        }
        let node = self.node.clone();
        blocking(move || RoleChange::begin(&node).demote()).await;
    }

    /// Stops writing, and lets the writes that wait for replicas get their answers.
    async fn resign(&mut self) {
        if self.role == Role::Idle {
            return;
        }
        self.stand_by().await;
        let Node {
            keyspace,
            replication,
            ..
        } = &*self.node;
        let head = keyspace.feed().head().offsets;
        let wanted = replication.sync_replicas().max(1).into();
        let caught_up = replication
            .replicas
            .settle(&head, wanted, LAST_WRITES_PATIENCE);
        if caught_up.await.is_ok() {
            // A write that is woken by the same acknowledgement must see it before the link ends.
            sleep(TICK / 10).await;
        }
    }

    fn has_successor(&self, view: &View) -> bool {
        let stays = |name| view.members.get(name).is_some_and(|member| !member.leaving);
        let replicas = self.node.replication.replicas.connected();
        let mut replicas = replicas.iter();
        replicas.any(|replica| replica.acknowledged.is_some() && stays(&replica.name))
    }

    fn is_relieved(&self, view: &View) -> bool {
        let (name, address) = (&self.cluster.group[..], self.cluster.address());
        let mut others = view.members_of(name).filter(|&(other, _)| other != address);
        let is_alone = others.all(|(_, member)| member.leaving);
        let is_replaced = view
            .primary(name)
            .is_some_and(|primary| primary.address != address);
        is_alone || is_replaced || !self.cluster.is_in_touch()
    }

    fn note_wait(&mut self, cause: String) {
        match &mut self.waiting {
            Some((known, since)) if *known == cause => {
                if since
                    .take_if(|since| since.elapsed() > USUAL_WAIT)
                    .is_some()
                {
                    tracing::warn!("{cause}");
                }
            }
            waiting => *waiting = Some((cause, Some(Instant::now()))),
        }
    }
}
