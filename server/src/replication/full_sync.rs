//! Takes a full sync into a second, unseen copy, and swaps it in at once.
//!
//! The old copy is served meanwhile if both fit `--max-memory`. If not, it is dropped, and the
//! replica is unready until the new one is whole. With a data directory the pieces also go
//! into a snapshot as they arrive.

use wane_engine::feed::{History, Offsets, Record, Records};
use wane_engine::{Keyspace, Staging, Version};
use wane_proto::v1::LinkState;
use wane_proto::v1::replicate_response::Step;

use super::link::{Break, Call};
use super::role;
use super::status::Status;
use crate::node::Node;
use crate::persistence::Persistence;

/// What the primary's hello says of the copy to come.
pub(super) struct Source {
    pub(super) history: History,
    pub(super) offsets: Offsets,
    pub(super) data_bytes: u64,
}

/// About how much memory a copy of these keys takes.
pub(super) fn data_bytes(keyspace: &Keyspace) -> u64 {
    let stats = keyspace.stats();
    let used = stats.memory.payload_bytes + stats.memory.overhead_bytes;
    used.saturating_sub(stats.feed.buffered_bytes)
}

/// Returns how many records the primary's feed had at the end.
pub(super) async fn receive(
    node: &Node,
    status: &Status,
    call: &mut Call,
    source: Source,
) -> Result<u64, Break> {
    let keyspace = &node.keyspace;
    let both = data_bytes(keyspace).saturating_add(source.data_bytes);
    if both > keyspace.settings().max_memory as u64 {
        make_room(node);
    }
    let staging = keyspace.stage();
    let mut file = node.persistence.as_ref().map(Persistence::receive_copy);
    let mut offsets = source.offsets;
    let (end, head) = loop {
        let (records, is_from_feed, head) = match call.receive().await? {
            (Step::Keys(records), head) => (records, false, head),
            (Step::Changes(records), head) => (records, true, head),
            (Step::FullSyncEnd(end), head) => break (end, head),
            (Step::Hello(_), _) => return Err(Break::Unexpected("a second hello")),
        };
        for record in Records::new(&records) {
            let record = record?;
            load(node, &staging, &record)?;
            if is_from_feed {
                offsets.advance(&record);
            }
        }
        file = file.map(|file| file.and_then(|mut file| file.append(&records).map(|()| file)));
        status.heard(LinkState::Syncing, head, 0);
        call.acknowledge(None).await;
    };

    role::disown_copy(node);
    staging.install();
    keyspace.raise_version_floor(Version::new(end.version_floor));
    keyspace.feed().restore(source.history, offsets);
    if let (Some(persistence), Some(file)) = (&node.persistence, file) {
        persistence.adopt_copy(file);
    }
    role::set_has_copy(node, true);
    Ok(head)
}

fn load(node: &Node, staging: &Staging<'_>, record: &Record<'_>) -> Result<(), Break> {
    match staging.load(record) {
        // The primary has grown since its hello.
        Err(_) if make_room(node) => staging.load(record),
        loaded => loaded,
    }
    .map_err(Break::from)
}

/// Drops the old copy, and says whether there was one.
fn make_room(node: &Node) -> bool {
    let had_copy = node.replication.has_copy();
    if had_copy {
        tracing::warn!("two copies do not fit --max-memory; unready until the full sync ends");
        role::drop_copy(node);
    }
    had_copy
}
