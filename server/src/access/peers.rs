//! How this node reaches its primary and other nodes, with the credentials that are current.

use std::{io, time::Duration};

use anyhow::{Context, ensure};
use http::Uri;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;
use tonic::{
    Request, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Channel, Endpoint},
};

use super::{
    Args,
    reload::{Reloading, Source},
    tls, tokens,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A node that answers no ping for this long counts as gone.
const KEEPALIVE: Duration = Duration::from_secs(5);
/// What another node may send on one call before any of it is read.
pub const PEER_STREAM_WINDOW: u32 = 4 << 20;

/// What a generated client is made from: `AdminServiceClient::new(channel)`. Cheap to clone.
pub type PeerChannel = InterceptedService<Channel, PeerToken>;

pub struct Peers {
    token: PeerToken,
    tls: Option<Reloading<TlsConnector>>,
}

/// Adds this node's token to each call.
#[derive(Clone)]
pub struct PeerToken(Option<Reloading<AsciiMetadataValue>>);

impl Peers {
    pub fn new(args: &Args) -> anyhow::Result<Self> {
        let load = |path| Reloading::start("the token for other nodes", &[path], bearer);
        Ok(Self {
            token: PeerToken(args.peer_token_file.as_deref().map(load).transpose()?),
            tls: tls::load_connector(args)?,
        })
    }

    /// A channel to the node at `HOST:PORT`, with or without a scheme.
    ///
    /// It connects on first use and again after a break, from the runtime that this is called on.
    /// Only a malformed address is an error here.
    pub fn connect(&self, address: &str) -> anyhow::Result<PeerChannel> {
        let (scheme, authority) = address.split_once("://").unwrap_or(("", address));
        ensure!(
            scheme != "https" || self.tls.is_some(),
            "reaching {address} over TLS needs --peer-ca"
        );
        let endpoint = Endpoint::from_shared(format!("http://{authority}"))
            .ok()
            .filter(|endpoint| endpoint.uri().port_u16().is_some())
            .with_context(|| format!("expected HOST:PORT, but found {address:?}"))?;
        let tls = self.tls.clone();
        let dial = tower::service_fn(move |uri| {
            let tls = tls.as_ref().map(|tls| tls.current().clone());
            async move { tokio::time::timeout(CONNECT_TIMEOUT, dial(uri, tls)).await? }
        });
        let channel = endpoint
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE)
            .initial_stream_window_size(PEER_STREAM_WINDOW)
            .initial_connection_window_size(2 * PEER_STREAM_WINDOW)
            .connect_with_connector_lazy(dial);
        Ok(InterceptedService::new(channel, self.token.clone()))
    }
}

type PeerSocket = Either<TcpStream, tokio_rustls::client::TlsStream<TcpStream>>;

async fn dial(uri: Uri, tls: Option<TlsConnector>) -> io::Result<TokioIo<PeerSocket>> {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    let socket = TcpStream::connect((host, uri.port_u16().unwrap_or_default())).await?;
    socket.set_nodelay(true)?;
    let Some(tls) = tls else {
        return Ok(TokioIo::new(Either::Left(socket)));
    };
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let socket = tls.connect(name, socket).await?;
    Ok(TokioIo::new(Either::Right(socket)))
}

fn bearer(sources: &[Source]) -> anyhow::Result<AsciiMetadataValue> {
    let token = tokens::sole_token(&sources[0])?;
    let mut value = AsciiMetadataValue::try_from(format!("Bearer {token}"))?;
    value.set_sensitive(true);
    Ok(value)
}

impl Interceptor for PeerToken {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(token) = &self.0 {
            let token = token.current().clone();
            request.metadata_mut().insert("authorization", token);
        }
        Ok(request)
    }
}
