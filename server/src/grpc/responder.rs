//! Writes a call's messages and its status to its HTTP/2 stream.
//!
//! A message stays charged to its connection until its last byte is on its way.

use std::{
    future::poll_fn,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use h2::{SendStream, server::SendResponse};
use http::{HeaderMap, HeaderValue, Response, header::CONTENT_TYPE};
use prost::Message;
use tokio::time::timeout;
use tonic::{Code, Status};
use wane_proto::v1::Failure;

use super::{
    caller::{Caller, Link},
    connection::STREAM_WINDOW,
    requests::PREFIX_BYTES,
};
use crate::buffers::Charge;

/// A client that reads nothing for this long counts as stalled.
const STALL: Duration = Duration::from_millis(100);

/// An encoded message, behind room for its prefix.
pub struct Reply {
    pub bytes: Vec<u8>,
    /// Where the prefix goes. Bytes before it are not sent.
    pub start: usize,
    pub charge: Charge,
}

impl Reply {
    /// Encodes a message, once there is room for it.
    pub async fn encode(caller: &Caller, message: impl Message) -> Result<Self, Failure> {
        let mut charge = caller.charge();
        charge.resize(PREFIX_BYTES + message.encoded_len()).await?;
        Ok(Self::charged(charge, &message))
    }

    /// Copies a message that is encoded already, once there is room for it.
    pub async fn relay(caller: &Caller, message: &[u8]) -> Result<Self, Failure> {
        let mut charge = caller.charge();
        charge.resize(PREFIX_BYTES + message.len()).await?;
        Ok(Self {
            bytes: [&[0; PREFIX_BYTES], message].concat(),
            start: 0,
            charge,
        })
    }

    /// Encodes a message for which `charge` has made room.
    pub fn charged(charge: Charge, message: &impl Message) -> Self {
        let mut bytes = Vec::with_capacity(PREFIX_BYTES + message.encoded_len());
        bytes.resize(PREFIX_BYTES, 0);
        message.encode_raw(&mut bytes);
        Self {
            bytes,
            start: 0,
            charge,
        }
    }

    fn into_frame(mut self) -> Bytes {
        let (prefix, message) = self.bytes[self.start..].split_at_mut(PREFIX_BYTES);
        prefix[0] = 0;
        prefix[1..].copy_from_slice(&(message.len() as u32).to_be_bytes());
        let spare = self.charge.bytes().saturating_sub(self.bytes.capacity());
        let _always_shrinks = self.charge.try_resize(self.charge.bytes() - spare);
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Reply {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

/// Why a call ends before its work does.
pub enum Stop {
    Failed(Failure),
    /// The client cancelled the call or hung up.
    Gone,
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<h2::Error> for Stop {
    fn from(_: h2::Error) -> Self {
        Self::Gone
    }
}

pub struct Responder {
    head: SendResponse<Bytes>,
    /// Once the headers are sent.
    body: Option<SendStream<Bytes>>,
}

impl Responder {
    pub fn new(head: SendResponse<Bytes>) -> Self {
        Self { head, body: None }
    }

    /// Sends the headers, unless they are sent.
    pub fn open(&mut self) -> Result<&mut SendStream<Bytes>, Stop> {
        let body = match self.body.take() {
            Some(body) => body,
            None => self.head.send_response(headers(), false)?,
        };
        Ok(self.body.insert(body))
    }

    /// Queues a message. Whoever sends many awaits `ready` before making each.
    pub fn send(&mut self, reply: Reply) -> Result<(), Stop> {
        Ok(self.open()?.send_data(reply.into_frame(), false)?)
    }

    /// Waits until the client has taken most of what was sent.
    pub async fn ready(&mut self) -> Result<(), Stop> {
        let body = self.open()?;
        body.reserve_capacity(1);
        while body.capacity() == 0 {
            poll_fn(|cx| body.poll_capacity(cx))
                .await
                .ok_or(Stop::Gone)??;
        }
        Ok(())
    }

    /// Like `ready`, for a client that goes on sending: while it stalls, its requests pile up.
    pub async fn ready_for_more(&mut self, link: &Link) -> Result<(), Stop> {
        if let Ok(ready) = timeout(STALL, self.ready()).await {
            return ready;
        }
        let mut unread = link.account.charge();
        unread.resize(STREAM_WINDOW as usize).await?;
        self.ready().await
    }

    /// Runs `work`, unless the client goes first.
    pub async fn unless_gone<T>(
        &mut self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Stop> {
        tokio::select! {
            biased;
            done = work => Ok(done?),
            () = poll_fn(|cx| self.poll_gone(cx)) => Err(Stop::Gone),
        }
    }

    fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.body {
            Some(body) => body.poll_reset(cx).map(drop),
            None => self.head.poll_reset(cx).map(drop),
        }
    }

    /// Ends the call with the status OK.
    pub fn succeed(self) {
        let mut status = HeaderMap::with_capacity(1);
        status.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"));
        self.end(status);
    }

    #[cold]
    pub fn fail(self, failure: Failure) {
        let mut status = HeaderMap::new();
        if failure.code == i32::from(Code::Unimplemented) {
            // A refusal of compression must say what would do.
            status.insert("grpc-accept-encoding", HeaderValue::from_static("identity"));
        }
        // The message is percent-encoded, so it always makes a valid header.
        let _ = Status::from(failure).add_header(&mut status);
        self.end(status);
    }

    /// Ends the call with the status in these headers.
    pub fn end(mut self, status: HeaderMap) {
        // A client that has gone needs no status.
        let _ = match &mut self.body {
            Some(body) => body.send_trailers(status),
            None => {
                let mut response = headers();
                response.headers_mut().extend(status);
                self.head.send_response(response, true).map(drop)
            }
        };
    }
}

fn headers() -> Response<()> {
    let mut response = Response::new(());
    let grpc = HeaderValue::from_static("application/grpc");
    response.headers_mut().insert(CONTENT_TYPE, grpc);
    response
}
