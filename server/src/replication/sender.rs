//! The primary's end of a link.
//!
//! It reads the feed only as fast as the replica takes it, so a slow replica costs a few
//! messages of memory, and is cut off once the feed has dropped its place.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use wane_engine::feed::{Interest, Position, PositionLost};
use wane_proto::Reason;
use wane_proto::v1::replicate_request::Step as Said;
use wane_proto::v1::replicate_response::Step;
use wane_proto::v1::replication_service_server::ReplicationService;
use wane_proto::v1::{
    Failure, FullSyncEnd, PrimaryHello, ReplicaHello, ReplicateRequest, ReplicateResponse,
};

use super::replicas::Seat;
use crate::node::Node;
use crate::persistence::{FORMAT, FullCopy, Piece};

/// A piece of a full sync takes no further record once it holds this many bytes. Requests on the
/// same thread wait while one is made.
const COPY_BYTES: usize = 64 << 10;
/// The same for a message of changes, which is only a copy of bytes.
const CHANGES_BYTES: usize = 256 << 10;
/// Messages that may wait for the transport.
const QUEUED_MESSAGES: usize = 2;
const HEARTBEAT: Duration = Duration::from_millis(250);

type Outbox = mpsc::Sender<Result<ReplicateResponse, Status>>;

/// Serves `ReplicationService`.
pub struct Sender(pub Arc<Node>);

#[tonic::async_trait]
impl ReplicationService for Sender {
    type ReplicateStream = ReceiverStream<Result<ReplicateResponse, Status>>;

