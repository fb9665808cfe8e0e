//! Replicas, and the changes of role between primary and replica.
//!
//! A replica's `link` takes a `full_sync` if it must, then applies the primary's feed record
//! for record, so that a position means the same on both. On the primary a `sender` feeds each
//! link, and `replicas` knows what each has acknowledged. `role` starts and stops the link.

mod full_sync;
mod link;
mod replicas;
mod role;
mod sender;
mod status;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use wane_engine::feed::Offsets;
use wane_engine::{Keyspace, Role};
use wane_proto::Reason;
use wane_proto::v1::{self, Failure, ReplicationStats};

pub use self::link::describe;
pub use self::replicas::Replica;
use self::replicas::Replicas;
use self::role::Upstream;
pub use self::role::{RoleChange, start};
pub use self::sender::Sender;
use self::status::Status;
use crate::config::parse_wait;
use crate::persistence::Persistence;

const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Replication")]
pub struct Args {
    /// Follows the primary at this gRPC address, and takes no writes
    #[arg(long, env = "WANE_REPLICA_OF", value_name = "ADDR")]
    replica_of: Option<String>,

    /// What the primary calls this replica [default: HOSTNAME:PORT]
    #[arg(long, env = "WANE_REPLICA_NAME", value_name = "NAME", value_parser = parse_name)]
    replica_name: Option<String>,

    /// A write is acknowledged only once this many replicas have it
    #[arg(
        long,
        env = "WANE_SYNC_REPLICAS",
        value_name = "N",
        default_value_t = 0
    )]
    sync_replicas: u8,

    /// How long a write waits for them before it is answered with OUTCOME_UNKNOWN
    #[arg(long, env = "WANE_SYNC_TIMEOUT", value_name = "DURATION")]
    #[arg(default_value = "1s", value_parser = parse_wait)]
    sync_timeout: Duration,

    /// A link whose other end is silent for this long is broken; at least 1s
    #[arg(long, env = "WANE_LINK_TIMEOUT", value_name = "DURATION")]
    #[arg(default_value = "10s", value_parser = parse_link_timeout)]
    link_timeout: Duration,
}

pub struct Replication {
    args: Args,
    /// The replicas that are connected to this server.
    pub replicas: Replicas,
    /// The newest election that this server knows of; 0 outside a cluster. A replica refuses a
    /// primary of an older term, and a primary refuses a replica that knows a newer one.
    pub term: AtomicU64,
    /// What primaries call this server.
    name: Mutex<String>,
    /// Locked for the whole of a change of role.
    upstream: Mutex<Upstream>,
    /// `upstream`'s link, for those who can't wait for that lock.
    status: Mutex<Option<Arc<Status>>>,
    /// How often this server's keys were replaced by a primary's.
    replacements: AtomicU64,
    has_copy: AtomicBool,
}

impl Replication {
    pub fn new(args: &Args) -> Self {
        Self {
            args: args.clone(),
            replicas: Replicas::default(),
            term: AtomicU64::new(0),
            name: Mutex::default(),
            upstream: Mutex::default(),
            status: Mutex::default(),
            replacements: AtomicU64::new(0),
            has_copy: AtomicBool::new(false),
        }
    }

    /// Whether the keys are a primary's, this server's or another's, as of the feed's head.
    pub fn has_copy(&self) -> bool {
        self.has_copy.load(Ordering::Acquire)
    }

    /// Whether it has ever given up a copy, with the writes that it had acknowledged, and has none.
    pub fn has_dropped_copy(&self) -> bool {
        !self.has_copy() && self.replacements.load(Ordering::Acquire) > 0
    }

    pub fn sync_replicas(&self) -> u8 {
        self.args.sync_replicas
    }

    /// Why a server that is not a primary takes no writes.
    pub fn read_only(&self) -> Failure {
        Reason::ReadOnly.failure(match &*self.status.lock() {
            Some(status) => format!(
                "this server is a replica; send writes to its primary, {}",
                status.primary
            ),
            None => "this server is a replica, and has no primary just now".to_owned(),
        })
    }

    /// Whether a write must wait for replicas.
    pub fn is_synchronous(&self) -> bool {
        self.args.sync_replicas > 0
    }

    /// Waits until `--sync-replicas` replicas have the writes up to `offsets`, and the log has.
    pub async fn settle(
        &self,
        offsets: &Offsets,
        persistence: Option<&Persistence>,
    ) -> Result<(), Failure> {
        let replacements = self.replacements.load(Ordering::Acquire);
        if let Some(persistence) = persistence {
            persistence.settle(offsets).await?;
        }
        if self.is_synchronous() {
            let wanted = self.args.sync_replicas.into();
            let timeout = self.args.sync_timeout;
            self.replicas.settle(offsets, wanted, timeout).await?;
        }
        if self.replacements.load(Ordering::Acquire) != replacements {
            let message = "this server became a replica while the write waited; read the key again";
            return Err(Reason::OutcomeUnknown.failure(message));
        }
        Ok(())
    }

    pub fn stats(&self, keyspace: &Keyspace) -> ReplicationStats {
        let head = keyspace.feed().head();
        let offset = head.offsets.sum();
        let is_replica = match keyspace.role() {
            Role::Primary => false,
            Role::Replica => true,
            Role::Loading => self.args.replica_of.is_some(),
        };
        let role = if is_replica {
            v1::Role::Replica
        } else {
            v1::Role::Primary
        };
        let (full_syncs, resumed_syncs) = self.replicas.syncs();
        ReplicationStats {
            role: role.into(),
            link: self.status.lock().as_ref().map(|status| status.stats()),
            replicas: self.replicas.stats(offset),
            sync_replicas: self.args.sync_replicas.into(),
            history: head.history,
            offset,
            full_syncs,
            resumed_syncs,
        }
    }
}

/// A name goes into logs, terminals and INFO, whose fields are separated by commas.
fn is_name_character(character: char) -> bool {
    character.is_ascii_graphic() && character != ','
}

fn parse_name(text: &str) -> Result<String, String> {
    if (1..=MAX_NAME_BYTES).contains(&text.len()) && text.chars().all(is_name_character) {
        return Ok(text.to_owned());
    }
    Err(format!(
        "expected 1 to {MAX_NAME_BYTES} printable ASCII characters, without spaces or commas"
    ))
}

fn parse_link_timeout(text: &str) -> Result<Duration, String> {
    let timeout = parse_wait(text)?;
    if timeout < Duration::from_secs(1) {
        return Err("expected at least 1s".to_owned());
    }
    Ok(timeout)
}
