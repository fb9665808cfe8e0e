//! Runs operations and encodes their outcomes. Unary calls, batches and pipelines all enter
//! through `run`; transactions through `transact`.

mod hashes;
mod keys;
mod outcomes;
mod parse;
mod split;
mod txn;

use tokio::task::yield_now;
use wane_engine::{Key, PREFETCH_CHUNK, Session, feed::Offsets};
use wane_proto::{slots, v1::Failure};

pub use self::{
    keys::value_type,
    outcomes::Outcomes,
    parse::{Operation, list},
    split::split,
    txn::{survey_txn, transact},
};
use self::{outcomes::Halt, parse::Request};
use super::{caller::Caller, failure::decode, method::Kind};
use crate::{
    access::Role,
    cluster::{Cluster, Pass},
};

/// The work, in small operations, after which a thread's other connections get a turn.
const SLICE_WORK: usize = 1024;
/// Copying this many bytes takes about as long as a small operation.
const BYTES_PER_WORK: usize = 1024;

/// The work that a call has done since it last yielded.
#[derive(Default)]
pub struct Pace(usize);

/// Runs operations in order, each atomic and failing on its own. An error means that none ran.
pub async fn run(
    caller: &Caller,
    operations: &[Operation<'_>],
    pace: &mut Pace,
) -> Result<Outcomes, Failure> {
    let node = caller.node();
    caller.check(Role::Read)?;
    node.readable()?;
    let mut batch = Batch {
        caller,
        rest: operations,
        outcomes: Outcomes::for_batch(caller, operations.len()).await?,
        wrote: false,
        written: None,
        refused: Vec::new(),
    };
    let writes = operations.iter().any(Operation::writes);
    while !batch.rest.is_empty() {
        if pace.0 >= SLICE_WORK {
            pace.0 = 0;
            yield_now().await;
        }
        let writable = if writes {
            caller.writable().await
        } else {
            Ok(())
        };
        if let Some(bytes) = batch.run_slice(&writable, pace)
            && let Err(failure) = batch.outcomes.wait_for_room(bytes).await
        {
            batch.conclude(Err(failure));
        }
    }
    if batch.wrote
        && let Err(failure) = node.settle(batch.written).await
    {
        caller.link.tally().error(&failure.reason);
        batch.outcomes.fail_writes(operations, &failure);
    }
    Ok(batch.outcomes)
}

struct Batch<'a> {
    caller: &'a Caller,
    /// The operations that have no outcome yet.
    rest: &'a [Operation<'a>],
    outcomes: Outcomes,
    wrote: bool,
    written: Option<Offsets>,
    /// The slots in which a cluster's gate has stopped an operation, in ascending order.
    refused: Vec<u16>,
}

