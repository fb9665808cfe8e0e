//! The steps in which a server stops.
//!
//! 1. Draining: listeners close, and connections answer what they have begun and hang up.
//! 2. Drained: the clients are gone, or their time is up, so no further write will come.
//!    Streams to other nodes send what is left.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_util::{
    sync::CancellationToken,
    task::{TaskTracker, task_tracker::TaskTrackerToken},
};

use crate::config::parse_wait;

/// How long clients get to take their last replies.
const CLIENT_GRACE: Duration = Duration::from_secs(3);
/// How long other nodes get after that.
const PEER_GRACE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Connections")]
pub struct Args {
    /// How long to serve on, unready, after SIGTERM, so that load balancers can move away
    #[arg(long, env = "WANE_SHUTDOWN_DELAY", value_name = "DURATION")]
    #[arg(default_value = "0s", value_parser = parse_wait)]
    shutdown_delay: Duration,
}

pub struct Shutdown {
    delay: Duration,
    draining: CancellationToken,
    drained: CancellationToken,
    clients: TaskTracker,
    peers: TaskTracker,
}

impl Shutdown {
    pub fn new(args: &Args) -> Self {
        Self {
            delay: args.shutdown_delay,
            draining: CancellationToken::new(),
            drained: CancellationToken::new(),
            clients: TaskTracker::new(),
            peers: TaskTracker::new(),
        }
    }

    /// Cancelled when draining begins. Each caller gets a token of its own, cheap to poll.
    pub fn draining(&self) -> CancellationToken {
        self.draining.child_token()
    }

    /// Cancelled when the clients are gone.
    pub fn drained(&self) -> CancellationToken {
        self.drained.child_token()
    }

    /// Draining waits, for a time, until this is dropped.
    pub fn client(&self) -> TaskTrackerToken {
        self.clients.token()
    }

    /// The process waits, for a time after draining, until this is dropped.
    pub fn peer(&self) -> TaskTrackerToken {
        self.peers.token()
    }

    pub async fn run(&self) {
        sleep(self.delay).await;
        self.draining.cancel();
        self.clients.close();
        if timeout(CLIENT_GRACE, self.clients.wait()).await.is_err() {
            let connections = self.clients.len();
            tracing::warn!(
                connections,
                "closing connections that did not drain in time"
            );
        }
        self.drained.cancel();
        self.peers.close();
        if timeout(PEER_GRACE, self.peers.wait()).await.is_err() {
            tracing::warn!("closing streams to other nodes that did not end in time");
        }
    }
}
