//! In a cluster, sends a client to the server that has its keys, as Redis Cluster does.

use std::time::{Duration, Instant};

use tokio::time::sleep;
use wane_proto::slots;

use super::call::Call;
use super::command::{ANY_KEY, Command, WRITE};
use super::failure::Failure;
use super::requests::Requests;
use crate::cluster::{Cluster, Pass};

/// Slots change hands in milliseconds. Clients handle a short wait better than an error.
const PATIENCE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(2);

/// Waits a moment while one of the parsed commands could be neither run nor redirected.
pub async fn hesitate(cluster: &Cluster, requests: &mut Requests) {
    let began = Instant::now();
    while is_unsettled(cluster, requests) && began.elapsed() < PATIENCE {
        sleep(POLL).await;
    }
}

fn is_unsettled(cluster: &Cluster, requests: &Requests) -> bool {
    let (view, pass) = (cluster.view(), cluster.gate.pass());
    let first_keys = requests
        .chunk()
        .filter_map(|(command, args)| command?.keys(args).next());
    first_keys
        .map(slots::of)
        .filter(|&slot| !pass.admits(slot))
        .any(|slot| {
            let primary = view.owner(slot).and_then(|group| view.primary(group));
            pass.is_changing_hands(slot) || primary.is_none_or(|it| it.address == cluster.address())
        })
}

/// The right to run a command, or for EXEC the whole transaction, if it needs one.
#[inline(never)]
pub fn admit<'a>(cluster: &'a Cluster, call: &Call) -> Result<Option<Pass<'a>>, Failure> {
    let is_flush = |command: &Command| command.is(WRITE) && command.is(ANY_KEY);
    let committed = call.client.transaction.as_ref();
    let (slot, flushes) = match committed.filter(|_| call.command.is_exec()) {
        Some(transaction) => {
            let named = transaction
                .commands()
                .flat_map(|(command, args)| command.keys(args));
            let flushes = transaction.commands().any(|(command, _)| is_flush(command));
            (sole_slot(named.chain(call.client.watches.keys()))?, flushes)
        }
        None => (
            sole_slot(call.command.keys(call.args))?,
            is_flush(call.command),
        ),
    };
    if slot.is_none() && !flushes {
        return Ok(None);
    }
    let pass = cluster.gate.pass();
    match slot {
        Some(slot) if !pass.admits(slot) => Err(redirection(cluster, slot)),
        _ if flushes && !pass.is_leading() => Err(Failure::READ_ONLY),
        _ if flushes && !pass.admits_flush() => Err(changing_hands()),
        _ => Ok(Some(pass)),
    }
}

/// Whether a failure tells a client where or when to send its commands again.
pub fn is_redirection(failure: &Failure) -> bool {
    matches!(
        failure.code(),
        "MOVED" | "TRYAGAIN" | "CLUSTERDOWN" | "CROSSSLOT"
    )
}

fn sole_slot<'k>(keys: impl Iterator<Item = &'k [u8]>) -> Result<Option<u16>, Failure> {
    let mut slots = keys.map(slots::of);
    let first = slots.next();
    if slots.any(|slot| Some(slot) != first) {
        return Err(Failure::fixed(
            "CROSSSLOT Keys in request don't hash to the same slot",
        ));
    }
    Ok(first)
}

#[cold]
fn redirection(cluster: &Cluster, slot: u16) -> Failure {
    let view = cluster.view();
    match view.owner(slot).and_then(|group| view.primary(group)) {
        Some(primary) if primary.address != cluster.address() => {
            match endpoint(primary.resp_address) {
                Some((host, port)) => Failure::new(format!("MOVED {slot} {host}:{port}")),
                None => Failure::new(format!(
                    "CLUSTERDOWN slot {slot} is served by {}, which has no --resp-listen",
                    primary.address
                )),
            }
        }
        Some(_) if cluster.check_touch().is_ok() => changing_hands(),
        _ => Failure::new(format!("CLUSTERDOWN {}", cluster.refusal(slot).message)),
    }
}

fn changing_hands() -> Failure {
    Failure::fixed("TRYAGAIN Slots are changing hands")
}

/// The host, without brackets, and the port of an advertised address.
pub fn endpoint(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']), port.parse().ok()?))
}
