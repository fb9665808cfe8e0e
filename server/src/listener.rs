//! Accepts connections, within bounds, and hands each to a protocol on a serving thread.

use std::{
    io::{self, Write},
    net::{SocketAddr, ToSocketAddrs},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, ensure};
use clap::value_parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket, TcpStream},
    time::{Instant, sleep, timeout_at},
};
use tokio_util::{sync::CancellationToken, task::task_tracker::TaskTrackerToken};

use crate::{
    buffers::Account, config::parse_wait, counters::Protocol, node::Node, threads::Dealer,
};

/// The most that a connection may make the server hold before it has authenticated.
pub const UNAUTHENTICATED_BYTES: usize = 64 << 10;
const BACKLOG: u32 = 4096;
/// File descriptors that connections leave for the data directory, reloads and other nodes.
const SPARE_DESCRIPTORS: u64 = 64;
/// The pause after a failed `accept`, which would otherwise fail again at once.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
const TCP_KEEPALIVE: Duration = Duration::from_secs(60);

#[derive(clap::Args, Clone)]
#[group(skip)]
#[command(next_help_heading = "Connections")]
pub struct Args {
    /// The most open connections, of both protocols together
    #[arg(long, env = "WANE_MAX_CONNECTIONS", value_name = "N")]
    #[arg(default_value_t = 10_000, value_parser = value_parser!(u64).range(1..))]
    max_connections: u64,

    /// How long a connection has for its handshakes and for presenting a token
    #[arg(long, env = "WANE_AUTH_TIMEOUT", value_name = "DURATION")]
    #[arg(default_value = "10s", value_parser = parse_wait)]
    auth_timeout: Duration,
}

/// A `TcpStream`, or TLS over one.
pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Socket for S {}

/// The server's side of a protocol.
pub trait Serve: Send + Sync + 'static {
    const PROTOCOL: Protocol;
    /// What a plaintext client is sent when there are too many connections.
    const REFUSAL: &'static [u8];

    /// Serves one connection to its end.
    fn serve(&self, socket: impl Socket, connection: Connection)
    -> impl Future<Output = ()> + Send;
}

/// An open connection, which counts as one until this is dropped.
pub struct Connection {
    pub node: Arc<Node>,
    pub remote: SocketAddr,
    pub account: Arc<Account>,
    /// The protocol hangs up at this time, unless the client has authenticated or need not.
    pub authenticate_by: Instant,
    /// Once this is cancelled the protocol answers what it has begun, and hangs up.
    pub draining: CancellationToken,
    /// Keeps the shutdown waiting.
    pub presence: TaskTrackerToken,
    protocol: Protocol,
}

/// Opens the ports of a node.
pub struct Listeners {
    args: Args,
    node: Arc<Node>,
    dealer: Dealer,
}

/// Parses `HOST:PORT`, for a flag.
pub fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let addresses = text.trim().to_socket_addrs().ok();
    addresses
        .and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6))
        .ok_or("expected an address with a port, such as 127.0.0.1:50051 or [::]:50051")
}

/// Binds a port and logs its address, in the line that tells others where port 0 ended up.
pub fn bind(name: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    let listener = listen().with_context(|| format!("cannot listen for {name} on {address}"))?;
    tracing::info!("listening for {name} on {}", listener.local_addr()?);
    Ok(listener)
}

impl Listeners {
    pub fn new(args: &Args, node: Arc<Node>, dealer: Dealer) -> Self {
        let mut args = args.clone();
        let descriptors = raise_descriptor_limit();
        let spare = (SPARE_DESCRIPTORS + 4 * node.threads as u64).min(descriptors / 2);
        if descriptors - spare < args.max_connections {
            args.max_connections = descriptors - spare;
            let connections = args.max_connections;
            tracing::warn!(
                "the limit on open files (ulimit -n) allows only {connections} connections"
            );
        }
        Self { args, node, dealer }
    }

