//! What `GetStatus` reports: the view, and what each primary adds to it.

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::join_all;
use tokio::time::timeout;
use wane_proto::v1::{GetStatusResponse, GroupStatus, MemberRole, MemberStatus, MoveStatus};

use super::{
    Cluster, Slots, View, election, plan,
    stored::{Member, Move, ReportRequest, ReportResponse},
};
use crate::{node::Node, replication::describe};

const REPORT_PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn gather(cluster: &Cluster, node: &Node) -> GetStatusResponse {
    let view = cluster.view();
    let joining = view.members.values().map(|member| &member.group);
    let names: BTreeSet<_> = view.map.shares.keys().chain(joining).collect();
    let reports = join_all(names.iter().map(|name| ask(cluster, node, &view, name))).await;
    let reports: Vec<_> = names.into_iter().zip(reports).collect();
    let describe_move = |attempt: &Move| {
        let source = reports.iter().find(|(name, _)| **name == attempt.from);
        let report = source.and_then(|(_, report)| report.as_ref().ok());
        MoveStatus {
            from_group: attempt.from.clone(),
            to_group: attempt.to.clone(),
            slots: Slots::new(&attempt.slots).to_ranges(),
            sent_bytes: report.map_or(0, |report| report.sent_bytes),
        }
    };
    let all_joined = reports.len() == view.map.shares.len();
    GetStatusResponse {
        groups: reports
            .iter()
            .map(|(name, report)| group(&view, name, report))
            .collect(),
        moves: view.map.moves.iter().map(describe_move).collect(),
        balanced: all_joined && plan::is_balanced(&view),
        etcd_error: cluster.etcd.error().unwrap_or_default(),
    }
}

/// The report of a group's primary, or why there is none.
async fn ask(
    cluster: &Cluster,
    node: &Node,
    view: &View,
    name: &str,
) -> Result<ReportResponse, String> {
    let Some(primary) = view.primary(name) else {
        if view.members_of(name).next().is_none() {
            return Err("none of its servers is running".to_owned());
        }
        return Err(match election::decide(view, name, true) {
            Ok(winner) => format!("{} is about to take over", winner.address),
            Err(wait) => wait,
        });
    };
    let peer = cluster.peer(node, primary.address);
    let mut peer = peer.map_err(|error| error.to_string())?;
    match timeout(REPORT_PATIENCE, peer.report(ReportRequest {})).await {
        Ok(Ok(report)) => Ok(report.into_inner()),
        Ok(Err(status)) => Err(format!("cannot ask its primary: {}", describe(&status))),
        Err(_) => Err("its primary does not answer".to_owned()),
    }
}

fn group(view: &View, name: &str, report: &Result<ReportResponse, String>) -> GroupStatus {
    let (primary, known) = (view.primary(name), report.as_ref().ok());
    let member = |(address, member): (&str, &Member)| {
        let lag_records = known.and_then(|report| report.lag_records.get(address).copied());
        let role = if primary.is_some_and(|primary| primary.address == address) {
            MemberRole::Primary
        } else if lag_records.is_some() {
            MemberRole::Replica
        } else if known.is_some_and(|report| report.syncing.iter().any(|each| each == address)) {
            MemberRole::Syncing
        } else {
            MemberRole::Detached
        };
        MemberStatus {
            address: address.to_owned(),
            resp_address: member.resp_address.clone(),
            role: role.into(),
            lag_records,
        }
    };
    let mut members: Vec<_> = view.members_of(name).map(member).collect();
    members.sort_by_key(|member| member.role);
    GroupStatus {
        name: name.to_owned(),
        slots: view.map.slots_of(name).to_ranges(),
        term: view.group(name).term,
        draining: view
            .map
            .shares
            .get(name)
            .is_some_and(|share| share.draining),
        members,
        keys: known.map(|report| report.keys),
        problem: report
            .as_ref()
            .map_or_else(String::clone, |report| report.move_error.clone()),
    }
}

pub(super) fn report(cluster: &Cluster, node: &Node) -> ReportResponse {
    let progress = cluster.progress.lock().clone();
    let mut report = ReportResponse {
        keys: node.keyspace.session().key_count(),
        sent_bytes: progress.sent_bytes,
        move_error: progress.error,
        ..ReportResponse::default()
    };
    let head = node.keyspace.feed().head().offsets.sum();
    for replica in node.replication.replicas.connected() {
        match replica.acknowledged {
            Some(has) => drop(
                report
                    .lag_records
                    .insert(replica.name, head.saturating_sub(has.sum())),
            ),
            None => report.syncing.push(replica.name),
        }
    }
    report
}
