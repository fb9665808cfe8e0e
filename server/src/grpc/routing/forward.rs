//! Makes one call to another server, and says whether a failed one may have been applied.

use std::error::Error;

use bytes::{Buf, BufMut, Bytes};
use http::uri::PathAndQuery;
use tonic::{
    ConnectError, Request, Status,
    client::Grpc,
    codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder},
};
use wane_proto::{Reason, slots::mark_direct, v1::Failure};

use super::{Effect, Router};
use crate::replication::describe;

impl Router<'_> {
    /// Takes and gives encoded messages.
    pub async fn forward(
        &self,
        address: &str,
        path: &str,
        message: Bytes,
        effect: Effect,
    ) -> Result<Bytes, Failure> {
        let channel = self.cluster.channel(self.node, address);
        let channel = channel.map_err(|error| unreachable(address, &error.to_string()))?;
        let path = PathAndQuery::try_from(path).expect("a method's name makes a path");
        let mut client =
            Grpc::new(channel).max_decoding_message_size(self.node.max_message_bytes());
        let ready = client.ready().await;
        ready.map_err(|error| unreachable(address, &error.to_string()))?;
        let call = client.unary(direct(message), path, Verbatim);
        Ok(self.complete(address, effect, call).await?.into_inner())
    }

    /// Waits for a call, but not for a server that has lost its lease, which may never answer.
    pub(super) async fn complete<T>(
        &self,
        address: &str,
        effect: Effect,
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Failure> {
        let mut views = self.cluster.views();
        tokio::select! {
            biased;
            done = call => done.map_err(|status| failure(address, &status, effect)),
            _ = views.wait_for(|view| !view.members.contains_key(address)) => {
                Err(unanswered(address, "it has left the cluster", effect))
            }
        }
    }
}

pub(super) fn direct<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    mark_direct(&mut request);
    request
}

pub(super) fn failure(address: &str, status: &Status, effect: Effect) -> Failure {
    let failure = Failure::from(status);
    match Reason::from_name(&failure.reason) {
        // The caller's own token is fine.
        Some(Reason::Unauthenticated | Reason::PermissionDenied) => {
            unreachable(address, "it does not take --peer-token-file for an admin's")
        }
        _ if !failure.reason.is_empty() => failure,
        _ if was_never_served(status) => unreachable(address, &describe(status)),
        _ => unanswered(address, &describe(status), effect),
    }
}

pub(super) fn unreachable(address: &str, cause: &str) -> Failure {
    Reason::NoPrimary.failure(format!("cannot reach the primary {address}: {cause}"))
}

fn unanswered(address: &str, cause: &str, effect: Effect) -> Failure {
    match effect {
        Effect::Read => unreachable(address, cause),
        Effect::Write => Reason::OutcomeUnknown.failure(format!(
            "the write went to {address}, which did not answer ({cause}); read the key again"
        )),
    }
}

/// Whether there was no connection, or the other end declined the stream as it shut down.
fn was_never_served(status: &Status) -> bool {
    std::iter::successors(status.source(), |&cause| cause.source()).any(|cause| {
        let remote = cause
            .downcast_ref::<h2::Error>()
            .filter(|error| error.is_remote());
        let declined = remote.is_some_and(|error| match error.reason() {
            Some(h2::Reason::NO_ERROR) => error.is_go_away(),
            reason => reason == Some(h2::Reason::REFUSED_STREAM),
        });
        let unsent = cause.downcast_ref().is_some_and(hyper::Error::is_canceled);
        declined || unsent || cause.is::<ConnectError>()
    })
}

/// Leaves messages encoded.
struct Verbatim;

impl Codec for Verbatim {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Verbatim {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put(message);
        Ok(())
    }
}

impl Decoder for Verbatim {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(message.copy_to_bytes(message.remaining())))
    }
}
