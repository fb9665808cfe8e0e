//! The flags that say which server to use, and how to reach it.

use std::{fs, path::PathBuf, time::Duration};

use clap::Args;
use wane::{Builder, Client, ErrorKind, Tls};
use wane_proto::DEFAULT_ADDRESS;

use crate::moment::parse_ttl;
use crate::problem::{Problem, Result};
use crate::word::given;

// The TLS variables differ from the server's, since one container may run both programs.
#[derive(Args)]
#[group(skip)]
pub struct Server {
    /// The server, as HOST:PORT or a URL; https:// turns TLS on
    #[arg(
        long = "server",
        global = true,
        env = "WANE_SERVER",
        value_name = "ADDR"
    )]
    #[arg(default_value = DEFAULT_ADDRESS)]
    pub address: String,
    /// A token from the server's token file
    #[arg(long, global = true, env = "WANE_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// How long each call may take [default: 10s]
    #[arg(long, global = true, env = "WANE_TIMEOUT", value_name = "DURATION", value_parser = parse_ttl)]
    pub timeout: Option<Duration>,
    /// Use TLS, and trust these authorities instead of the system's
    #[arg(long, global = true, env = "WANE_CLIENT_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Present this certificate, for mutual TLS
    #[arg(long, global = true, env = "WANE_CLIENT_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The key of --tls-cert
    #[arg(long, global = true, env = "WANE_CLIENT_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Expect this name in the server's certificate
    #[arg(
        long,
        global = true,
        env = "WANE_CLIENT_TLS_SERVER_NAME",
        value_name = "NAME"
    )]
    tls_server_name: Option<String>,
}

impl Server {
    pub async fn connect(&self) -> Result<Client> {
        let mut builder = Client::builder(&self.address);
        if let Some(token) = self.token.as_ref().filter(|token| !token.is_empty()) {
            builder = builder.token(token);
        }
        if let Some(timeout) = self.timeout {
            builder = builder.timeout(timeout).connect_timeout(timeout);
        }
        let tls = self.tls()?;
        let remedy = match tls.is_some() || self.address.starts_with("https://") {
            true => {
                "Check that a server runs there with TLS, that --tls-ca and \
                     --tls-server-name fit its certificate, and whether it wants --tls-cert."
            }
            false => {
                "Start a server with `wane-server`, or name another with --server or \
                      WANE_SERVER. One that uses TLS needs https:// or --tls-ca."
            }
        };
        given(builder, tls, Builder::tls)
            .connect()
            .await
            .map_err(|error| match error.kind() {
                ErrorKind::Unavailable | ErrorKind::Timeout => {
                    Problem::from(error).reworded(|message| format!("{message}. {remedy}"))
                }
                _ => error.into(),
            })
    }

    fn tls(&self) -> Result<Option<Tls>> {
        let read = |path: &PathBuf| {
            fs::read(path).map_err(|error| Problem::Usage(format!("{}: {error}", path.display())))
        };
        let mut tls = match (&self.tls_cert, &self.tls_key) {
            (Some(cert), Some(key)) => Some(Tls::new().identity_pem(read(cert)?, read(key)?)),
            (None, None) => None,
            _ => return Err(Problem::usage("--tls-cert and --tls-key go together")),
        };
        if let Some(ca) = &self.tls_ca {
            tls = Some(tls.unwrap_or_default().ca_pem(read(ca)?));
        }
        if let Some(name) = &self.tls_server_name {
            tls = Some(tls.unwrap_or_default().server_name(name));
        }
        Ok(tls)
    }
}
