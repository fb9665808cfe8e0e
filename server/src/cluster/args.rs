//! The flags of a cluster.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{bail, ensure};
use http::{Uri, uri::Authority};

use crate::config::parse_wait;

const MAX_GROUP_BYTES: usize = 64;
const MAX_ADDRESS_BYTES: usize = 255;

#[derive(Clone, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Cluster")]
pub struct Args {
    /// Joins the cluster that these etcd endpoints hold, separated by commas
    #[arg(long, env = "WANE_ETCD", value_name = "URL", value_delimiter = ',')]
    #[arg(value_parser = parse_endpoint, requires = "group")]
    #[arg(conflicts_with_all = ["replica_of", "replica_name"])]
    pub(super) etcd: Vec<Uri>,

    /// Servers with the same group are one primary and its replicas
    #[arg(long, env = "WANE_GROUP", value_name = "NAME")]
    #[arg(value_parser = parse_group, requires = "etcd")]
    pub(super) group: Option<String>,

    /// The HOST:PORT at which others reach --listen; keep it across restarts [default: --listen]
    #[arg(long, env = "WANE_ADVERTISE", value_name = "ADDR")]
    #[arg(value_parser = parse_advertised, requires = "etcd")]
    advertise: Option<Authority>,

    /// The same for --resp-listen [default: its port, on the host of --advertise]
    #[arg(long, env = "WANE_ADVERTISE_RESP", value_name = "ADDR")]
    #[arg(value_parser = parse_advertised, requires = "etcd")]
    advertise_resp: Option<Authority>,

    /// A primary that can't reach etcd stops serving within this, and is then replaced
    #[arg(long, env = "WANE_FAILOVER_TIMEOUT", value_name = "DURATION")]
    #[arg(default_value = "3s", value_parser = parse_failover_timeout)]
    pub(super) failover_timeout: Duration,

    /// What the cluster's keys in etcd begin with, so that clusters can share one etcd
    #[arg(long, env = "WANE_ETCD_PREFIX", value_name = "PREFIX")]
    #[arg(default_value = "/wane")]
    pub(super) etcd_prefix: String,

    /// The PEM authorities that sign etcd's certificates, for https endpoints
    #[arg(long, env = "WANE_ETCD_CA", value_name = "FILE", requires = "etcd")]
    pub(super) etcd_ca: Option<PathBuf>,

    /// The PEM certificate to show to etcd
    #[arg(long, env = "WANE_ETCD_CERT", value_name = "FILE")]
    #[arg(requires_all = ["etcd_ca", "etcd_key"])]
    pub(super) etcd_cert: Option<PathBuf>,

    /// Its PEM key
    #[arg(
        long,
        env = "WANE_ETCD_KEY",
        value_name = "FILE",
        requires = "etcd_cert"
    )]
    pub(super) etcd_key: Option<PathBuf>,
}

impl Args {
    /// The gRPC and the RESP address to advertise. The second is empty without a RESP listener.
    pub(super) fn addresses(
        &self,
        grpc: SocketAddr,
        resp: Option<SocketAddr>,
    ) -> anyhow::Result<(String, String)> {
        let advertised = match &self.advertise {
            Some(advertised) => advertised.clone(),
            None if grpc.ip().is_unspecified() => {
                bail!("other servers can't reach {grpc}; give this one's address with --advertise")
            }
            None => grpc.to_string().parse()?,
        };
        ensure!(
            resp.is_some() || self.advertise_resp.is_none(),
            "--advertise-resp needs --resp-listen"
        );
        let beside = resp.map(|resp| format!("{}:{}", advertised.host(), resp.port()));
        let resp = self.advertise_resp.as_ref().map(Authority::to_string);
        Ok((advertised.to_string(), resp.or(beside).unwrap_or_default()))
    }
}

fn parse_endpoint(text: &str) -> Result<Uri, &'static str> {
    let text = text.trim();
    let (scheme, authority) = text.split_once("://").unwrap_or(("http", text));
    let authority = parse_advertised(authority.trim_end_matches('/')).ok();
    authority
        .filter(|_| matches!(scheme, "http" | "https"))
        .and_then(|authority| format!("{scheme}://{authority}").parse().ok())
        .ok_or("expected http://HOST:PORT or https://HOST:PORT")
}

fn parse_advertised(text: &str) -> Result<Authority, &'static str> {
    let is_whole = |address: &Authority| {
        !matches!(address.host(), "" | "0.0.0.0" | "[::]")
            && address.port_u16().is_some_and(|port| port > 0)
    };
    let plain = text.len() <= MAX_ADDRESS_BYTES && !text.contains(['@', ',']);
    let address = text
        .parse()
        .ok()
        .filter(|address| plain && is_whole(address));
    address.ok_or("expected the HOST:PORT that others connect to")
}

fn parse_group(text: &str) -> Result<String, String> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if (1..=MAX_GROUP_BYTES).contains(&text.len()) && text.bytes().all(allowed) {
        return Ok(text.to_owned());
    }
    Err(format!(
        "expected 1 to {MAX_GROUP_BYTES} letters, digits, dots, dashes or underscores"
    ))
}

/// The bounds are those of a lease in etcd.
fn parse_failover_timeout(text: &str) -> Result<Duration, String> {
    let timeout = parse_wait(text)?;
    if timeout.as_secs() < 2 || timeout.subsec_nanos() > 0 {
        return Err("expected whole seconds, at least 2s".to_owned());
    }
    Ok(timeout)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_needs_a_port_and_may_lack_its_scheme() {
        assert_eq!(parse_endpoint(" etcd:2379").unwrap(), "http://etcd:2379/");
        assert_eq!(
            parse_endpoint("https://[::1]:1/").unwrap(),
            "https://[::1]:1/"
        );
        for text in ["", "etcd", "ftp://etcd:1", "http://me@etcd:1", "etcd:1/v3"] {
            assert!(parse_endpoint(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_address_that_nobody_can_connect_to_is_refused() {
        for text in ["0.0.0.0:1", "[::]:1", "host:0", "host", ":1", "a b:1"] {
            assert!(parse_advertised(text).is_err(), "{text}");
        }
    }
}
