//! One `Pipeline` stream, and the task that gathers callers' operations into its batches.
//!
//! No timer is involved. An operation leaves at once while few batches are unanswered; otherwise
//! it waits for an answer, and leaves with all that gathered meanwhile. When the stream ends,
//! each caller learns whether its operation may have been applied.

use std::collections::VecDeque;

use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;
use wane_proto::v1::{Operation, Outcome, PipelineRequest, PipelineResponse};

use super::{Cache, Fault};
use crate::{Error, ErrorKind, Result};

/// A batch takes no further operation once it is this large, and no operation is larger.
/// So every batch fits the headroom of any server's message limit.
pub(super) const BATCH_BYTES: usize = 256 << 10;
const BATCH_OPERATIONS: usize = 1024;
const UNANSWERED_BATCHES: usize = 4;
/// Further callers wait for room.
const QUEUED_OPERATIONS: usize = 2048;

const _: () = assert!(4 * BATCH_BYTES <= wane_proto::limits::MESSAGE_HEADROOM);
const _: () = assert!(BATCH_OPERATIONS <= wane_proto::limits::MAX_OPERATIONS);

type Caller = oneshot::Sender<Result<Outcome, Fault>>;

struct Queued {
    operation: Operation,
    size: usize,
    caller: Caller,
}

/// A handle to the stream, which closes when the last one is dropped.
#[derive(Clone)]
pub(super) struct Pipeline(mpsc::Sender<Queued>);

impl Pipeline {
    /// `departure` gives up on the server.
    pub(super) async fn open(
        mut cache: Cache,
        address: &str,
        departure: impl Future<Output = Fault> + Send + 'static,
    ) -> Result<Self, Fault> {
        let (requests, outgoing) = mpsc::channel(UNANSWERED_BATCHES);
        let mut departure = Box::pin(departure);
        let opened = tokio::select! {
            opened = cache.pipeline(ReceiverStream::new(outgoing)) => {
                opened.map_err(|status| Fault::of_status(address, &status))
            }
            fault = &mut departure => Err(fault),
        };
        let opened = opened.map_err(|fault| match fault {
            Fault::Unanswered(error) => Fault::NotApplied(error),
            fault => fault,
        })?;
        let (handle, queue) = mpsc::channel(QUEUED_OPERATIONS);
        let batcher = Batcher {
            address: address.to_owned(),
            queue,
            requests,
            responses: opened.into_inner(),
            unanswered: VecDeque::new(),
            listening: true,
        };
        tokio::spawn(batcher.run(departure));
        Ok(Self(handle))
    }

    pub(super) fn is_open(&self) -> bool {
        !self.0.is_closed()
    }

    pub(super) async fn run(&self, operation: Operation, size: usize) -> Result<Outcome, Fault> {
        let (caller, answer) = oneshot::channel();
        let queued = Queued {
            operation,
            size,
            caller,
        };
        self.0.send(queued).await.map_err(|_| closed())?;
        answer.await.unwrap_or_else(|_| {
            let message = "the runtime that drove the connection has shut down";
            let error = Error::new(ErrorKind::Unavailable, message);
            Err(Fault::Unanswered(error))
        })
    }
}

fn closed() -> Fault {
    let message = "the server closed the connection";
    Fault::NotApplied(Error::new(ErrorKind::Unavailable, message))
}

struct Batcher {
    address: String,
    queue: mpsc::Receiver<Queued>,
    requests: mpsc::Sender<PipelineRequest>,
    responses: Streaming<PipelineResponse>,
    unanswered: VecDeque<Vec<Caller>>,
    /// False once the queue is closed and empty.
    listening: bool,
}

impl Batcher {
    async fn run(mut self, departure: impl Future<Output = Fault>) {
        let ended = tokio::select! {
            biased;
            ended = self.serve() => ended,
            fault = departure => Err(fault),
        };
        let Err(fault) = ended else {
            return;
        };
        self.queue.close();
        for caller in self.unanswered.into_iter().flatten() {
            let _ = caller.send(Err(fault.clone()));
        }
        while let Some(queued) = self.queue.recv().await {
            let _ = queued.caller.send(Err(closed()));
        }
    }

    /// Ends well once no handle is left, and otherwise with the fate of the unanswered batches.
    async fn serve(&mut self) -> Result<(), Fault> {
        loop {
            let has_room = self.unanswered.len() < UNANSWERED_BATCHES;
            let takes_more = (self.listening && has_room) || self.unanswered.is_empty();
            tokio::select! {
                biased;
                response = self.responses.message() => match response {
                    Ok(Some(response)) => self.answer(response)?,
                    Ok(None) => return Err(self.fault_at_end().await),
                    Err(status) => return Err(match Fault::of_status(&self.address, &status) {
                        // Only a server's own "not now" vouches for every unanswered batch.
                        Fault::NotApplied(error) if error.reason().is_some() => {
                            Fault::NotApplied(error)
                        }
                        fault => Fault::Unanswered(fault.into_error()),
                    }),
                },
                queued = self.queue.recv(), if takes_more => match queued {
                    Some(first) => self.send_batch(first),
                    None if self.unanswered.is_empty() => return Ok(()),
                    None => self.listening = false,
                },
            }
        }
    }

    fn send_batch(&mut self, first: Queued) {
        let expected = BATCH_OPERATIONS.min(1 + self.queue.len());
        let mut operations = Vec::with_capacity(expected);
        let mut callers = Vec::with_capacity(expected);
        let mut bytes = 0;
        let mut next = Some(first);
        while let Some(queued) = next.take() {
            // What a caller has given up on must not be applied long afterwards.
            if !queued.caller.is_closed() {
                bytes += queued.size;
                operations.push(queued.operation);
                callers.push(queued.caller);
            }
            if bytes < BATCH_BYTES && operations.len() < BATCH_OPERATIONS {
                next = self.queue.try_recv().ok();
            }
        }
        if operations.is_empty() {
            return;
        }
        // The channel has room for every unanswered batch, so this fails only as the stream ends.
        if self
            .requests
            .try_send(PipelineRequest { operations })
            .is_ok()
        {
            self.unanswered.push_back(callers);
        } else {
            self.queue.close();
            for caller in callers {
                let _ = caller.send(Err(closed()));
            }
        }
    }

    fn answer(&mut self, response: PipelineResponse) -> Result<(), Fault> {
        let matches = |callers: &mut Vec<Caller>| callers.len() == response.outcomes.len();
        let Some(callers) = self.unanswered.pop_front_if(matches) else {
            return Err(Fault::Final(Error::mismatched_reply()));
        };
        for (caller, outcome) in callers.into_iter().zip(response.outcomes) {
            let _ = caller.send(Ok(outcome));
        }
        Ok(())
    }

    /// A stream that was cut short can look ended, but has no trailers.
    async fn fault_at_end(&mut self) -> Fault {
        match self.responses.trailers().await {
            Ok(Some(_)) => closed(),
            _ => Fault::connection_lost(&self.address, "the stream was cut short"),
        }
    }
}
