//! The settings of a client: where its server is, who it is, and how long it waits.

use std::{fmt, time::Duration};

use rustls::pki_types::{CertificateDer, pem::PemObject};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity, Uri};
use wane_proto::DEFAULT_ADDRESS;

use crate::connection::{Connection, Metadata, root_cause};
use crate::routing::Router;
use crate::{Client, Error, ErrorKind, Result};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a connection may be silent before a ping, and the ping may then go unanswered.
const KEEPALIVE: Duration = Duration::from_secs(10);
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;

/// Sets up a [`Client`]. Made by [`Client::builder`].
#[derive(Clone)]
#[must_use]
pub struct Builder {
    address: String,
    token: Option<String>,
    tls: Option<Tls>,
    timeout: Duration,
    connect_timeout: Duration,
}

impl Builder {
    pub(crate) fn new(address: String) -> Self {
        Self {
            address,
            token: None,
            tls: None,
            timeout: DEFAULT_TIMEOUT,
            connect_timeout: DEFAULT_CONNECT_TIMEOUT,
        }
    }

    /// Presents a token from the server's token file.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Connects over TLS. An `https://` address alone implies [`Tls::new`].
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Bounds each call, with its reconnections and retries. The default is 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Bounds each attempt to connect. The default is 3 s.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// Connects, and fails at once if the server is not there or refuses the credentials.
    pub async fn connect(self) -> Result<Client> {
        let client = self.connect_lazily()?;
        client.router().connect(client.timeout()).await?;
        Ok(client)
    }

    /// Makes a client that connects at its first call.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn connect_lazily(self) -> Result<Client> {
        let timeout = self.timeout;
        Ok(Client::new(Router::new(self)?, timeout))
    }

    pub(crate) fn open_seed(&self) -> Result<Connection> {
        self.open(self.seed()?, false)
    }

    /// To a server of the seed's cluster, which is to forward what it can't answer.
    pub(crate) fn open_gateway(&self, address: &str) -> Result<Connection> {
        self.open(self.beside_seed(address)?, false)
    }

    /// To a server of the seed's cluster, which is to forward nothing.
    pub(crate) fn open_direct(&self, address: &str) -> Result<Connection> {
        self.open(self.beside_seed(address)?, true)
    }

    fn seed(&self) -> Result<Uri> {
        parse_address(&self.address, self.tls.is_some())
    }

    /// The token goes to no server with less protection than to the seed.
    fn beside_seed(&self, address: &str) -> Result<Uri> {
        parse_address(address, self.seed()?.scheme_str() == Some("https"))
    }

    fn open(&self, uri: Uri, direct: bool) -> Result<Connection> {
        let metadata = Metadata::new(self.token.as_deref(), direct)?;
        Ok(Connection::new(self.endpoint(uri)?, metadata))
    }

    fn endpoint(&self, uri: Uri) -> Result<Endpoint> {
        let secure = uri.scheme_str() == Some("https");
        let endpoint = Endpoint::from(uri)
            .connect_timeout(self.connect_timeout)
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        if !secure {
            return Ok(endpoint);
        }
        let tls = self.tls.clone().unwrap_or_default();
        if let Some(ca) = &tls.ca
            && CertificateDer::from_pem_slice(ca.as_ref()).is_err()
        {
            return Err(invalid(
                "the TLS authorities hold no PEM certificate".into(),
            ));
        }
        let config = tls.config(endpoint.uri());
        endpoint.tls_config(config).map_err(|error| {
            let cause = root_cause(&error);
            invalid(format!("the TLS certificates or key are unusable: {cause}"))
        })
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut builder = f.debug_struct("Builder");
        builder.field("address", &self.address);
        builder.finish_non_exhaustive()
    }
}

/// Whom to trust, and for mutual TLS what to present.
#[derive(Clone, Default)]
#[must_use]
pub struct Tls {
    ca: Option<Certificate>,
    identity: Option<Identity>,
    server_name: Option<String>,
}

impl Tls {
    /// Trusts the system's certificate authorities, and presents no certificate.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts these authorities instead of the system's.
    pub fn ca_pem(mut self, certificates: impl AsRef<[u8]>) -> Self {
        self.ca = Some(Certificate::from_pem(certificates));
        self
    }

    /// Presents a certificate chain, for mutual TLS.
    pub fn identity_pem(mut self, chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.identity = Some(Identity::from_pem(chain, key));
        self
    }

    /// Expects this name in the server's certificate, instead of the address's host.
    pub fn server_name(mut self, name: impl Into<String>) -> Self {
        self.server_name = Some(name.into());
        self
    }

    fn config(self, uri: &Uri) -> ClientTlsConfig {
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let config = ClientTlsConfig::new().domain_name(self.server_name.unwrap_or(host.into()));
        let config = match self.ca {
            Some(ca) => config.ca_certificate(ca),
            None => {
                let mut system = rustls::RootCertStore::empty();
                system.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                config.trust_anchors(system.roots)
            }
        };
        match self.identity {
            Some(identity) => config.identity(identity),
            None => config,
        }
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

fn parse_address(address: &str, tls: bool) -> Result<Uri> {
    let malformed = || {
        invalid(format!(
            "{address:?} is not a server's address: expected HOST:PORT, \
             http://HOST:PORT or https://HOST:PORT"
        ))
    };
    let lower = address.trim().trim_end_matches('/').to_ascii_lowercase();
    let (scheme, authority) = match lower.split_once("://") {
        Some(("http" | "grpc", _)) if tls => {
            let message = format!("{address:?} asks for plain text, but TLS is set: use https://");
            return Err(invalid(message));
        }
        Some(("http" | "grpc", rest)) => ("http", rest),
        Some(("https" | "grpcs", rest)) => ("https", rest),
        Some(_) => return Err(malformed()),
        None => (if tls { "https" } else { "http" }, lower.as_str()),
    };
    let (default_host, default_port) = DEFAULT_ADDRESS.split_once(':').ok_or_else(malformed)?;
    let (host, port) = match authority.rsplit_once(':') {
        Some(("", port)) => (default_host, port),
        Some(parts) if !authority.ends_with(']') => parts,
        _ => (authority, default_port),
    };
    if host.is_empty() || host.contains(['/', '@', '?', '#']) || port.parse::<u16>().is_err() {
        return Err(malformed());
    }
    let uri = format!("{scheme}://{host}:{port}");
    uri.parse().map_err(|_| malformed())
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::InvalidArgument, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_needs_neither_scheme_nor_port() {
        for (address, tls, uri) in [
            ("cache:7000", false, "http://cache:7000/"),
            ("cache", true, "https://cache:50051/"),
            (":7000", false, "http://127.0.0.1:7000/"),
            ("[::1]", false, "http://[::1]:50051/"),
            (" HTTPS://[::1]:7000/ ", false, "https://[::1]:7000/"),
        ] {
            assert_eq!(parse_address(address, tls).unwrap().to_string(), uri);
        }
    }

    #[test]
    fn the_other_servers_of_a_cluster_are_reached_over_tls_if_the_seed_is() {
        let builder = Client::builder("https://seed:1");
        assert_eq!(builder.beside_seed("other:2").unwrap(), "https://other:2/");
        assert!(builder.beside_seed("http://other:2").is_err());
    }

    #[test]
    fn a_malformed_address_is_refused() {
        for address in ["", "a b", "a:port", "a:70000", "redis://a", "a/b", "u@a:1"] {
            assert!(parse_address(address, false).is_err(), "{address}");
        }
        assert!(parse_address("http://cache", true).is_err());
    }
}
