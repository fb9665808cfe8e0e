//! A server under test, and a connection to it in any of the protocols.

pub mod client;
mod grpc;
mod memcached;
mod protobuf;
pub mod resp;
mod text;

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use serde::Serialize;
use tokio::{net::TcpStream, time::timeout};

use crate::{
    audit::Audit,
    batch::{Batch, Reply},
};

/// How to talk to a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Protocol {
    /// Wane's gRPC Pipeline stream
    Pipeline,
    /// Wane's gRPC API, a call for each operation
    Unary,
    /// Wane's Rust client, which batches concurrent calls by itself
    Client,
    /// The Redis protocol
    Resp,
    /// memcached's text protocol
    Memcached,
}

impl Protocol {
    pub fn default_port(self) -> u16 {
        match self {
            Self::Pipeline | Self::Unary | Self::Client => 50051,
            Self::Resp => 6379,
            Self::Memcached => 11211,
        }
    }

    pub fn is_grpc(self) -> bool {
        !matches!(self, Self::Resp | Self::Memcached)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Pipeline => "gRPC Pipeline",
            Self::Unary => "gRPC unary",
            Self::Client => "the batching client",
            Self::Resp => "RESP",
            Self::Memcached => "memcached's protocol",
        }
    }
}

/// Where and how to send load. Clones share one audit.
#[derive(Clone, Debug)]
pub struct Target {
    address: String,
    pub protocol: Protocol,
    pub token: Option<String>,
    /// The longest that a round trip may take.
    pub timeout: Duration,
    audit: Arc<Audit>,
}

impl Target {
    pub fn new(address: String, protocol: Protocol, timeout: Duration) -> Self {
        let resolution = match protocol {
            Protocol::Memcached => memcached::DEADLINE_RESOLUTION,
            _ => Duration::ZERO,
        };
        Self {
            address,
            protocol,
            token: None,
            timeout,
            audit: Arc::new(Audit::new(resolution)),
        }
    }

    /// Reads `[SCHEME://]HOST[:PORT]`. The scheme, or else `Pipeline`, stands in for a protocol.
    pub fn parse(server: &str, protocol: Option<Protocol>, timeout: Duration) -> Result<Self> {
        let (scheme, rest) = server
            .trim()
            .split_once("://")
            .unwrap_or(("", server.trim()));
        let implied = match scheme.to_ascii_lowercase().as_str() {
            "" => protocol.unwrap_or(Protocol::Pipeline),
            "http" | "grpc" => Protocol::Pipeline,
            "redis" | "valkey" | "resp" => Protocol::Resp,
            "memcached" | "memcache" => Protocol::Memcached,
            "https" | "rediss" | "valkeys" => bail!("load is sent without TLS; use a plain port"),
            _ => bail!("unknown scheme {scheme:?}; expected http, redis or memcached"),
        };
        let protocol = protocol.unwrap_or(implied);
        if protocol != implied && !(protocol.is_grpc() && implied.is_grpc()) {
            bail!("the scheme {scheme:?} contradicts --protocol");
        }
        if rest.contains('@') {
            bail!("give the password with --token, not in the address");
        }
        let authority = rest.trim_end_matches('/').parse::<http::uri::Authority>();
        let authority = authority.map_err(|_| anyhow!("expected HOST:PORT, not {rest:?}"))?;
        let address = match authority.port_u16() {
            Some(_) => authority.to_string(),
            None if authority == authority.host() => {
                format!("{authority}:{}", protocol.default_port())
            }
            None => bail!("{rest:?} has no valid port"),
        };
        Ok(Self::new(address, protocol, timeout))
    }

    /// The same server, and the same audit, at another of its doors.
    pub fn via(&self, address: String, protocol: Protocol) -> Self {
        Self {
            address,
            protocol,
            ..self.clone()
        }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn audit(&self) -> &Audit {
        &self.audit
    }

    pub async fn connect(&self) -> Result<Connection> {
        let connect = async {
            anyhow::Ok(match self.protocol {
                Protocol::Pipeline => Connection::Pipeline(grpc::Pipeline::open(self).await?),
                Protocol::Unary => Connection::Unary(grpc::Unary::open(self).await?.into()),
                Protocol::Client => Connection::Client(client::Batching::open(self).await?),
                Protocol::Resp => Connection::Resp(resp::open(self).await?),
                Protocol::Memcached => Connection::Memcached(memcached::open(self).await?),
            })
        };
        let connected = timeout(self.timeout, connect).await;
        connected
            .unwrap_or_else(|_| Err(anyhow!("no answer within {:?}", self.timeout)))
            .with_context(|| {
                let protocol = self.protocol.name();
                format!("cannot reach {} over {protocol}", self.address)
            })
    }

    /// Checks that the server is there, and says what to do if it isn't.
    pub async fn greet(&self) -> Result<()> {
        self.connect().await.map(drop).map_err(|error| {
            anyhow!("{error:#}\nStart `wane-server`, or choose another with --server and --token.")
        })
    }

    async fn dial(&self) -> Result<TcpStream> {
        let stream = TcpStream::connect(&self.address).await?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }
}

/// Takes the reply to the operation at an index of the batch.
pub trait OnReply: FnMut(usize, Reply) + Send {}

impl<F: FnMut(usize, Reply) + Send> OnReply for F {}

pub enum Connection {
    Pipeline(grpc::Pipeline),
    Unary(Box<grpc::Unary>),
    Client(client::Batching),
    Resp(text::Socket<resp::Resp>),
    Memcached(text::Socket<memcached::Memcached>),
}

impl Connection {
    /// Sends a batch, its values stamped as of `now_ms`, and hands over each reply once.
    /// After an error the connection is of no further use.
    pub async fn exchange(
        &mut self,
        batch: &Batch,
        now_ms: u64,
        on_reply: &mut impl OnReply,
    ) -> Result<()> {
        match self {
            Self::Pipeline(link) => link.exchange(batch, now_ms, on_reply).await,
            Self::Unary(link) => link.exchange(batch, now_ms, on_reply).await,
            Self::Client(link) => link.exchange(batch, now_ms, on_reply).await,
            Self::Resp(link) => link.exchange(batch, now_ms, on_reply).await,
            Self::Memcached(link) => link.exchange(batch, now_ms, on_reply).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Protocol::*, *};

    #[test]
    fn an_address_implies_its_protocol_and_port() {
        for (server, flag, address, protocol) in [
            ("localhost", None, "localhost:50051", Pipeline),
            ("http://[::1]:7/", Some(Unary), "[::1]:7", Unary),
            ("redis://localhost", None, "localhost:6379", Resp),
            ("localhost", Some(Memcached), "localhost:11211", Memcached),
        ] {
            let target = Target::parse(server, flag, Duration::MAX).unwrap();
            assert_eq!((target.address(), target.protocol), (address, protocol));
        }
    }

    #[test]
    fn a_malformed_or_contradictory_address_is_refused() {
        for server in ["", "a:99999", "a b", "ftp://a", "redis://a", "u:p@a"] {
            let parsed = Target::parse(server, Some(Unary), Duration::MAX);
            assert!(parsed.is_err(), "{server}");
        }
    }
}
