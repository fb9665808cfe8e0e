//! A server's part in a cluster.
//!
//! All that servers agree on is in `etcd`, and each follows it as a `view`. A server holds a
//! `lease` there. Its `agent` gives it the role that the view says, votes in an `election` when
//! its group has no primary, and as primary keeps the group's `roster`. The `gate` lets a request
//! touch a slot only on that slot's primary, and only while the lease is sure to last.
//!
//! A primary with more than its share, as the `plan` sees it, will `reshard`: it runs an `export`,
//! the other side an `import`, and one transaction in etcd hands the slots over.

mod agent;
mod args;
mod catch_up;
mod election;
mod etcd;
mod export;
mod gate;
mod import;
mod lease;
mod links;
mod plan;
mod reshard;
mod roster;
mod services;
mod slots;
mod status;
pub mod stored;
mod view;

use std::{
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::watch, task::JoinHandle, time::timeout};
use tokio_util::sync::CancellationToken;
use wane_engine::{Keyspace, feed::Interest};
use wane_proto::{Reason, v1::Failure};

use self::{
    agent::{Agent, Wishes},
    etcd::Etcd,
    gate::Gate,
    import::Stock,
    lease::Lease,
    links::Links,
    reshard::Progress,
};
pub use self::{
    args::Args, election::term_of, gate::Pass, services::add_services, slots::Slots, view::View,
};
use crate::node::Node;

/// How long a primary that is stopping waits for its successor.
const HANDOVER_PATIENCE: Duration = Duration::from_secs(5);
/// How long an election may take, once the old primary's lease has run out.
const ELECTION_PATIENCE: Duration = Duration::from_secs(3);
/// How long its winner may take to begin serving.
const TAKEOVER_PATIENCE: Duration = Duration::from_secs(1);

pub struct Cluster {
    pub gate: Arc<Gate>,
    args: Args,
    group: String,
    /// For gRPC and for RESP. Known once the listeners are bound, before the first view arrives.
    addresses: OnceLock<(String, String)>,
    etcd: Etcd,
    view: watch::Sender<Arc<View>>,
    lease: watch::Sender<Option<Arc<Lease>>>,
    wishes: watch::Sender<Wishes>,
    links: Links,
    stock: tokio::sync::Mutex<Stock>,
    progress: Mutex<Progress>,
    stop: CancellationToken,
    agent: Mutex<Option<JoinHandle<()>>>,
}

impl Cluster {
    /// `None` without `--etcd`.
    pub fn new(args: &Args, keyspace: &Keyspace) -> anyhow::Result<Option<Arc<Self>>> {
        let Some(group) = args.group.clone() else {
            return Ok(None);
        };
        let gate = Arc::new(Gate::new(group.clone()));
        let custodian = gate.clone();
        keyspace.limit_custody(Box::new(move |key| custodian.has_custody(key)));
        Ok(Some(Arc::new(Self {
            etcd: Etcd::new(args)?,
            args: args.clone(),
            group,
            gate,
            addresses: OnceLock::new(),
            view: watch::Sender::default(),
            lease: watch::Sender::default(),
            wishes: watch::Sender::default(),
            links: Links::default(),
            stock: tokio::sync::Mutex::default(),
            progress: Mutex::default(),
            stop: CancellationToken::new(),
            agent: Mutex::default(),
        })))
    }

    /// Settles what other servers and clients are to call this one.
    pub fn advertise(&self, grpc: SocketAddr, resp: Option<SocketAddr>) -> anyhow::Result<()> {
        let addresses = self.args.addresses(grpc, resp)?;
        self.addresses.get_or_init(|| addresses);
        Ok(())
    }

