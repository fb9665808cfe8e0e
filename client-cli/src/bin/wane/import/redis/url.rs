//! Where a Redis is, and how to reach it.

use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::link::Socket;
use crate::problem::Problem;

const DEFAULT_PORT: u16 = 6379;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, PartialEq)]
pub struct Url {
    tls: bool,
    pub user: Vec<u8>,
    pub password: Option<Vec<u8>>,
    host: String,
    port: u16,
    pub database: u32,
}

impl Url {
    pub fn parse(url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://")?;
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = credentials.split_once(':').unwrap_or(("", credentials));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') => (host, port.parse().ok()?),
            _ => (authority, DEFAULT_PORT),
        };
        let decoded = |text| Vec::from_iter(percent_decode_str(text));
        Some(Self {
            tls: match scheme.to_ascii_lowercase().as_str() {
                "redis" | "valkey" => false,
                "rediss" | "valkeys" => true,
                _ => return None,
            },
            user: decoded(user),
            password: (!password.is_empty()).then(|| decoded(password)),
            host: Some(host.trim_matches(['[', ']']))
                .filter(|host| !host.is_empty())?
                .into(),
            port,
            database: if database.is_empty() {
                0
            } else {
                database.parse().ok()?
            },
        })
    }

    pub fn dial(&self) -> io::Result<Box<dyn Socket>> {
        let mut connected = Err(io::Error::other("the name has no address"));
        for address in (self.host.as_str(), self.port).to_socket_addrs()? {
            connected = connected.or_else(|_| TcpStream::connect_timeout(&address, TIMEOUT));
        }
        let socket = connected?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        if !self.tls {
            return Ok(Box::new(socket));
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        #[allow(
            deprecated,
            reason = "ring is the provider that the gRPC side uses too"
        )]
        let config =
            ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
                .with_safe_default_protocol_versions()
                .map_err(io::Error::other)?
                .with_root_certificates(roots)
                .with_no_client_auth();
        let name = self.host.clone().try_into().map_err(io::Error::other)?;
        let session = ClientConnection::new(Arc::new(config), name).map_err(io::Error::other)?;
        Ok(Box::new(StreamOwned::new(session, socket)))
    }

    /// Names the server without its password.
    pub fn failure(&self, error: io::Error) -> Problem {
        let cause = match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => "it does not answer".into(),
            _ => error.to_string(),
        };
        Problem::Failed(format!(
            "Redis at {}:{}: {}",
            self.host,
            self.port,
            cause.trim_end_matches('.')
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_may_carry_credentials_a_port_and_a_database() {
        let expected = Url {
            tls: true,
            user: b"ada".into(),
            password: Some(b"p@ss:/".into()),
            host: "::1".into(),
            port: 7000,
            database: 2,
        };
        assert_eq!(
            Url::parse("rediss://ada:p%40ss:/@[::1]:7000/2"),
            Some(expected)
        );
        let plain = Url::parse("redis://cache").unwrap();
        assert_eq!(
            (plain.port, plain.database, plain.password),
            (6379, 0, None)
        );
        for url in [
            "http://cache",
            "redis://",
            "redis://cache:x",
            "redis://cache/zero",
        ] {
            assert_eq!(Url::parse(url), None, "{url}");
        }
    }
}