    async fn replicate(
        &self,
        request: Request<Streaming<ReplicateRequest>>,
    ) -> Result<Response<Self::ReplicateStream>, Status> {
        let node = self.0.clone();
        let mut inbox = request.into_inner();
        let Some(Said::Hello(hello)) = receive(&node, &mut inbox).await? else {
            return Err(malformed("the first message must be a hello").into());
        };
        if let Some(cluster) = &node.cluster {
            cluster.await_term(hello.term).await;
        }
        vet(&node, &hello)?;
        // One more place is kept for the status that says why the link ends.
        let (outbox, stream) = mpsc::channel(QUEUED_MESSAGES + 1);
        let last_word = outbox.clone().try_reserve_owned();
        tokio::spawn(async move {
            let _peer = node.shutdown.peer();
            let Err(failure) = serve(&node, &hello, inbox, outbox).await;
            if let Ok(place) = last_word {
                place.send(Err(failure.into()));
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

/// Decides whether this server feeds a replica.
fn vet(node: &Node, hello: &ReplicaHello) -> Result<(), Failure> {
    super::parse_name(&hello.name).map_err(|expected| malformed(&format!("name: {expected}")))?;
    if hello.format < FORMAT {
        return Err(Reason::InvalidArgument.failure(format!(
            "the replica reads format {}, and the primary writes {FORMAT}; upgrade the replica",
            hello.format
        )));
    }
    if let Some(cluster) = &node.cluster {
        cluster.vet_replica(&hello.name)?;
    }
    let term = node.replication.term.load(Ordering::Acquire);
    if hello.term > term {
        return Err(Reason::ReadOnly.failure(format!(
            "this server's term {term} is over, since the replica knows of term {}",
            hello.term
        )));
    }
    Ok(())
}

/// A link only ends by failing.
type Ended = Result<std::convert::Infallible, Failure>;

async fn serve(
    node: &Node,
    hello: &ReplicaHello,
    inbox: Streaming<ReplicateRequest>,
    outbox: Outbox,
) -> Ended {
    let feed = node.keyspace.feed();
    let _subscription = feed.subscribe(Interest::NewValues);
    let resumed = Position::decode(&hello.position).and_then(|at| feed.resume(&at).ok());
    let full_sync = resumed.is_none();
    let at = resumed.unwrap_or_else(|| feed.head());
    // After the position is taken: if the keys are replaced from here on, the position is lost.
    if !node.replication.has_copy() {
        return Err(Reason::Loading.failure("the primary is loading its data"));
    }
    let seat = node.replication.replicas.admit(&hello.name, full_sync)?;
    tracing::info!(full_sync, "feeding the replica {}", hello.name);
    let outgoing = Outgoing {
        node,
        outbox,
        history: at.history,
    };
    let Err(failure) = tokio::select! {
        ended = take_acknowledgements(node, inbox, &seat, at.history) => ended,
        ended = outgoing.run(at, full_sync, &seat) => ended,
    };
    tracing::info!("the replica {} is gone: {}", hello.name, failure.message);
    Err(failure)
}

async fn take_acknowledgements(
    node: &Node,
    mut inbox: Streaming<ReplicateRequest>,
    seat: &Seat<'_>,
    history: u64,
) -> Ended {
    loop {
        let Some(Said::Progress(progress)) = receive(node, &mut inbox).await? else {
            return Err(malformed("only progress may follow the hello"));
        };
        let at = Position::decode(&progress.position).filter(|at| at.history == history);
        let head = node.keyspace.feed().head().offsets;
        seat.acknowledge(at.map(|at| at.offsets).filter(|at| head.covers(at)));
    }
}

async fn receive(
    node: &Node,
    inbox: &mut Streaming<ReplicateRequest>,
) -> Result<Option<Said>, Failure> {
    let patience = node.replication.args.link_timeout;
    match timeout(patience, inbox.message()).await {
        Ok(Ok(Some(request))) => Ok(request.step),
        Ok(_) => Err(hung_up()),
        Err(_) => Err(Reason::Overloaded.failure(format!(
            "the replica was silent for {patience:?}, the primary's --link-timeout"
        ))),
    }
}

struct Outgoing<'a> {
    node: &'a Node,
    outbox: Outbox,
    /// The history that the replica was told of.
    history: u64,
}

impl Outgoing<'_> {
    async fn run(&self, mut at: Position, full_sync: bool, seat: &Seat<'_>) -> Ended {
        self.send(Step::Hello(self.hello(&at, full_sync))).await?;
        if full_sync {
            at = self.send_copy(at).await?;
        }
        let feed = self.node.keyspace.feed();
        let drained = self.node.shutdown.drained();
        while !drained.is_cancelled() {
            self.send_changes(&mut at).await?;
            tokio::select! {
                _ = timeout(HEARTBEAT, feed.changed(&at)) => {}
                () = drained.cancelled() => {}
            }
            // Requests that are ready go first, and their writes share the next message.
            tokio::task::yield_now().await;
        }
        let head = feed.head().offsets;
        while !at.offsets.covers(&head) {
            self.send_changes(&mut at).await?;
        }
        // The process may end once this returns, so wait until the replica has it all.
        seat.settle(&head).await;
        Err(Reason::ShuttingDown.failure("the primary is shutting down"))
    }

    fn hello(&self, at: &Position, full_sync: bool) -> PrimaryHello {
        let keyspace = &self.node.keyspace;
        let forks = keyspace.feed().history().forks;
        PrimaryHello {
            format: FORMAT,
            position: at.encode().into(),
            forks: forks.iter().map(|fork| fork.encode().into()).collect(),
            full_sync,
            data_bytes: super::full_sync::data_bytes(keyspace),
            term: self.node.replication.term.load(Ordering::Acquire),
        }
    }

    async fn send_copy(&self, from: Position) -> Result<Position, Failure> {
        let keyspace = &self.node.keyspace;
        let mut copy = FullCopy::begin(from);
        loop {
            let mut records = Vec::new();
            let piece = copy.next(keyspace, &mut records, COPY_BYTES);
            match piece.map_err(left_behind)? {
                Some(Piece::Keys) => self.send(Step::Keys(records.into())).await?,
                Some(Piece::Changes) => self.send(Step::Changes(records.into())).await?,
                None => break,
            }
            tokio::task::yield_now().await;
        }
        let version_floor = keyspace.version_floor().get();
        self.send(Step::FullSyncEnd(FullSyncEnd { version_floor }))
            .await?;
        Ok(copy.position())
    }

    async fn send_changes(&self, at: &mut Position) -> Result<(), Failure> {
        let mut records = Vec::new();
        let read = self
            .node
            .keyspace
            .feed()
            .read(at, &mut records, CHANGES_BYTES);
        read.map_err(left_behind)?;
        self.send(Step::Changes(records.into())).await
    }

    async fn send(&self, step: Step) -> Result<(), Failure> {
        let head = self.node.keyspace.feed().head();
        if head.history != self.history {
            return Err(Reason::PositionLost.failure("the primary has begun a new history"));
        }
        let response = ReplicateResponse {
            head: head.offsets.sum(),
            step: Some(step),
        };
        self.outbox.send(Ok(response)).await.map_err(|_| hung_up())
    }
}

fn left_behind(_: PositionLost) -> Failure {
    Reason::PositionLost.failure(
        "the replica fell behind what the primary's feed holds, and needs a full sync; \
         a larger --feed-buffer on the primary allows more lag",
    )
}

fn hung_up() -> Failure {
    Reason::ShuttingDown.failure("the replica closed the link")
}

fn malformed(what: &str) -> Failure {
    Reason::InvalidArgument.failure(format!("not a replica's message: {what}"))
}
