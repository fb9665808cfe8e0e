//! Wane's `Pipeline` and unary calls, straight on HTTP/2.
//!
//! A full gRPC client costs about as much as the server that it calls, so on a core of its own it
//! could not saturate one. The server sees ordinary gRPC.

use std::future::poll_fn;

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, Bytes, BytesMut};
use h2::{
    RecvStream, SendStream,
    client::{ResponseFuture, SendRequest},
};
use http::{HeaderMap, HeaderValue, Method, Request, Uri, header};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status};

use super::{OnReply, Target, protobuf};
use crate::{
    batch::{Batch, Reply, Verb},
    workload::LARGEST_VALUE,
};

/// A flag for compression, then the length.
const PREFIX: usize = 5;
const WINDOW: u32 = 16 << 20;
const LARGEST_FRAME: u32 = 1 << 20;

/// An HTTP/2 connection.
struct Channel {
    requests: SendRequest<Bytes>,
    headers: HeaderMap,
    scratch: Vec<u8>,
    /// Its memory is used again once HTTP/2 has let go of the messages cut from it.
    outbox: BytesMut,
    inbox: BytesMut,
    _driver: AbortOnDropHandle<Result<(), h2::Error>>,
}

impl Channel {
    async fn open(target: &Target) -> Result<Self> {
        let (requests, connection) = h2::client::Builder::new()
            .initial_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .max_frame_size(LARGEST_FRAME)
            .handshake(target.dial().await?)
            .await?;
        let mut headers = HeaderMap::new();
        let grpc = HeaderValue::from_static("application/grpc");
        headers.insert(header::CONTENT_TYPE, grpc);
        headers.insert(header::TE, HeaderValue::from_static("trailers"));
        if let Some(token) = &target.token {
            let bearer = format!("Bearer {token}").try_into();
            headers.insert(header::AUTHORIZATION, bearer.context("unusable token")?);
        }
        Ok(Self {
            requests,
            headers,
            scratch: Vec::new(),
            outbox: BytesMut::new(),
            inbox: BytesMut::new(),
            _driver: AbortOnDropHandle::new(tokio::spawn(connection)),
        })
    }

    async fn call(&mut self, method: &Uri) -> Result<(ResponseFuture, SendStream<Bytes>)> {
        let mut request = Request::new(());
        *request.method_mut() = Method::POST;
        *request.uri_mut() = method.clone();
        *request.headers_mut() = self.headers.clone();
        poll_fn(|context| self.requests.poll_ready(context)).await?;
        Ok(self.requests.send_request(request, false)?)
    }

    fn frame(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Result<Bytes> {
        self.scratch.clear();
        self.scratch.extend_from_slice(&[0; PREFIX]);
        write(&mut self.scratch);
        let len = u32::try_from(self.scratch.len() - PREFIX)?;
        self.scratch[1..PREFIX].copy_from_slice(&len.to_be_bytes());
        self.outbox.extend_from_slice(&self.scratch);
        Ok(self.outbox.split().freeze())
    }

    /// The next message of a response; `None` at its end.
    async fn message(&mut self, body: &mut RecvStream) -> Result<Option<Bytes>> {
        while let Some(data) = body.data().await {
            let mut data = data?;
            body.flow_control().release_capacity(data.len())?;
            if !self.inbox.is_empty() || !is_whole(&data)? {
                self.inbox.extend_from_slice(&data);
                if !is_whole(&self.inbox)? {
                    continue;
                }
                data = self.inbox.split().freeze();
            }
            data.advance(PREFIX);
            return Ok(Some(data));
        }
        ensure!(self.inbox.is_empty(), "a response ended within a message");
        Ok(None)
    }
}

/// Only one message at a time is ever due on a stream.
fn is_whole(data: &[u8]) -> Result<bool> {
    let Some((&[compressed, len @ ..], body)) = data.split_first_chunk::<PREFIX>() else {
        return Ok(false);
    };
    let len = u32::from_be_bytes(len) as usize;
    let plausible = compressed == 0 && body.len() <= len && len <= 2 * LARGEST_VALUE;
    ensure!(plausible, "the response is not one plain gRPC message");
    Ok(body.len() == len)
}

fn method(target: &Target, name: &str) -> Result<Uri> {
    Ok(format!("http://{}/wane.v1.CacheService/{name}", target.address()).parse()?)
}

/// The error that headers or trailers carry.
fn refusal(headers: &HeaderMap) -> Option<String> {
    if headers.get("grpc-status")? == "0" {
        return None;
    }
    let status = Status::from_header_map(headers).filter(|status| status.code() != Code::Ok)?;
    Some(format!("{:?}: {}", status.code(), status.message()))
}

/// One `Pipeline` stream, with one batch in flight.
pub struct Pipeline {
    channel: Channel,
    requests: SendStream<Bytes>,
    responses: RecvStream,
}

impl Pipeline {
    pub async fn open(target: &Target) -> Result<Self> {
        let mut channel = Channel::open(target).await?;
        let (response, mut requests) = channel.call(&method(target, "Pipeline")?).await?;
        // A server may hold its headers back until it has a batch to answer.
        requests.send_data(channel.frame(|_| {})?, false)?;
        let response = response.await?;
        if let Some(cause) = refusal(response.headers()) {
            bail!(cause);
        }
        let mut pipeline = Self {
            channel,
            requests,
            responses: response.into_body(),
        };
        pipeline.response().await?;
        Ok(pipeline)
    }

