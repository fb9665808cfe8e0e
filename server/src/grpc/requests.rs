//! Reads a call's messages from its HTTP/2 stream.
//!
//! A message's length comes first, so it is checked and charged before its bytes are taken.

use std::time::Duration;

use bytes::{Buf, Bytes};
use h2::RecvStream;
use tokio::time::timeout;
use wane_proto::{Reason, v1::Failure};

use super::caller::Caller;
use crate::buffers::Charge;

/// A flag for compression and a length of 32 bits precede each message.
pub const PREFIX_BYTES: usize = 5;
/// How long a client may pause inside a message, for which room is being held.
const STALL: Duration = Duration::from_secs(30);

pub struct Requests {
    stream: RecvStream,
    unread: Bytes,
    max_bytes: usize,
}

pub struct Request {
    pub bytes: Bytes,
    _charge: Charge,
}

impl Requests {
    pub fn new(stream: RecvStream, max_bytes: usize) -> Self {
        let unread = Bytes::new();
        Self {
            stream,
            unread,
            max_bytes,
        }
    }

    /// The one message of a call that takes one.
    pub async fn sole(&mut self, caller: &Caller) -> Result<Request, Failure> {
        match (self.next(caller).await?, self.has_more().await?) {
            (Some(request), false) => Ok(request),
            _ => Err(Reason::InvalidArgument.failure("this method takes exactly one message")),
        }
    }

    /// The next message. If this is cancelled, the rest of the stream is unusable.
    pub async fn next(&mut self, caller: &Caller) -> Result<Option<Request>, Failure> {
        if !self.has_more().await? {
            return Ok(None);
        }
        let mut prefix = self.take(PREFIX_BYTES).await?;
        let (compressed, length) = (prefix.get_u8() != 0, prefix.get_u32() as usize);
        if compressed {
            return Err(compression_refused());
        }
        if length > self.max_bytes {
            return Err(Reason::RequestTooLarge.failure(format!(
                "the request has {length} bytes, and the limit is {}; split it or, \
                 for a large value, raise --max-value-size",
                self.max_bytes
            )));
        }
        let mut charge = caller.charge();
        charge.resize(length).await?;
        let bytes = self.take(length).await?;
        Ok(Some(Request {
            bytes,
            _charge: charge,
        }))
    }

    async fn take(&mut self, length: usize) -> Result<Bytes, Failure> {
        if self.unread.len() >= length {
            return Ok(self.unread.split_to(length));
        }
        Box::pin(self.gather(length)).await
    }

    async fn gather(&mut self, length: usize) -> Result<Bytes, Failure> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            if !timeout(STALL, self.has_more()).await.unwrap_or(Ok(false))? {
                return Err(cut_short());
            }
            let part = self.unread.len().min(length - bytes.len());
            bytes.extend_from_slice(&self.unread.split_to(part));
        }
        Ok(bytes.into())
    }

    /// Waits for an unread byte or the end of the stream.
    async fn has_more(&mut self) -> Result<bool, Failure> {
        while self.unread.is_empty() {
            let Some(frame) = self.stream.data().await else {
                return Ok(false);
            };
            self.unread = frame.map_err(|_| cut_short())?;
            let released = self
                .stream
                .flow_control()
                .release_capacity(self.unread.len());
            released.map_err(|_| cut_short())?;
        }
        Ok(true)
    }
}

fn cut_short() -> Failure {
    Reason::InvalidArgument.failure("the request ended or stalled before it was complete")
}

/// gRPC prescribes this code, by which a client knows to try without compression.
fn compression_refused() -> Failure {
    Failure {
        code: tonic::Code::Unimplemented.into(),
        ..Reason::NotEnabled
            .failure("this server takes no compressed messages; turn compression off")
    }
}
