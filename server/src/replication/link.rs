//! The replica's end of a link: connects, catches up, applies, and tries again after a break.
//!
//! It has a thread and a runtime of its own, so that applying records and writing a full sync
//! to the disk hold up no request. While it runs, nothing else changes the replica's keys.

use std::convert::Infallible;
use std::error::Error as _;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Context;
use futures_util::{StreamExt, stream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Streaming};
use wane_engine::feed::{History, Malformed, Position, Records};
use wane_proto::limits::MESSAGE_HEADROOM;
use wane_proto::v1::replicate_request::Step as Said;
use wane_proto::v1::replicate_response::Step;
use wane_proto::v1::replication_service_client::ReplicationServiceClient;
use wane_proto::v1::{
    Failure, LinkState, PrimaryHello, ReplicaHello, ReplicaProgress, ReplicateRequest,
    ReplicateResponse,
};

use super::status::Status;
use super::{full_sync, role};
use crate::access::PeerChannel;
use crate::node::Node;
use crate::persistence::FORMAT;

/// The pause before the next attempt doubles from the first of these to the second.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Each attempt of a replica that is too small costs the primary a part of a full sync.
const TOO_SMALL_PAUSE: Duration = Duration::from_secs(5);

/// Why a link broke.
#[derive(Debug, thiserror::Error)]
pub(super) enum Break {
    #[error("{}", describe(.0))]
    Call(tonic::Status),
    #[error("the primary was silent for {0:?}, this replica's --link-timeout")]
    Silence(Duration),
    #[error("the primary sent {0}; check that --replica-of names a Wane server of this release")]
    Unexpected(&'static str),
    #[error("the primary's term {0} is over")]
    Deposed(u64),
    #[error("this replica is too small for the primary's data; raise its --max-memory")]
    TooSmall,
}

impl From<tonic::Status> for Break {
    fn from(status: tonic::Status) -> Self {
        // Without a reason, this code is the decoder's refusal of a message over its bound.
        if status.code() == Code::OutOfRange && Failure::from(&status).reason.is_empty() {
            return Self::TooSmall;
        }
        Self::Call(status)
    }
}

/// Lack of memory is the only reason for which a record is refused.
impl From<wane_engine::Error> for Break {
    fn from(_: wane_engine::Error) -> Self {
        Self::TooSmall
    }
}

impl From<Malformed> for Break {
    fn from(_: Malformed) -> Self {
        Self::Unexpected("a malformed record")
    }
}

/// A running link. Dropping it stops it, between two messages, and waits for that.
pub(super) struct Link {
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl Link {
    pub(super) fn start(node: Arc<Node>, status: Arc<Status>) -> anyhow::Result<Self> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().build()?;
        let channel = {
            let _context = runtime.enter();
            node.peers.connect(&status.primary)
        };
        let channel = match channel {
            Ok(channel) => channel,
            Err(error) => {
                runtime.shutdown_background();
                return Err(error.context("cannot follow the primary"));
            }
        };
        let stop = CancellationToken::new();
        let stopped = stop.clone();
        let thread = thread::Builder::new()
            .name("link".to_owned())
            .spawn(move || {
                runtime.block_on(stopped.run_until_cancelled(keep_up(&node, &status, channel)));
                // A name lookup that is still blocking must not hold a promotion up.
                runtime.shutdown_background();
            });
        let thread = Some(thread.context("cannot start the link's thread")?);
        Ok(Self { stop, thread })
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.stop.cancel();
        if let Some(thread) = self.thread.take() {
            // A thread that panicked has already said so.
            let _ = thread.join();
        }
    }
}

async fn keep_up(node: &Node, status: &Status, channel: PeerChannel) {
    let mut pause = SHORTEST_PAUSE;
    loop {
        let Err(cause) = follow(node, status, channel.clone()).await;
        let is_too_small = matches!(cause, Break::TooSmall);
        if is_too_small {
            role::drop_copy(node);
        }
        let was_up = status.broke(cause.to_string());
        pause = match (is_too_small, was_up) {
            (true, _) => TOO_SMALL_PAUSE,
            (false, true) => SHORTEST_PAUSE,
            (false, false) => LONGEST_PAUSE.min(pause * 2),
        };
        sleep(pause).await;
    }
}

async fn follow(node: &Node, status: &Status, channel: PeerChannel) -> Result<Infallible, Break> {
    let feed = node.keyspace.feed();
    let own = node.replication.has_copy().then(|| feed.head());
    let mut call = Call::open(node, channel, own.as_ref()).await?;
    let (Step::Hello(hello), mut head) = call.receive().await? else {
        return Err(Break::Unexpected("no hello"));
    };
    let (history, start) = vet(node, &hello)?;
    if hello.full_sync {
        match own {
            Some(own) if !history.includes(&own) => tracing::warn!(
                "the primary {} has a new history; its keys will replace this replica's",
                status.primary
            ),
            _ => tracing::info!("taking a full sync from the primary {}", status.primary),
        }
        status.heard(LinkState::Syncing, head, 0);
        let source = full_sync::Source {
            history,
            offsets: start.offsets,
            data_bytes: hello.data_bytes,
        };
        head = full_sync::receive(node, status, &mut call, source).await?;
    } else if own.is_none_or(|own| own.offsets != start.offsets) {
        return Err(Break::Unexpected("changes from another position"));
    } else if feed.head().history != history.id {
        role::change_history(node, || feed.adopt(history));
    }
    tracing::info!("following the primary {}", status.primary);
    loop {
        let at = feed.head();
        status.heard(LinkState::Up, head, at.offsets.sum());
        if let Some(persistence) = &node.persistence {
            // A replica whose disk fails still has the changes, and has logged the fault.
            let _ = persistence.settle(&at.offsets).await;
        }
        call.acknowledge(Some(&at)).await;
        let (Step::Changes(records), next_head) = call.receive().await? else {
            return Err(Break::Unexpected("a message out of order"));
        };
        let records = Records::new(&records).collect::<Result<Vec<_>, _>>()?;
        node.keyspace.apply_all(&records)?;
        head = next_head;
    }
}

/// Decides whether this server follows a primary, and returns where its changes begin.
fn vet(node: &Node, hello: &PrimaryHello) -> Result<(History, Position), Break> {
    if hello.format != FORMAT {
        return Err(Break::Unexpected("records of another format"));
    }
    if hello.term < node.replication.term.load(Ordering::Acquire) {
        return Err(Break::Deposed(hello.term));
    }
    let decode = |token| Position::decode(token).ok_or(Break::Unexpected("a malformed position"));
    let start = decode(&hello.position)?;
    let forks = hello.forks.iter().map(|fork| decode(fork));
    let history = History {
        id: start.history,
        forks: forks.collect::<Result<_, _>>()?,
    };
    Ok((history, start))
}

/// One `Replicate` call.
pub(super) struct Call {
    responses: Streaming<ReplicateResponse>,
    /// Only the newest progress is worth sending, so none queues up.
    progress: watch::Sender<ReplicaProgress>,
    patience: Duration,
}

impl Call {
    async fn open(node: &Node, channel: PeerChannel, at: Option<&Position>) -> Result<Self, Break> {
        let replication = &node.replication;
        let hello = Said::Hello(ReplicaHello {
            format: FORMAT,
            name: replication.name.lock().clone(),
            position: at.map(Position::encode).unwrap_or_default().into(),
            term: replication.term.load(Ordering::Acquire),
        });
        let (progress, newest) = watch::channel(ReplicaProgress::default());
        let later = stream::unfold(newest, async |mut newest| {
            newest.changed().await.ok()?;
            let progress = newest.borrow_and_update().clone();
            Some((Said::Progress(progress), newest))
        });
        let steps = stream::iter([hello]).chain(later);
        let requests = steps.map(|step| ReplicateRequest { step: Some(step) });

        // A record is a whole transaction, or a whole hash that was renamed. The only bound on
        // one is that its keys fit in memory.
        let largest = node
            .keyspace
            .settings()
            .max_memory
            .saturating_add(MESSAGE_HEADROOM);
        let mut client = ReplicationServiceClient::new(channel).max_decoding_message_size(largest);
        let patience = replication.args.link_timeout;
        let response = timeout(patience, client.replicate(requests)).await;
        Ok(Self {
            responses: response
                .map_err(|_| Break::Silence(patience))??
                .into_inner(),
            progress,
            patience,
        })
    }

    /// The primary's next message, and how many records its feed had then.
    pub(super) async fn receive(&mut self) -> Result<(Step, u64), Break> {
        let response = timeout(self.patience, self.responses.message()).await;
        let response = response.map_err(|_| Break::Silence(self.patience))??;
        let ReplicateResponse { step, head } = response.ok_or(Break::Unexpected("no more"))?;
        Ok((step.ok_or(Break::Unexpected("an unknown message"))?, head))
    }

    /// Tells the primary that this replica is alive, and has everything up to `at`.
    pub(super) async fn acknowledge(&self, at: Option<&Position>) {
        let position = at.map(Position::encode).unwrap_or_default().into();
        self.progress.send_replace(ReplicaProgress { position });
        // The connection runs on this thread too.
        tokio::task::yield_now().await;
    }
}

/// A failed call in one line, with its root cause: the transport's own message says little.
pub fn describe(status: &tonic::Status) -> String {
    let root = std::iter::successors(status.source(), |&cause| cause.source()).last();
    let text = root.map_or_else(|| status.message().to_owned(), ToString::to_string);
    text.replace(char::is_control, " ")
}