    /// Joins the cluster, once the data directory is loaded.
    pub fn join(self: &Arc<Self>, node: &Arc<Node>) {
        // Without a reader the feed would leave the history by which elections know this copy.
        let recording = node.keyspace.feed().subscribe(Interest::NewValues);
        let (cluster, chores_node) = (self.clone(), node.clone());
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(async move {
            let (_recording, node) = (recording, chores_node);
            tokio::join!(
                view::follow(&cluster, &node.keyspace),
                lease::hold(&cluster),
                reshard::run(&cluster, &node),
                import::shed_strays(&cluster, &node),
            )
        }));
        let agent = Agent::new(self.clone(), node.clone());
        *self.agent.lock() = Some(tokio::spawn(agent.run()));
    }

    /// Has another server take over, if this is a primary and one can.
    pub async fn hand_over(&self) {
        self.wishes.send_modify(|wishes| wishes.leave = true);
        let mut wishes = self.wishes.subscribe();
        let joined = self.agent.lock().is_some();
        let relieved = timeout(HANDOVER_PATIENCE, wishes.wait_for(|wishes| wishes.relieved));
        if joined && relieved.await.is_err() {
            tracing::warn!("no other server took over in time");
        }
    }

    /// Leaves at once, so that nobody waits for the lease to run out.
    pub async fn leave(&self) {
        self.stop.cancel();
        let agent = self.agent.lock().take();
        if let Some(agent) = agent {
            // A task that panicked has already said so.
            let _ = agent.await;
        }
        self.gate.close();
        let lease = self.lease.send_replace(None);
        if let Some(lease) = lease {
            lease.end();
            // It runs out by itself otherwise.
            let _ = self.etcd.revoke(lease.id).await;
        }
    }

    /// Ends an election that waits for absent servers. Says whether this server won.
    pub async fn force_election(&self) -> Result<bool, Failure> {
        match self.view().primary(&self.group) {
            Some(primary) if primary.address == self.address() => return Ok(false),
            Some(primary) => {
                return Err(Reason::InvalidArgument.failure(format!(
                    "the group has a primary, {}; stop that server to have it hand over",
                    primary.address
                )));
            }
            None => {}
        }
        self.wishes.send_modify(|wishes| wishes.force = true);
        let has_primary = |view: &View| view.primary(&self.group).is_some();
        let view = self.await_view(self.patience(), has_primary).await;
        self.wishes.send_modify(|wishes| wishes.force = false);
        let view = view.ok_or_else(|| self.no_primary(&self.group))?;
        let primary = view.primary(&self.group);
        Ok(primary.is_some_and(|primary| primary.address == self.address()))
    }

    pub fn address(&self) -> &str {
        self.addresses.get().map_or("", |(grpc, _)| grpc)
    }

    fn resp_address(&self) -> &str {
        self.addresses.get().map_or("", |(_, resp)| resp)
    }

    pub fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    /// Those of this server's group.
    pub fn slots(&self) -> Slots {
        self.view().map.slots_of(&self.group)
    }

    pub fn views(&self) -> watch::Receiver<Arc<View>> {
        self.view.subscribe()
    }

    /// The first view that is `wanted`, unless none comes in time.
    pub async fn await_view(
        &self,
        patience: Duration,
        wanted: impl Fn(&View) -> bool,
    ) -> Option<Arc<View>> {
        let mut views = self.views();
        let view = timeout(patience, views.wait_for(|view| wanted(view))).await;
        Some(view.ok()?.ok()?.clone())
    }

    /// A view whose slot map is no older than this call.
    pub async fn fresh_view(&self) -> Result<Arc<View>, Failure> {
        let revision = self.etcd.mod_revision(view::MAP).await;
        let revision = revision.map_err(|_| self.out_of_touch())?;
        let view = self.await_view(self.args.failover_timeout, |view| view.revision >= revision);
        view.await.ok_or_else(|| self.out_of_touch())
    }

    /// How long a call waits for a primary: enough for a failover.
    pub fn patience(&self) -> Duration {
        self.args.failover_timeout + ELECTION_PATIENCE
    }

    /// The right to touch the keys of one slot.
    pub fn admit(&self, slot: u16) -> Result<Pass<'_>, Failure> {
        let pass = Some(self.gate.pass()).filter(|pass| pass.admits(slot));
        pass.ok_or_else(|| self.refusal(slot))
    }

    /// The right to remove all of this server's keys.
    pub fn admit_flush(&self) -> Result<Pass<'_>, Failure> {
        let pass = Some(self.gate.pass()).filter(Pass::admits_flush);
        pass.ok_or_else(|| self.not_primary())
    }

    /// Why this server does not serve a slot.
    #[cold]
    pub fn refusal(&self, slot: u16) -> Failure {
        let view = self.view();
        let Some(group) = view.owner(slot) else {
            return self.unformed();
        };
        match view.primary(group) {
            Some(primary) if primary.address != self.address() => Reason::Moved.failure(format!(
                "slot {slot} is served by {}, the primary of the group {group}",
                primary.address
            )),
            _ => self.no_primary(group),
        }
    }

    #[cold]
    pub fn no_primary(&self, group: &str) -> Failure {
        if !self.is_in_touch() {
            return self.out_of_touch();
        }
        Reason::NoPrimary.failure(format!(
            "the group {group} is between primaries, or is handing slots over; \
             try again, and if this lasts see `wane cluster status`"
        ))
    }

    /// Why this server does not act for its group as a whole.
    pub fn not_primary(&self) -> Failure {
        match self.view().primary(&self.group) {
            Some(primary) if primary.address != self.address() => Reason::Moved.failure(format!(
                "this server is a replica; the primary of its group is {}",
                primary.address
            )),
            _ => self.no_primary(&self.group),
        }
    }

    #[cold]
    pub fn unformed(&self) -> Failure {
        if !self.is_in_touch() {
            return self.out_of_touch();
        }
        Reason::NoPrimary.failure("the cluster has not elected its first primary; try again")
    }

    /// Fails where the view may be very old.
    pub fn check_touch(&self) -> Result<(), Failure> {
        self.is_in_touch()
            .then_some(())
            .ok_or_else(|| self.out_of_touch())
    }

    fn is_in_touch(&self) -> bool {
        let is_leased = self
            .lease
            .borrow()
            .as_ref()
            .is_some_and(|lease| lease.is_valid());
        is_leased && self.view.borrow().revision > 0
    }

    fn out_of_touch(&self) -> Failure {
        Reason::NoPrimary.failure(format!(
            "this server is out of touch with etcd ({}); try another, or check etcd",
            self.etcd.error().as_deref().unwrap_or("no answer yet")
        ))
    }

    /// Waits a moment for a term to begin here. Others may learn of an election before its winner.
    pub async fn await_term(&self, term: u64) {
        let _ = timeout(TAKEOVER_PATIENCE, self.gate.until_opened(term)).await;
    }

    /// Decides whether a replica may follow this server, and so acknowledge its writes.
    pub fn vet_replica(&self, name: &str) -> Result<(), Failure> {
        let view = self.view();
        if self.gate.term().is_none() {
            return Err(Reason::NoPrimary.failure("this server is not its group's primary yet"));
        }
        let seated = view.group(&self.group).roster.contains_key(name);
        if !(seated && view.members.contains_key(name)) {
            return Err(Reason::InvalidArgument.failure(format!(
                "only members of the group {} may follow its primary; use --etcd and --group",
                self.group
            )));
        }
        Ok(())
    }
}

/// Runs work that takes the keyspace's locks or the disk for long, off the runtime's thread.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(done) => done,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is ending, and this task with it.
        Err(_) => std::future::pending().await,
    }
}