    /// Binds `address`, and serves `protocol` there until the node drains. Returns what it bound.
    pub fn open<P: Serve>(&self, address: SocketAddr, protocol: P) -> anyhow::Result<SocketAddr> {
        ensure!(
            address.ip().to_canonical().is_loopback() || self.node.access.may_leave_loopback(),
            "{address} is beyond loopback, where anyone could use the cache; \
             pass --token-file, --tls-client-ca or --allow-anonymous"
        );
        let listener = bind(P::PROTOCOL.name(), address)?;
        let bound = listener.local_addr()?;
        let port = Port {
            args: self.args.clone(),
            node: self.node.clone(),
            dealer: self.dealer.clone(),
            protocol: Arc::new(protocol),
            warned: None,
        };
        let draining = self.node.shutdown.draining();
        tokio::spawn(draining.run_until_cancelled_owned(port.accept_all(listener)));
        Ok(bound)
    }
}

struct Port<P> {
    args: Args,
    node: Arc<Node>,
    dealer: Dealer,
    protocol: Arc<P>,
    warned: Option<Instant>,
}

impl<P: Serve> Port<P> {
    async fn accept_all(mut self, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok((socket, remote)) => {
                    if let Err(error) = self.admit(socket, remote) {
                        tracing::debug!(%remote, %error, "a connection failed at once");
                    }
                }
                Err(error) => {
                    self.warn(&format!("cannot accept connections for now: {error}"));
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    fn admit(&mut self, socket: TcpStream, remote: SocketAddr) -> io::Result<()> {
        // Leaves this thread's reactor, to join that of a serving thread.
        let mut socket = socket.into_std()?;
        let counters = &self.node.counters;
        if counters.open_connections() >= self.args.max_connections {
            counters
                .connections(P::PROTOCOL)
                .refused
                .fetch_add(1, Relaxed);
            self.warn("refusing connections beyond --max-connections");
            let plaintext = self.node.access.tls(P::PROTOCOL).is_none();
            return socket.write_all(if plaintext { P::REFUSAL } else { b"" });
        }
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(TCP_KEEPALIVE))?;
        let connection = Connection::new(&self.node, P::PROTOCOL, remote, self.args.auth_timeout);
        let protocol = self.protocol.clone();
        self.dealer.spawn(async move {
            if let Err(error) = hand_over(&*protocol, socket, connection).await {
                tracing::debug!(%remote, %error, "a handshake failed");
            }
        });
        Ok(())
    }

    fn warn(&mut self, message: &str) {
        if self
            .warned
            .is_none_or(|last| last.elapsed() > WARNING_INTERVAL)
        {
            self.warned = Some(Instant::now());
            tracing::warn!("{message}");
        }
    }
}

async fn hand_over<P: Serve>(
    protocol: &P,
    socket: std::net::TcpStream,
    connection: Connection,
) -> io::Result<()> {
    let socket = TcpStream::from_std(socket)?;
    let Some(tls) = connection.node.access.tls(P::PROTOCOL) else {
        protocol.serve(socket, connection).await;
        return Ok(());
    };
    // Boxed, so that plaintext connections don't carry the state of TLS.
    Box::pin(async move {
        let handshake = timeout_at(connection.authenticate_by, tls.accept(socket));
        if let Some(socket) = connection.draining.run_until_cancelled(handshake).await {
            protocol.serve(socket??, connection).await;
        }
        Ok(())
    })
    .await
}

impl Connection {
    fn new(node: &Arc<Node>, protocol: Protocol, remote: SocketAddr, patience: Duration) -> Self {
        let connections = node.counters.connections(protocol);
        connections.open.fetch_add(1, Relaxed);
        connections.accepted.fetch_add(1, Relaxed);
        Self {
            node: node.clone(),
            remote,
            account: node.buffers.account(),
            authenticate_by: Instant::now() + patience,
            draining: node.shutdown.draining(),
            presence: node.shutdown.client(),
            protocol,
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let connections = self.node.counters.connections(self.protocol);
        connections.open.fetch_sub(1, Relaxed);
    }
}

/// Takes all the file descriptors that the process may have, and returns their number.
fn raise_descriptor_limit() -> u64 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = Rlimit {
        current: maximum,
        maximum,
    };
    let limit = setrlimit(Resource::Nofile, raised).map_or(current, |()| maximum);
    limit.unwrap_or(u64::MAX)
}