impl Batch<'_> {
    /// Runs operations until it is time to yield, or one needs the room that this returns.
    fn run_slice(&mut self, writable: &Result<(), Failure>, pace: &mut Pace) -> Option<usize> {
        let node = self.caller.node();
        let pass = node
            .cluster
            .as_ref()
            .map(|cluster| (&**cluster, cluster.gate.pass()));
        let mut session = node.keyspace.session();
        let mut needed = None;
        while needed.is_none() && !self.rest.is_empty() && pace.0 < SLICE_WORK {
            needed = self.run_chunk(&mut session, pass.as_ref(), writable, pace);
        }
        if let Some(written) = session.written() {
            self.written.get_or_insert_default().merge(written);
        }
        needed
    }

    fn run_chunk(
        &mut self,
        session: &mut Session<'_>,
        pass: Option<&(&Cluster, Pass<'_>)>,
        writable: &Result<(), Failure>,
        pace: &mut Pace,
    ) -> Option<usize> {
        let chunk = &self.rest[..self.rest.len().min(PREFETCH_CHUNK)];
        let mut keys = [session.key(chunk[0].key); PREFETCH_CHUNK];
        if chunk.len() > 1 {
            for (key, operation) in keys.iter_mut().zip(chunk).skip(1) {
                *key = session.key(operation.key);
            }
            session.prefetch(&keys[..chunk.len()]);
        }
        let tally = self.caller.link.tally();
        for (operation, key) in chunk.iter().zip(keys) {
            if let Some((cluster, pass)) = pass
                && !self.admit(cluster, pass, operation)
            {
                continue;
            }
            let before = self.outcomes.len();
            let done = match execute(session, operation, key, writable, &mut self.outcomes) {
                Ok(()) => Ok(()),
                Err(Halt::Failed(failure)) => Err(*failure),
                Err(Halt::NeedsRoom(bytes)) => return Some(bytes),
            };
            self.conclude(done);
            tally.operation(operation.number());
            pace.0 += 1 + (operation.bytes() + self.outcomes.len() - before) / BYTES_PER_WORK;
            if pace.0 >= SLICE_WORK {
                break;
            }
        }
        None
    }

    /// Moves past an operation that is not for this server. Later ones of its slot must not
    /// overtake it, so they are refused too.
    #[inline(never)]
    fn admit(&mut self, cluster: &Cluster, pass: &Pass<'_>, operation: &Operation<'_>) -> bool {
        let slot = slots::of(operation.key);
        match self.refused.binary_search(&slot) {
            Err(_) if pass.admits(slot) => return true,
            Err(place) => self.refused.insert(place, slot),
            Ok(_) => {}
        }
        self.conclude(Err(cluster.refusal(slot)));
        false
    }

    /// Moves past the next operation, which has written its outcome unless it failed.
    #[inline]
    fn conclude(&mut self, done: Result<(), Failure>) {
        let Some(operation) = self.rest.split_off_first() else {
            return;
        };
        match done {
            Ok(()) if operation.writes() => self.wrote = true,
            Ok(()) => self.outcomes.release_one(),
            Err(failure) => {
                self.caller.link.tally().error(&failure.reason);
                self.outcomes.put_failure(failure);
            }
        }
    }
}

/// Runs one operation and writes its outcome. If it halts, it has changed and written nothing.
#[inline]
fn execute(
    session: &mut Session<'_>,
    operation: &Operation<'_>,
    key: Key<'_>,
    writable: &Result<(), Failure>,
    out: &mut Outcomes,
) -> Result<(), Halt> {
    if let Err(failure) = writable
        && operation.writes()
    {
        return Err(failure.clone().into());
    }
    match operation.request {
        Request::Get { renew_ttl_ms: None } => keys::get(session, key, out),
        Request::Get {
            renew_ttl_ms: Some(ttl),
        } => keys::get_and_renew(session, key, ttl, out),
        Request::Set(ref set) => keys::set(session, key, set, out),
        Request::Encoded(kind, body) => execute_encoded(session, kind, body, key, out),
        Request::Invalid(defect) => Err(defect.failure().into()),
    }
}

#[inline(never)]
fn execute_encoded(
    session: &mut Session<'_>,
    kind: Kind,
    body: &[u8],
    key: Key<'_>,
    out: &mut Outcomes,
) -> Result<(), Halt> {
    match kind {
        Kind::Get | Kind::Set => unreachable!("these are parsed up front"),
        Kind::Delete => out.put(kind, &keys::delete(session, key, decode(body)?)?),
        Kind::Expire => out.put(kind, &keys::expire(session, key, decode(body)?)?),
        Kind::Persist => out.put(kind, &keys::persist(session, key, decode(body)?)?),
        Kind::Ttl => out.put(kind, &keys::ttl(session, key)?),
        Kind::Increment => out.put(kind, &keys::increment(session, key, decode(body)?)?),
        Kind::HashSet => out.put(kind, &hashes::set(session, key, decode(body)?)?),
        Kind::HashDelete => out.put(kind, &hashes::delete(session, key, decode(body)?)?),
        Kind::HashIncrement => out.put(kind, &hashes::increment(session, key, decode(body)?)?),
        Kind::HashLength => out.put(kind, &hashes::length(session, key)?),
        Kind::HashGet => hashes::get(session, key, decode(body)?, out)?,
        Kind::HashGetMany => hashes::get_many(session, key, decode(body)?, out)?,
        Kind::HashGetAll => hashes::get_all(session, key, decode(body)?, out)?,
        Kind::HashExpire => hashes::expire(session, key, decode(body)?, out)?,
        Kind::HashPersist => hashes::persist(session, key, decode(body)?, out)?,
    }
    Ok(())
}
