//! The cursors of `Scan` and `HashGetAll`.
//!
//! The engine's cursors follow its hashing, which is seeded anew by each process. One from another
//! process would silently skip keys, so a cursor names its process.

use std::sync::LazyLock;

use bytes::Bytes;
use wane_proto::{Reason, limits::MAX_PAGE_ITEMS, v1::Failure};

const USUAL_PAGE_ITEMS: usize = 1000;

static PROCESS: LazyLock<[u8; 8]> = LazyLock::new(rand::random);

/// `None`, the end, is the empty cursor.
pub fn encode(next: Option<u64>) -> Bytes {
    let cursor = next.map(|next| [*PROCESS, next.to_be_bytes()].concat());
    cursor.unwrap_or_default().into()
}

pub fn decode(cursor: &[u8]) -> Result<u64, Failure> {
    if cursor.is_empty() {
        return Ok(0);
    }
    let place = cursor.strip_prefix(&*PROCESS);
    let place = place.and_then(|place| place.try_into().ok());
    place.map(u64::from_be_bytes).ok_or_else(|| {
        Reason::InvalidArgument
            .failure("the cursor is not from this run of this server; start again without one")
    })
}

/// The number of items at which a page ends, for a request's `limit`.
pub fn page_items(limit: u32) -> usize {
    /// The engine ends a page only between groups of neighbours.
    const OVERSHOOT: usize = 1000;
    match limit as usize {
        0 => USUAL_PAGE_ITEMS,
        limit => limit.min(MAX_PAGE_ITEMS - OVERSHOOT),
    }
}
