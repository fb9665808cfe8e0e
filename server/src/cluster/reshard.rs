//! A primary's changes to the slot map: it begins moves, completes them, and clears dead ones.
//!
//! A move exists only while it is in the map, and leaves it in one transaction, with or without
//! its slots. Only its source completes it, and only while neither group has had an election.
//! Until then the source has every key, so an attempt that ends early is simply made again.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use tokio::time::timeout;

use super::{
    Cluster, Slots, View,
    etcd::Txn,
    export, plan,
    stored::{Handover, Move, SlotMap},
};
use crate::node::Node;

const TICK: Duration = Duration::from_millis(250);
/// The pause after a failed move doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A watcher that has been away for more handovers than this has lost its place.
const KEPT_HANDOVERS: usize = 128;
/// A group with no slots is forgotten once it has had no server for this long.
const FORGET_AFTER: Duration = Duration::from_secs(60);

/// Of the moves from this server.
#[derive(Clone, Default)]
pub(super) struct Progress {
    pub sent_bytes: u64,
    pub error: String,
}

pub(super) async fn run(cluster: &Cluster, node: &Arc<Node>) {
    let mut views = cluster.views();
    let (mut pause, mut not_before) = (TICK, Instant::now());
    let mut deserted = BTreeMap::new();
    loop {
        let _ = timeout(TICK, views.changed()).await;
        let view = views.borrow_and_update().clone();
        if !cluster.gate.pass().is_leading() {
            deserted.clear();
            continue;
        }
        if let Some(txn) = clear_up(&view, &cluster.group, &mut deserted) {
            // The client has logged a failure, and the next round tries again.
            let _ = cluster.commit(txn).await;
            continue;
        }
        if plan::is_balanced(&view) {
            cluster.progress.lock().error.clear();
        }
        let is_ready = Instant::now() >= not_before && !cluster.wishes.borrow().leave;
        let Some(attempt) = plan::next_move(&view, &cluster.group).filter(|_| is_ready) else {
            continue;
        };
        let outcome = make(cluster, node, &view, &attempt).await;
        let error = outcome.err().map(|error| {
            let error = format!("moving slots to the group {} failed: {error:#}", attempt.to);
            tracing::warn!("{error}");
            error
        });
        (pause, not_before) = match error {
            Some(_) => (LONGEST_PAUSE.min(pause * 2), Instant::now() + pause),
            None => (TICK, not_before),
        };
        *cluster.progress.lock() = Progress {
            sent_bytes: 0,
            error: error.unwrap_or_default(),
        };
        views.mark_changed();
    }
}

/// Removes the moves that nobody is making, and the groups that are gone for good.
fn clear_up(view: &View, own: &str, deserted: &mut BTreeMap<String, Instant>) -> Option<Txn> {
    let is_dead = |attempt: &Move| attempt.from == own || !view.can_finish(attempt);
    if view.map.moves.iter().any(is_dead) {
        let mut map = SlotMap::clone(&view.map);
        map.moves.retain(|attempt| !is_dead(attempt));
        return Some(view.put_map(Txn::default(), &map));
    }
    let slotless = view
        .map
        .shares
        .iter()
        .filter(|(_, share)| share.slots.is_empty());
    let gone = slotless.filter(|(group, _)| view.members_of(group).next().is_none());
    let since = |group: &String| deserted.get(group).copied().unwrap_or_else(Instant::now);
    *deserted = gone
        .map(|(group, _)| (group.clone(), since(group)))
        .collect();
    let (group, _) = deserted
        .iter()
        .find(|(_, since)| since.elapsed() > FORGET_AFTER)?;
    let mut map = SlotMap::clone(&view.map);
    map.shares.remove(group);
    Some(view.put_map(view.delete_group(Txn::default(), group), &map))
}

/// Makes one attempt. What it leaves in the map is cleared up next, which also reopens its slots.
async fn make(
    cluster: &Cluster,
    node: &Arc<Node>,
    view: &View,
    attempt: &Move,
) -> anyhow::Result<()> {
    let mut map = SlotMap::clone(&view.map);
    map.moves.push(attempt.clone());
    if !cluster.commit(view.put_map(Txn::default(), &map)).await? {
        return Ok(());
    }
    let (began, slots) = (Instant::now(), Slots::new(&attempt.slots).len());
    tracing::info!(slots, "moving slots to the group {}", attempt.to);
    let is_on = |view: &View| view.map.moves.contains(attempt) && view.can_finish(attempt);
    let target = view.primary(&attempt.to).context("it has no primary")?;
    let mut views = cluster.views();
    let handover = tokio::select! {
        handover = export::run(cluster, node, attempt, target.address) => handover?,
        _ = views.wait_for(|view| !is_on(view)) => bail!("one of the two groups lost its primary"),
    };
    let version_floor = node.keyspace.version_floor().get();
    loop {
        let view = cluster.view();
        if !is_on(&view) {
            bail!("one of the two groups lost its primary");
        }
        let mut map = SlotMap::clone(&view.map);
        map.moves.retain(|other| other != attempt);
        map.version_floor = map.version_floor.max(version_floor);
        hand_over(&mut map, handover.clone());
        let txn = view.rest_on_group(Txn::default(), &attempt.from);
        let txn = view.rest_on_group(txn, &attempt.to);
        if cluster.commit(view.put_map(txn, &map)).await? {
            let bytes = cluster.progress.lock().sent_bytes;
            tracing::info!(slots, bytes, took = ?began.elapsed(), "moved slots to the group {}", attempt.to);
            return Ok(());
        }
    }
}

pub(super) fn hand_over(map: &mut SlotMap, handover: Handover) {
    let slots = Slots::new(&handover.slots);
    let from = &map.slots_of(&handover.from) - &slots;
    let to = &map.slots_of(&handover.to) | &slots;
    for (group, slots) in [(&handover.from, from), (&handover.to, to)] {
        map.shares.entry(group.clone()).or_default().slots = slots.into_bounds();
    }
    map.handover_count += 1;
    map.handovers.push(handover);
    let surplus = map.handovers.len().saturating_sub(KEPT_HANDOVERS);
    map.handovers.drain(..surplus);
}