    pub async fn exchange(
        &mut self,
        batch: &Batch,
        now_ms: u64,
        on_reply: &mut impl OnReply,
    ) -> Result<()> {
        let request = self.channel.frame(|out| {
            for operation in batch.iter() {
                protobuf::push_operation(operation, now_ms, out);
            }
        })?;
        self.requests.send_data(request, false)?;
        let response = self.response().await?;
        let mut rest = &response[..];
        for (index, operation) in batch.iter().enumerate() {
            on_reply(index, protobuf::take_outcome(operation.verb, &mut rest)?);
        }
        Ok(())
    }

    async fn response(&mut self) -> Result<Bytes> {
        if let Some(message) = self.channel.message(&mut self.responses).await? {
            return Ok(message);
        }
        let trailers = self.responses.trailers().await?.unwrap_or_default();
        bail!(refusal(&trailers).unwrap_or("the server ended the stream".into()))
    }
}

/// A call for each operation, all of a batch in flight at once.
pub struct Unary {
    channel: Channel,
    get: Uri,
    set: Uri,
    delete: Uri,
    increment: Uri,
    calls: Vec<ResponseFuture>,
}

impl Unary {
    pub async fn open(target: &Target) -> Result<Self> {
        let mut unary = Self {
            channel: Channel::open(target).await?,
            get: method(target, "Get")?,
            set: method(target, "Set")?,
            delete: method(target, "Delete")?,
            increment: method(target, "Increment")?,
            calls: Vec::new(),
        };
        // A read of the empty key shows that this is Wane, and that it takes the token.
        let (response, mut request) = unary.channel.call(&unary.get).await?;
        request.send_data(unary.channel.frame(|_| {})?, true)?;
        if let Err(cause) = finish(&mut unary.channel, response).await? {
            bail!(cause);
        }
        Ok(unary)
    }

    pub async fn exchange(
        &mut self,
        batch: &Batch,
        now_ms: u64,
        on_reply: &mut impl OnReply,
    ) -> Result<()> {
        for operation in batch.iter() {
            let method = match operation.verb {
                Verb::Get => &self.get,
                Verb::Set | Verb::Add | Verb::Replace => &self.set,
                Verb::Delete => &self.delete,
                Verb::Increment => &self.increment,
            };
            let (response, mut request) = self.channel.call(method).await?;
            let write = |out: &mut _| protobuf::push_request(operation, now_ms, out);
            request.send_data(self.channel.frame(write)?, true)?;
            self.calls.push(response);
        }
        for (index, response) in self.calls.drain(..).enumerate() {
            match finish(&mut self.channel, response).await? {
                Ok(body) => on_reply(
                    index,
                    protobuf::read_response(batch.get(index).verb, &body)?,
                ),
                Err(cause) => on_reply(index, Reply::Failed(cause.as_bytes())),
            }
        }
        Ok(())
    }
}

/// A unary call's message or status; the outer error is the connection's.
async fn finish(channel: &mut Channel, response: ResponseFuture) -> Result<Result<Bytes, String>> {
    let (head, mut body) = response.await?.into_parts();
    if let Some(cause) = refusal(&head.headers) {
        return Ok(Err(cause));
    }
    let message = channel.message(&mut body).await?;
    while channel.message(&mut body).await?.is_some() {}
    let trailers = body.trailers().await?.context("a response has no status")?;
    Ok(match refusal(&trailers) {
        Some(cause) => Err(cause),
        None => Ok(message.context("a response has no message")?),
    })
}
