//! Serves the calls of `CacheService`, from their first message to their status.

use std::{pin::pin, time::Instant};

use h2::RecvStream;
use wane_engine::MAX_KEY_BYTES;
use wane_proto::v1::Failure;

use super::{
    caller::Caller,
    failure::{decode, shutting_down},
    leases,
    method::{Kind, Method},
    operations::{self, Operation, Pace},
    requests::Requests,
    responder::{Reply, Responder, Stop},
    scan, watch,
};
use crate::access::Role;

/// The bound on a request that holds a key or a filter, and no value.
const MAX_SMALL_REQUEST_BYTES: usize = 4 * MAX_KEY_BYTES;

/// Serves a call that is a single operation.
pub async fn operate(caller: Caller, kind: Kind, body: RecvStream, mut responder: Responder) {
    let reply = async {
        let mut requests = Requests::new(body, caller.node().max_message_bytes());
        let request = requests.sole(&caller).await?;
        let began = Instant::now();
        let operation = [Operation::new(kind, &request.bytes)];
        let outcomes = operations::run(&caller, &operation, &mut Pace::default()).await;
        caller.link.tally().latency(began.elapsed());
        Ok(outcomes?.into_sole())
    };
    let ended = match responder.unless_gone(reply).await {
        Ok(Ok(reply)) => responder.send(reply),
        // An operation's own failure is counted already.
        Ok(Err(failure)) => return responder.fail(failure),
        Err(stop) => Err(stop),
    };
    end(&caller, responder, ended);
}

/// Serves any other call.
pub async fn serve(caller: Caller, method: Method, body: RecvStream, mut responder: Responder) {
    let max_bytes = match method {
        Method::Scan | Method::Watch | Method::GetOrLease => MAX_SMALL_REQUEST_BYTES,
        _ => caller.node().max_message_bytes(),
    };
    let requests = Requests::new(body, max_bytes);
    let ended = exchange(&caller, method, requests, &mut responder).await;
    end(&caller, responder, ended);
}

fn end(caller: &Caller, responder: Responder, ended: Result<(), Stop>) {
    match ended {
        Ok(()) => responder.succeed(),
        Err(Stop::Failed(failure)) => {
            caller.link.tally().error(&failure.reason);
            responder.fail(failure);
        }
        Err(Stop::Gone) => {}
    }
}

async fn exchange(
    caller: &Caller,
    method: Method,
    mut requests: Requests,
    responder: &mut Responder,
) -> Result<(), Stop> {
    if method == Method::Pipeline {
        return pipeline(caller, requests, responder).await;
    }
    let request = requests.sole(caller).await?;
    let (bytes, began) = (request.bytes.clone(), Instant::now());
    caller.check(Role::Read)?;
    caller.node().readable()?;
    // The operations of batches and transactions are counted one by one instead.
    if !matches!(method, Method::Batch | Method::Txn) {
        caller.link.tally().operation(method as u8);
    }
    if method == Method::Watch {
        return Box::pin(watch::serve(caller, decode(bytes)?, responder)).await;
    }
    let reply = responder.unless_gone(async {
        match method {
            Method::Txn => operations::transact(caller, &bytes).await,
            Method::Scan => scan::page(caller, decode(bytes)?).await,
            Method::GetOrLease => leases::get_or_lease(caller, decode(bytes)?).await,
            Method::FillLease => leases::fill(caller, decode(bytes)?).await,
            Method::ReleaseLease => leases::release(caller, decode(bytes)?).await,
            _ => batch(caller, &bytes, &mut Pace::default()).await,
        }
    });
    let reply = reply.await;
    // How long a lease's holder takes says nothing about the server.
    if method != Method::GetOrLease {
        caller.link.tally().latency(began.elapsed());
    }
    responder.send(reply?)
}

async fn batch(caller: &Caller, message: &[u8], pace: &mut Pace) -> Result<Reply, Failure> {
    let operations = operations::list(message)?;
    Ok(operations::run(caller, &operations, pace)
        .await?
        .into_reply())
}

/// Answers every batch that it runs, and runs none while the client is behind with its reading.
async fn pipeline(
    caller: &Caller,
    mut requests: Requests,
    responder: &mut Responder,
) -> Result<(), Stop> {
    let mut dismissed = pin!(caller.dismissed(Role::Read));
    let mut pace = Pace::default();
    loop {
        let next = async {
            responder.ready_for_more(&caller.link).await?;
            Ok::<_, Stop>(requests.next(caller).await?)
        };
        let request = tokio::select! {
            biased;
            next = next => next?,
            failure = &mut dismissed => return Err(failure.into()),
        };
        let Some(request) = request else {
            return Ok(());
        };
        // A client that always has a batch waiting would otherwise never be dismissed.
        if caller.link.draining.is_cancelled() {
            return Err(shutting_down().into());
        }
        let began = Instant::now();
        let reply = responder
            .unless_gone(batch(caller, &request.bytes, &mut pace))
            .await?;
        caller.link.tally().latency(began.elapsed());
        responder.send(reply)?;
    }
}
