//! Who may connect, and what they may do.
//!
//! A token is exchanged for a `Grant`, and `Access::check` is the one check on every way in.
//! Without a token file, whoever completes the handshake may do everything.

mod peers;
mod reload;
mod tls;
mod tokens;

use std::{future::pending, path::PathBuf};

use clap::builder::BoolishValueParser;
use tokio_rustls::TlsAcceptor;
use wane_proto::{Reason, v1::Failure};

pub use self::peers::{PEER_STREAM_WINDOW, PeerChannel, Peers};
use self::{
    reload::Reloading,
    tls::ServerTls,
    tokens::{Digest, Tokens},
};
use crate::counters::Protocol;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Access")]
pub struct Args {
    /// Listen beyond loopback although neither tokens nor client certificates are required
    #[arg(long, env = "WANE_ALLOW_ANONYMOUS", value_parser = BoolishValueParser::new())]
    allow_anonymous: bool,

    /// Require tokens: one `TOKEN read|write|admin` a line
    #[arg(long, env = "WANE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Require TLS, with this PEM certificate chain, which is also presented to other nodes
    #[arg(long, env = "WANE_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The PEM private key of --tls-cert
    #[arg(long, env = "WANE_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// Require client certificates signed by one of these PEM authorities
    #[arg(
        long,
        env = "WANE_TLS_CLIENT_CA",
        value_name = "FILE",
        requires = "tls_cert"
    )]
    tls_client_ca: Option<PathBuf>,

    /// Holds the admin token that this node presents to its primary and to other nodes
    #[arg(long, env = "WANE_PEER_TOKEN_FILE", value_name = "FILE")]
    peer_token_file: Option<PathBuf>,

    /// Reach other nodes over TLS, trusting these PEM authorities
    #[arg(long, env = "WANE_PEER_CA", value_name = "FILE")]
    peer_ca: Option<PathBuf>,
}

/// Each role may do all that those before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Read,
    Write,
    Admin,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }
}

/// What a client has proved. The role follows the token file as that changes.
#[derive(Clone, Copy)]
pub struct Grant {
    token: Digest,
    /// `None` for a token that is revoked.
    role: Option<Role>,
    /// Of the token file that `role` comes from.
    generation: u64,
}

pub struct Access {
    tokens: Option<Reloading<Tokens>>,
    tls: Option<Reloading<ServerTls>>,
    may_leave_loopback: bool,
}

impl Access {
    /// Reads the files, and keeps them fresh from a task on the current runtime.
    pub fn new(args: &Args) -> anyhow::Result<Self> {
        let guarded = args.token_file.is_some() || args.tls_client_ca.is_some();
        Ok(Self {
            tokens: args.token_file.as_deref().map(Tokens::load).transpose()?,
            tls: ServerTls::load(args)?,
            may_leave_loopback: guarded || args.allow_anonymous,
        })
    }

    pub fn may_leave_loopback(&self) -> bool {
        self.may_leave_loopback
    }

    pub fn requires_token(&self) -> bool {
        self.tokens.is_some()
    }

    /// The handshake that a new connection must complete, if any.
    pub fn tls(&self, protocol: Protocol) -> Option<TlsAcceptor> {
        Some(self.tls.as_ref()?.current().acceptor(protocol))
    }

    /// Exchanges a token for a grant. Where no token is required, any or none will do.
    pub fn authenticate(&self, token: Option<&[u8]>) -> Result<Grant, Failure> {
        let mut grant = Grant {
            token: Digest::default(),
            role: Some(Role::Admin),
            generation: 0,
        };
        if let Some(tokens) = &self.tokens {
            let missing = || Reason::Unauthenticated.failure("this server requires a token");
            grant.token = Digest::of(token.ok_or_else(missing)?);
            grant.look_up(tokens);
            self.check(&mut grant, Role::Read)?;
        }
        Ok(grant)
    }

    /// Whether the grant, as the token file stands now, allows what `needed` may do.
    #[inline]
    pub fn check(&self, grant: &mut Grant, needed: Role) -> Result<(), Failure> {
        if let Some(tokens) = &self.tokens
            && tokens.generation() != grant.generation
        {
            grant.look_up(tokens);
        }
        match grant.role {
            Some(role) if role >= needed => Ok(()),
            role => Err(refusal(role, needed)),
        }
    }

    /// Resolves once `check` would fail. Whatever stays open without asking again waits on this.
    pub async fn revoked(&self, mut grant: Grant, needed: Role) -> Failure {
        let Some(tokens) = &self.tokens else {
            return pending().await;
        };
        loop {
            if let Err(failure) = self.check(&mut grant, needed) {
                return failure;
            }
            tokens.changed_since(grant.generation).await;
        }
    }
}

impl Grant {
    fn look_up(&mut self, tokens: &Reloading<Tokens>) {
        // In this order, a reload in between only causes another look.
        self.generation = tokens.generation();
        self.role = tokens.current().role(&self.token);
    }
}

#[cold]
fn refusal(role: Option<Role>, needed: Role) -> Failure {
    match role {
        None => Reason::Unauthenticated.failure("the token is not in the server's token file"),
        Some(role) => Reason::PermissionDenied.failure(format!(
            "this needs a token with the role {}, and the one given has the role {}",
            needed.name(),
            role.name()
        )),
    }
}
