//! The gRPC protocol.
//!
//! A `connection` turns HTTP/2 streams into calls. Those of `CacheService` are served by `cache`
//! straight from their bytes, which lets a message be refused, or charged to the budget for
//! buffers, before it is read, and spares each operation an allocation. All other `services` are
//! tonic's. In a cluster, `routing` takes a call to the server that has its keys.

mod admin;
mod cache;
mod caller;
mod connection;
mod cursor;
mod failure;
mod health;
mod leases;
mod method;
mod operations;
mod requests;
mod responder;
mod routing;
mod scan;
mod services;
mod watch;
mod wire;

use std::{net::SocketAddr, sync::Arc};

use tonic::service::Routes;
use wane_proto::DEFAULT_ADDRESS;

pub use self::method::counted_name;
use self::watch::Dispatcher;
use crate::{
    counters::Protocol,
    listener::{Connection, Serve, Socket, parse_address},
    node::Node,
};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The address for gRPC
    #[arg(long, env = "WANE_LISTEN", value_name = "ADDR")]
    #[arg(default_value = DEFAULT_ADDRESS, value_parser = parse_address)]
    pub listen: SocketAddr,
}

#[derive(Clone)]
pub struct Grpc {
    services: Routes,
    dispatcher: Arc<Dispatcher>,
}

impl Grpc {
    pub fn new(node: &Arc<Node>) -> anyhow::Result<Self> {
        Ok(Self {
            services: services::routes(node)?,
            dispatcher: Dispatcher::start(node.keyspace.clone())?,
        })
    }
}

impl Serve for Grpc {
    const PROTOCOL: Protocol = Protocol::Grpc;
    const REFUSAL: &'static [u8] = connection::TOO_MANY_CONNECTIONS;

    async fn serve(&self, socket: impl Socket, connection: Connection) {
        let remote = connection.remote;
        if let Err(error) = connection::serve(self, socket, connection).await {
            tracing::debug!(%remote, ?error, "a connection broke");
        }
    }
}
