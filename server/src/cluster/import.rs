//! The target's side of a move, and the removal of keys whose slots a group does not have.
//!
//! Imported keys are this primary's own changes, so its log and its replicas get them, and all
//! of those have them before the source hands over. Keys that a move has left behind, on either
//! side, are never served, and are dropped before their slots can arrive again.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail, ensure};
use tokio::time::{sleep, timeout};
use wane_engine::feed::{Position, Records};

use super::{
    Cluster, Slots, blocking,
    stored::{ImportRequest, Step},
};
use crate::node::Node;

const TICK: Duration = Duration::from_millis(250);
/// How far this server's view may be behind the source's.
const VIEW_PATIENCE: Duration = Duration::from_secs(2);
const REPLICA_PATIENCE: Duration = Duration::from_secs(10);
const REPLICA_POLL: Duration = Duration::from_millis(1);

/// What a primary knows of its own keys. Locked for as long as any are imported or dropped.
#[derive(Default)]
pub(super) struct Stock {
    term: u64,
    /// The slots in which there may be keys.
    slots: Slots,
    /// The move that has begun, and the gate's count of flushes at that time.
    arriving: Option<(u64, u64)>,
}

/// Takes one step of a move. It must not be cancelled, which would free the stock too early.
pub(super) async fn step(
    cluster: &Cluster,
    node: &Arc<Node>,
    request: ImportRequest,
) -> anyhow::Result<Position> {
    let id = request.move_id;
    let known = cluster.await_view(VIEW_PATIENCE, |view| view.map.find_move(id).is_some());
    if let Some(attempt) = known.await.as_ref().and_then(|view| view.map.find_move(id)) {
        cluster.await_term(attempt.to_term).await;
    }
    let mut stock = cluster.stock.lock().await;
    let view = cluster.view();
    let attempt = view
        .map
        .find_move(id)
        .filter(|found| found.to == cluster.group);
    let attempt = attempt.context("it does not know of the move")?;
    ensure!(
        stock.enter_term(cluster) == Some(attempt.to_term),
        "it is not primary"
    );
    let step = Step::try_from(request.step).context("it is of an older release")?;
    if step == Step::Begin {
        let slots = Slots::new(&attempt.slots);
        stock.shed(cluster, node, &slots).await?;
        stock.slots = &stock.slots | &slots;
        stock.arriving = Some((id, cluster.gate.flushes()));
    } else if step == Step::Finish {
        cluster.gate.suspend(attempt);
    }
    ensure!(
        stock.arriving == Some((id, cluster.gate.flushes())),
        "its keys were flushed meanwhile"
    );
    if step == Step::Records {
        writable(node).await?;
        let keyspace = node.keyspace.clone();
        blocking(move || {
            let records = Records::new(&request.records).collect::<Result<Vec<_>, _>>()?;
            let effects: Vec<_> = records.iter().flat_map(|record| record.effects()).collect();
            anyhow::Ok(keyspace.import(&effects)?)
        })
        .await?;
        return Ok(node.keyspace.feed().head());
    }
    drop(stock);
    secure(cluster, node).await
}

/// Waits until the log and every replica have all records so far, whatever `--sync-replicas` is.
/// The source is about to drop its copy, so a failover here must not lose them.
async fn secure(cluster: &Cluster, node: &Node) -> anyhow::Result<Position> {
    let (head, began) = (node.keyspace.feed().head(), Instant::now());
    loop {
        let (view, replicas) = (cluster.view(), node.replication.replicas.connected());
        let has_all = |address: &str| {
            let mut links = replicas.iter().filter(|replica| replica.name == address);
            address == cluster.address() || links.any(|link| link.holds(&head.offsets))
        };
        let mut members = view.members_of(&cluster.group);
        match members.find(|(address, member)| !member.leaving && !has_all(address)) {
            None => break,
            Some((address, _)) if began.elapsed() > REPLICA_PATIENCE => {
                bail!("its replica {address} does not keep up")
            }
            Some(_) => sleep(REPLICA_POLL + began.elapsed() / 8).await,
        }
    }
    let settled = node.settle(Some(head.offsets)).await;
    settled.map_err(|failure| anyhow!(failure.message))?;
    Ok(head)
}

/// Drops the keys of slots that the group neither has nor is being given, for good.
pub(super) async fn shed_strays(cluster: &Cluster, node: &Arc<Node>) {
    let mut views = cluster.views();
    loop {
        let _ = timeout(TICK, views.changed()).await;
        let mut stock = cluster.stock.lock().await;
        let (Some(term), view) = (stock.enter_term(cluster), cluster.view()) else {
            continue;
        };
        if view
            .primary(&cluster.group)
            .is_none_or(|primary| primary.term != term)
        {
            continue;
        }
        let arriving = view
            .map
            .moves
            .iter()
            .filter(|each| each.to == cluster.group);
        let strays = arriving.fold(
            &stock.slots - &view.map.slots_of(&cluster.group),
            |strays, attempt| &strays - &Slots::new(&attempt.slots),
        );
        if let Err(error) = stock.shed(cluster, node, &strays).await {
            tracing::debug!("cannot drop the keys of other groups yet: {error:#}");
        }
    }
}

impl Stock {
    /// The term in which this server is primary. A new primary may have inherited any keys.
    fn enter_term(&mut self, cluster: &Cluster) -> Option<u64> {
        let term = cluster.gate.term()?;
        if term != self.term {
            (self.term, self.slots, self.arriving) = (term, Slots::all(), None);
        }
        Some(term)
    }

    async fn shed(
        &mut self,
        cluster: &Cluster,
        node: &Arc<Node>,
        slots: &Slots,
    ) -> anyhow::Result<()> {
        let mut cursor = (!(&self.slots & slots).is_empty()).then_some(0);
        while let Some(from) = cursor {
            writable(node).await?;
            ensure!(cluster.gate.term() == Some(self.term), "it is not primary");
            let (keyspace, slots) = (node.keyspace.clone(), slots.clone());
            cursor = blocking(move || keyspace.shed(from, |key| slots.contains_key(key))).await?;
        }
        self.slots = &self.slots - slots;
        Ok(())
    }
}

async fn writable(node: &Node) -> anyhow::Result<()> {
    node.writable()
        .await
        .map_err(|failure| anyhow!(failure.message))
}
