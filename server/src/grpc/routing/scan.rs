//! `Scan` over a cluster: one primary after another, each for the slots that are left.
//!
//! The cursor counts slots and not servers, so slots that move before their turn, or after it,
//! are still listed exactly once. Only a move of those that are being walked ends a scan.

use wane_proto::{
    Reason,
    v1::{Failure, ScanRequest, ScanResponse},
};

use crate::{
    cluster::{
        Cluster, Slots,
        stored::{self, ScanCursor},
    },
    grpc::{caller::Caller, failure::decode, scan},
};

struct Cursor {
    left: Slots,
    current: Slots,
    /// Empty between two servers.
    place: Vec<u8>,
    /// Tells which server has the next page.
    slot: u16,
}

impl Cursor {
    fn decode(bytes: &[u8]) -> Result<Self, Failure> {
        let cursor = match bytes {
            [] => Some(ScanCursor {
                left: Slots::all().into_bounds(),
                ..ScanCursor::default()
            }),
            bytes => stored::decode(bytes),
        };
        let cursor = cursor.unwrap_or_default();
        let (left, current) = (Slots::new(&cursor.left), Slots::new(&cursor.current));
        let slot = current.first().or(left.first()).ok_or_else(|| {
            Reason::InvalidArgument
                .failure("the cursor is not from a cluster; start again without one")
        })?;
        Ok(Self {
            left,
            current,
            place: cursor.place,
            slot,
        })
    }
}

pub(super) fn next_slot(request: &[u8]) -> Result<u16, Failure> {
    Ok(Cursor::decode(&decode::<ScanRequest>(request)?.cursor)?.slot)
}

pub async fn page(
    caller: &Caller,
    cluster: &Cluster,
    mut request: ScanRequest,
) -> Result<ScanResponse, Failure> {
    let Cursor {
        mut left,
        mut current,
        place,
        slot,
    } = Cursor::decode(&request.cursor)?;
    let open = cluster.gate.pass().slots();
    if !open.contains(slot) {
        return Err(cluster.refusal(slot));
    }
    if current.is_empty() {
        current = &left & &open;
    }
    request.cursor = place.into();
    let mut page = scan::walk(caller, request, |key| current.contains_key(key)).await?;
    if !cluster.gate.pass().slots().covers(&current) {
        let view = cluster.view();
        let group = view.owner(slot).unwrap_or_default();
        if view.map.slots_of(group).covers(&current) {
            return Err(cluster.no_primary(group));
        }
        return Err(Reason::InvalidArgument
            .failure("slots have moved under the cursor; start again without one"));
    }
    if page.cursor.is_empty() {
        left = &left - &std::mem::take(&mut current);
    }
    if !left.is_empty() {
        page.cursor = stored::encode(&ScanCursor {
            left: left.into_bounds(),
            current: current.into_bounds(),
            place: page.cursor.into(),
        })
        .into();
    }
    Ok(page)
}
