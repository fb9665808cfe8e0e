//! The Redis protocol, as a thin translation onto the engine's operations.
//!
//! A `connection` moves bytes. `requests` are found in them by the `parser`, looked up in the
//! `table`, and run in chunks by `dispatch`. The `commands` call the engine and write `replies`.

mod alarm;
mod args;
mod call;
mod client;
mod command;
mod commands;
mod connection;
mod dispatch;
mod events;
mod failure;
mod float;
mod inline;
mod options;
mod parser;
mod redirect;
mod replies;
mod requests;
mod subscriber;
pub mod table;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU64};

use wane_engine::{Keyspace, MAX_KEY_BYTES};

use self::parser::Limits;
use crate::counters::Protocol;
use crate::listener::{self, Connection, Serve, Socket};
use crate::node::Node;

/// The Redis release whose commands these are. Clients choose what to send by it.
const REDIS_VERSION: &str = "7.4.0";
const MAX_ARGUMENTS: usize = 1 << 20;
/// How far one request, transaction or reply may exceed the largest value.
const HEADROOM_BYTES: usize = 64 << 20;
const MAX_REQUEST_BACKLOG_BYTES: usize = 64 << 20;
const MAX_REPLY_BACKLOG_BYTES: usize = 16 << 20;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Redis protocol")]
pub struct Args {
    /// Also serve the Redis protocol, at this address
    #[arg(long, env = "WANE_RESP_LISTEN", value_name = "ADDR")]
    #[arg(value_parser = listener::parse_address)]
    pub resp_listen: Option<SocketAddr>,
}

/// What all connections of the Redis protocol share.
pub struct Service {
    node: Arc<Node>,
    /// What an authenticated client may send. `frame_bytes` bounds a reply too.
    limits: Limits,
    /// A connection reads no further while this much waits to be run.
    request_backlog_bytes: usize,
    /// It runs no command, and writes no event, while this much waits to be sent.
    reply_backlog_bytes: usize,
    /// The value of `notify-keyspace-events`.
    event_classes: AtomicU16,
    last_client_id: AtomicU64,
}

impl Service {
    pub fn new(node: &Arc<Node>) -> Self {
        let max_value_bytes = node.keyspace.max_value_bytes();
        Self {
            node: node.clone(),
            limits: Limits {
                arguments: MAX_ARGUMENTS,
                argument_bytes: max_value_bytes.max(MAX_KEY_BYTES),
                frame_bytes: max_value_bytes + HEADROOM_BYTES,
            },
            // Both backlogs and the largest value must fit one connection's share of the budget.
            request_backlog_bytes: MAX_REQUEST_BACKLOG_BYTES.min(node.buffers.limit() / 4),
            reply_backlog_bytes: MAX_REPLY_BACKLOG_BYTES.min(node.buffers.limit() / 16),
            event_classes: AtomicU16::new(0),
            last_client_id: AtomicU64::new(0),
        }
    }

    fn keyspace(&self) -> &Keyspace {
        &self.node.keyspace
    }
}

/// What INFO and HELLO call this kind of server.
fn mode(node: &Node) -> &'static str {
    node.cluster.as_ref().map_or("standalone", |_| "cluster")
}

impl Serve for Service {
    const PROTOCOL: Protocol = Protocol::Resp;
    const REFUSAL: &'static [u8] = b"-ERR max number of clients reached\r\n";

    async fn serve(&self, socket: impl Socket, connection: Connection) {
        connection::serve(self, socket, &connection).await;
    }
}
