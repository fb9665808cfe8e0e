//! The task that keeps a client's map current, from its first call on.
//!
//! It asks the gateway whenever a call has failed, and every second besides, since a primary that
//! has gone silent fails no call for a long time. If the gateway has no map, the next server that
//! has one takes its place. The task ends once it finds that the seed is a single server.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use tonic::Code;
use wane_proto::v1::{GetSlotMapRequest, GetSlotMapResponse};

use super::Shared;
use crate::connection::Connection;

const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A server that takes longer is passed over.
const PATIENCE: Duration = Duration::from_secs(2);
/// How often a primary that has never been reached is tried again.
const RECHECK: Duration = Duration::from_secs(5);

pub(super) async fn run(shared: Arc<Shared>) {
    shared.doubt.notified().await;
    tokio::select! {
        () = follow(&shared) => {}
        () = recheck(&shared) => {}
    }
}

async fn follow(shared: &Shared) {
    let mut turn = 0;
    loop {
        if !shared.map.borrow().is_unknown() {
            if shared.map.borrow().is_of_single_server() {
                return;
            }
            let _ = timeout(LONGEST_PAUSE, shared.doubt.notified()).await;
        }
        let gateway = shared.map.borrow().gateway.clone();
        let mut answered = ask(shared, gateway.clone()).await;
        if !answered && !Arc::ptr_eq(&gateway, &shared.seed) {
            answered = ask(shared, shared.seed.clone()).await;
        }
        if !answered {
            ask_another(shared, &gateway, &mut turn).await;
        }
        let is_unknown = shared.map.borrow().is_unknown();
        sleep(if is_unknown {
            LONGEST_PAUSE
        } else {
            SHORTEST_PAUSE
        })
        .await;
    }
}

/// Tries the next few of the cluster's servers.
async fn ask_another(shared: &Shared, failed: &Connection, turn: &mut usize) {
    const AT_A_TIME: usize = 3;
    let mut others = shared.map.borrow().servers().to_vec();
    others.retain(|address| address != failed.address());
    for _ in 0..AT_A_TIME.min(others.len()) {
        *turn = (*turn + 1) % others.len();
        if let Ok(server) = shared.settings.open_gateway(&others[*turn])
            && ask(shared, Arc::new(server)).await
        {
            return;
        }
    }
}

/// Reads a server's map and makes it the gateway. Gives false if it has none.
pub(super) async fn ask(shared: &Shared, server: Arc<Connection>) -> bool {
    let mut cluster = server.cluster();
    let answer = match timeout(PATIENCE, cluster.get_slot_map(GetSlotMapRequest {})).await {
        Ok(Ok(answer)) => answer.into_inner(),
        // A proxy may pass on only some services.
        Ok(Err(status)) if status.code() == Code::Unimplemented => GetSlotMapResponse::default(),
        _ => return false,
    };
    // A single server may have taken over the address of a member.
    if answer.revision == 0 && !Arc::ptr_eq(&server, &shared.seed) {
        return false;
    }
    let learn = |map: &mut super::Map| map.learn(server, answer, &shared.settings);
    shared.map.send_if_modified(learn);
    true
}

async fn recheck(shared: &Shared) {
    loop {
        sleep(RECHECK).await;
        let out_of_reach = shared.map.borrow().out_of_reach();
        for primary in out_of_reach {
            // The connection keeps the result.
            let _ = primary.probe(RECHECK).await;
        }
    }
}
