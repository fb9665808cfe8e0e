//! In a cluster, runs a batch on the servers that have its slots, all at once.
//!
//! A server that refuses an operation refuses all later ones of that slot too. So the operations
//! on a key keep their order, even where some of them take several attempts.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;
use futures_util::future::join_all;
use wane_proto::{Reason, slots, v1::Failure};

use super::{Halt, Operation, Outcomes, Pace, list, outcomes::failure_in, run};
use crate::{
    access::Role,
    grpc::{
        caller::Caller,
        requests::PREFIX_BYTES,
        responder::Reply,
        routing::{Effect, Router, after_the_fact, is_passing},
        wire::{Fields, Malformed, PutFields},
    },
};

struct Part {
    encoded: Bytes,
    slot: u16,
    effect: Effect,
    /// `None` while it is to be tried.
    outcome: Option<Result<Bytes, Failure>>,
}

pub async fn split(
    mut router: Router<'_>,
    caller: &Caller,
    message: &Bytes,
) -> Result<Reply, Failure> {
    caller.check(Role::Read)?;
    let may_write = caller.check(Role::Write);
    let part = |(operation, encoded): (&Operation, _)| Part {
        encoded,
        slot: slots::of(operation.key),
        effect: Effect::of(operation.writes()),
        outcome: may_write
            .clone()
            .err()
            .filter(|_| operation.writes())
            .map(Err),
    };
    let mut parts: Vec<_> = list(message)?
        .iter()
        .zip(items(message)?)
        .map(part)
        .collect();
    let mut outcomes = Outcomes::for_batch(caller, parts.len()).await?;
    while let Some(failure) = attempt(&router, caller, &mut parts).await {
        if let Err(failure) = router.recover(failure).await {
            for part in &mut parts {
                part.outcome.get_or_insert_with(|| Err(failure.clone()));
            }
        }
    }
    for part in parts {
        let passed = match part
            .outcome
            .expect("attempts go on until each has an outcome")
        {
            Ok(outcome) => pass_on(&mut outcomes, &outcome)
                .await
                .map_err(|failure| after_the_fact(failure, part.effect)),
            Err(failure) => Err(failure),
        };
        passed.unwrap_or_else(|failure| outcomes.put_failure(failure));
    }
    Ok(outcomes.into_reply())
}

/// Tries each operation that has no outcome. Returns why one still has none, if so.
async fn attempt(router: &Router<'_>, caller: &Caller, parts: &mut [Part]) -> Option<Failure> {
    let (view, mut obstacle) = (router.cluster.view(), None);
    let mut by_server = BTreeMap::<_, Vec<_>>::new();
    for part in parts.iter_mut().filter(|part| part.outcome.is_none()) {
        match router.locate(&view, part.slot) {
            Ok(address) => by_server.entry(address).or_default().push(part),
            Err(failure) => obstacle = Some(failure),
        }
    }
    let mut calls = Vec::new();
    for (address, parts) in by_server {
        calls.push(attempt_on(router, caller, address, parts));
    }
    join_all(calls)
        .await
        .into_iter()
        .flatten()
        .next()
        .or(obstacle)
}

async fn attempt_on(
    router: &Router<'_>,
    caller: &Caller,
    address: &str,
    mut parts: Vec<&mut Part>,
) -> Option<Failure> {
    let mut request = Vec::new();
    parts
        .iter()
        .for_each(|part| request.put_bytes(1, &part.encoded));
    let effect = Effect::of(parts.iter().any(|part| part.effect == Effect::Write));
    let response = if address == router.cluster.address() {
        run_here(caller, &request).await
    } else {
        let path = "/wane.v1.CacheService/Batch";
        router.forward(address, path, request.into(), effect).await
    };
    let mut outcomes = response.map(|response| items(&response).unwrap_or_default().into_iter());
    let missing = || Reason::OutcomeUnknown.failure(format!("{address} left an outcome out"));
    let (mut obstacle, mut writes) = (None, None);
    for index in 0..parts.len() {
        let Part { slot, effect, .. } = *parts[index];
        let outcome = match &mut outcomes {
            Ok(outcomes) => outcomes.next().ok_or_else(missing),
            Err(failure) => Err(failure.clone()),
        };
        match outcome.and_then(|outcome| failure_in(&outcome).map_or(Ok(outcome), Err)) {
            Err(failure) if is_passing(&failure) => obstacle = Some(failure),
            // The call broke, which leaves nothing unknown about a read.
            Err(failure) if effect == Effect::Read && is_unknown(&failure) => {
                let failure = Reason::NoPrimary.failure(format!("{address} did not answer"));
                // Another attempt might see a write that comes after it in the batch.
                let writes = writes.get_or_insert_with(|| last_writes(&parts));
                if writes.get(&slot) > Some(&index) {
                    parts[index].outcome = Some(Err(failure));
                } else {
                    obstacle = Some(failure);
                }
            }
            outcome => parts[index].outcome = Some(outcome),
        }
    }
    obstacle
}

/// The index of each slot's last write.
fn last_writes(parts: &[&mut Part]) -> HashMap<u16, usize> {
    parts
        .iter()
        .zip(0..)
        .filter(|(part, _)| part.effect == Effect::Write)
        .map(|(part, index)| (part.slot, index))
        .collect()
}

fn is_unknown(failure: &Failure) -> bool {
    failure.reason == Reason::OutcomeUnknown.name()
}

async fn run_here(caller: &Caller, request: &[u8]) -> Result<Bytes, Failure> {
    let outcomes = run(caller, &list(request)?, &mut Pace::default()).await?;
    Ok(Bytes::from(outcomes.into_reply().bytes).slice(PREFIX_BYTES..))
}

async fn pass_on(outcomes: &mut Outcomes, outcome: &[u8]) -> Result<(), Failure> {
    loop {
        match outcomes.put_encoded(outcome) {
            Ok(()) => return Ok(()),
            Err(Halt::Failed(failure)) => return Err(*failure),
            Err(Halt::NeedsRoom(bytes)) => outcomes.wait_for_room(bytes).await?,
        }
    }
}

/// The operations of a batch's request, or the outcomes of its response.
fn items(message: &Bytes) -> Result<Vec<Bytes>, Malformed> {
    let (mut fields, mut items) = (Fields(message), Vec::new());
    while let Some((number, value)) = fields.read()? {
        if number == 1 {
            items.push(message.slice_ref(value.bytes()?));
        }
    }
    Ok(items)
}
