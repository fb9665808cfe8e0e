//! `Scan`: one page of keys.

use std::ops::ControlFlow;

use bytes::Bytes;
use tokio::task::yield_now;
use wane_engine::{Deadline, Glob, Info, MAX_KEY_BYTES};
use wane_proto::{
    Reason,
    limits::PAGE_BYTES,
    v1::{Failure, KeyInfo, ScanRequest, ScanResponse, scan_request::Filter},
};

use super::{caller::Caller, cursor, operations::value_type, responder::Reply, routing};

/// Keys that are visited before other requests get a turn.
const STEP_KEYS: usize = 512;
/// Steps after which a page ends, however few keys have matched.
const MAX_STEPS: usize = 128;

pub async fn page(caller: &Caller, request: ScanRequest) -> Result<Reply, Failure> {
    let page = match &caller.node().cluster {
        Some(cluster) => routing::scan::page(caller, cluster, request).await?,
        None => walk(caller, request, |_| true).await?,
    };
    Reply::encode(caller, page).await
}

/// A page of this server's own keys, of those that are `wanted`.
pub async fn walk(
    caller: &Caller,
    request: ScanRequest,
    wanted: impl Fn(&[u8]) -> bool,
) -> Result<ScanResponse, Failure> {
    let (prefix, glob) = match &request.filter {
        Some(Filter::Prefix(filter) | Filter::Glob(filter)) if filter.len() > MAX_KEY_BYTES => {
            return Err(Reason::KeyTooLarge.failure("a filter may have at most 64 KiB, like a key"));
        }
        Some(Filter::Prefix(prefix)) => (&prefix[..], None),
        Some(Filter::Glob(pattern)) => (&[][..], Some(Glob::new(pattern))),
        None => (&[][..], None),
    };
    let limit = cursor::page_items(request.limit);
    let mut next = Some(cursor::decode(&request.cursor)?);
    let (mut keys, mut bytes, mut full) = (Vec::new(), 0, false);
    for _ in 0..MAX_STEPS {
        let Some(at) = next else { break };
        let visit = |key: &[u8], info: Info| {
            if key.starts_with(prefix)
                && glob.as_ref().is_none_or(|glob| glob.matches(key))
                && wanted(key)
            {
                keys.push(KeyInfo {
                    key: Bytes::copy_from_slice(key),
                    r#type: value_type(info.kind).into(),
                    version: info.version.get(),
                    expires_at_ms: info.deadline.map(Deadline::millis),
                });
                bytes += key.len();
                full = keys.len() >= limit || bytes >= PAGE_BYTES;
            }
            if full {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        };
        next = caller.node().keyspace.session().scan(at, STEP_KEYS, visit);
        if full {
            break;
        }
        yield_now().await;
    }
    let cursor = cursor::encode(next);
    Ok(ScanResponse { keys, cursor })
}
