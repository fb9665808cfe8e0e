//! `GetOrLease`, `FillLease` and `ReleaseLease`.
//!
//! All three need the write role: whoever holds a lease makes the key's other callers wait.

use std::{pin::pin, time::Duration};

use tokio::time::{Instant, timeout};
use wane_engine::{Deadline, LeaseId, Leased, Lifetime};
use wane_proto::{
    Reason,
    v1::{
        Failure, FillLeaseRequest, FillLeaseResponse, GetOrLeaseRequest, GetOrLeaseResponse,
        LeaseState, ReleaseLeaseRequest, ReleaseLeaseResponse, fill_lease_request,
    },
};

use super::{caller::Caller, failure::from_engine, responder::Reply};
use crate::{access::Role, buffers::Charge};

const USUAL_MS: i64 = 10_000;
const MAX_MS: i64 = 365 * 24 * 3_600_000;
/// Holds any response but for its value.
const SMALL_REPLY_BYTES: usize = 64;

pub async fn get_or_lease(caller: &Caller, request: GetOrLeaseRequest) -> Result<Reply, Failure> {
    caller.check(Role::Write)?;
    let hold = duration("lease_ms", request.lease_ms, 1)?;
    let give_up = Instant::now() + duration("wait_ms", request.wait_ms, 0)?;
    let mut charge = small_charge(caller).await?;
    let mut dismissed = pin!(caller.dismissed(Role::Write));
    let keyspace = &caller.node().keyspace;
    loop {
        let leased = {
            let _pass = caller.pass(&request.key)?;
            keyspace.session().lease(keyspace.key(&request.key), hold)
        };
        let mut response = GetOrLeaseResponse::default();
        match leased.map_err(from_engine)? {
            Leased::Hit {
                value,
                version,
                deadline,
            } => {
                response.set_state(LeaseState::Hit);
                response.value = value.into();
                response.version = version.get();
                response.expires_at_ms = deadline.map(Deadline::millis);
            }
            Leased::Granted(lease) => {
                response.set_state(LeaseState::Granted);
                response.lease = lease.get();
            }
            Leased::Stale(value) => {
                response.set_state(LeaseState::Stale);
                response.value = value.into();
            }
            Leased::Wait { observer, at_most } => {
                let left = give_up.saturating_duration_since(Instant::now());
                if !left.is_zero() {
                    tokio::select! {
                        _ = timeout(at_most.min(left), observer.changed()) => continue,
                        failure = &mut dismissed => return Err(failure),
                    }
                }
                response.set_state(LeaseState::Pending);
            }
        }
        let bytes = SMALL_REPLY_BYTES + response.value.len();
        if charge.try_resize(bytes) {
            return Ok(Reply::charged(charge, &response));
        }
        // A crowd that waits for room must not each hold a copy of the value.
        drop(response);
        charge.resize(bytes).await?;
    }
}

pub async fn fill(caller: &Caller, request: FillLeaseRequest) -> Result<Reply, Failure> {
    let lifetime = match request.lifetime {
        Some(fill_lease_request::Lifetime::TtlMs(ttl)) => Lifetime::For(ttl),
        Some(fill_lease_request::Lifetime::ExpiresAtMs(at)) => {
            Lifetime::Until(Deadline::from_millis(at))
        }
        None => Lifetime::Forever,
    };
    let charge = small_charge(caller).await?;
    caller.writable().await?;
    let (filled, written) = {
        let _pass = caller.pass(&request.key)?;
        let mut session = caller.node().keyspace.session();
        let (key, lease) = (session.key(&request.key), LeaseId::new(request.lease));
        let filled = session.fill(key, lease, &request.value, lifetime, request.stale_ms);
        (filled.map_err(from_engine)?, session.written().copied())
    };
    caller.node().settle(written).await?;
    let (stored, version) = (filled.stored, filled.version.get());
    Ok(Reply::charged(
        charge,
        &FillLeaseResponse { stored, version },
    ))
}

pub async fn release(caller: &Caller, request: ReleaseLeaseRequest) -> Result<Reply, Failure> {
    caller.check(Role::Write)?;
    let charge = small_charge(caller).await?;
    let _pass = caller.pass(&request.key)?;
    let mut session = caller.node().keyspace.session();
    let (key, lease) = (session.key(&request.key), LeaseId::new(request.lease));
    let released = session.release(key, lease).map_err(from_engine)?;
    Ok(Reply::charged(charge, &ReleaseLeaseResponse { released }))
}

/// Room is made before anything changes, since an error must mean "not applied".
async fn small_charge(caller: &Caller) -> Result<Charge, Failure> {
    let mut charge = caller.charge();
    charge.resize(SMALL_REPLY_BYTES).await?;
    Ok(charge)
}

fn duration(field: &str, millis: Option<i64>, least: i64) -> Result<Duration, Failure> {
    let millis = millis.unwrap_or(USUAL_MS);
    if millis < least {
        let message = format!("`{field}` must be at least {least}, but is {millis}");
        return Err(Reason::InvalidArgument.failure(message));
    }
    Ok(Duration::from_millis(millis.min(MAX_MS).unsigned_abs()))
}
