//! Connections to the other servers.
//!
//! Each thread has its own, so that a forwarded call stays on the thread that received it.

use std::collections::HashMap;

use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::{Cluster, stored::peer_service_client::PeerServiceClient};
use crate::{access::PeerChannel, node::Node};

pub(super) type Peer = PeerServiceClient<PeerChannel>;

/// By address, each with the lease of the process that it was made for.
#[derive(Default)]
pub(super) struct Links(ThreadLocal<Mutex<HashMap<String, (i64, PeerChannel)>>>);

impl Cluster {
    pub fn channel(&self, node: &Node, address: &str) -> anyhow::Result<PeerChannel> {
        let view = self.view();
        let lease = |address: &str| view.members.get(address).map_or(0, |member| member.lease);
        let mut links = self.links.0.get_or_default().lock();
        // A connection to a server that is gone may look open for a long time.
        if let Some((_, channel)) = links.get(address).filter(|link| link.0 == lease(address)) {
            return Ok(channel.clone());
        }
        links.retain(|address, link| link.0 == lease(address) && link.0 != 0);
        let channel = node.peers.connect(address)?;
        links.insert(address.to_owned(), (lease(address), channel.clone()));
        Ok(channel)
    }

    pub(super) fn peer(&self, node: &Node, address: &str) -> anyhow::Result<Peer> {
        // The only bound on a record is that its keys fit in memory.
        let largest = node.keyspace.settings().max_memory + node.max_message_bytes();
        Ok(Peer::new(self.channel(node, address)?).max_decoding_message_size(largest))
    }
}
