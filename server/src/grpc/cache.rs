//! Serves the calls of `CacheService`, from their first message to their status.

use std::{pin::pin, time::Instant};

use bytes::Bytes;
use h2::RecvStream;
use wane_engine::MAX_KEY_BYTES;
use wane_proto::v1::{Failure, WatchRequest};

use super::{
    caller::Caller,
    failure::{decode, shutting_down},
    leases,
    method::{Kind, Method},
    operations::{self, Operation, Pace},
    requests::Requests,
    responder::{Reply, Responder, Stop},
    routing::{self, Call},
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
        if let Some(router) = caller.router() {
            let call = Call::Operation(kind);
            let reply = Box::pin(router.answer(&caller, call, request.bytes.clone())).await;
            caller.link.tally().latency(began.elapsed());
            return Ok(reply);
        }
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
    // The operations of batches and transactions are counted one by one instead.
    if !matches!(method, Method::Batch | Method::Txn) {
        caller.link.tally().operation(method as u8);
    }
    if method == Method::Watch {
        return Box::pin(watch(caller, decode(bytes)?, responder)).await;
    }
    let reply = responder.unless_gone(async {
        let call = Call::Other(method);
        match caller.router() {
            _ if method == Method::Batch => batch(caller, &bytes, &mut Pace::default()).await,
            Some(router) => Box::pin(router.answer(caller, call, bytes)).await,
            None => answer_here(caller, call, bytes).await,
        }
    });
    let reply = reply.await;
    // How long a lease's holder takes says nothing about the server.
    if method != Method::GetOrLease {
        caller.link.tally().latency(began.elapsed());
    }
    responder.send(reply?)
}

/// Answers a call from this server's own keys.
pub async fn answer_here(caller: &Caller, call: Call, bytes: Bytes) -> Result<Reply, Failure> {
    caller.node().readable()?;
    let (operations, pace) = match call {
        Call::Other(Method::Txn) => return operations::transact(caller, &bytes).await,
        Call::Other(Method::Scan) => return scan::page(caller, decode(bytes)?).await,
        Call::Other(Method::GetOrLease) => {
            return leases::get_or_lease(caller, decode(bytes)?).await;
        }
        Call::Other(Method::FillLease) => return leases::fill(caller, decode(bytes)?).await,
        Call::Other(Method::ReleaseLease) => return leases::release(caller, decode(bytes)?).await,
        Call::Other(_) => unreachable!("batches and streams are not answered whole"),
        Call::Operation(kind) => ([Operation::new(kind, &bytes)], &mut Pace::default()),
    };
    operations::run(caller, &operations, pace)
        .await?
        .into_sole()
}

async fn watch(
    caller: &Caller,
    request: WatchRequest,
    responder: &mut Responder,
) -> Result<(), Stop> {
    match &caller.node().cluster {
        Some(cluster) if caller.is_routed => {
            return routing::watch::serve(caller, cluster, request, responder).await;
        }
        Some(cluster) if !cluster.gate.pass().is_leading() => {
            return Err(cluster.not_primary().into());
        }
        _ => caller.node().readable()?,
    }
    watch::serve(caller, request, responder).await
}

async fn batch(caller: &Caller, message: &Bytes, pace: &mut Pace) -> Result<Reply, Failure> {
    if let Some(router) = caller.router() {
        return Box::pin(operations::split(router, caller, message)).await;
    }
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
