//! One HTTP/2 connection: accepts its calls, authenticates each, and decides when to hang up.
//!
//! Until a call has presented a good token, the connection has a small window, a deadline and a
//! limited number of calls.

use std::{
    future::{pending, poll_fn},
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::{Ping, PingPong, RecvStream, server::SendResponse};
use http::{
    HeaderMap, HeaderValue, Request, Response, StatusCode,
    header::{AUTHORIZATION, CONTENT_TYPE},
};
use tokio::{
    io,
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};
use wane_proto::slots::DIRECT;

use super::{
    Grpc, cache,
    caller::{Caller, Link},
    method::{Kind, Method},
    responder::Responder,
    services::{self, Audience},
};
use crate::{
    listener::{Connection, Socket, UNAUTHENTICATED_BYTES},
    threads::give_way,
};

pub const STREAM_WINDOW: u32 = 256 << 10;
/// Streams that wait for room must not shut out those that hold it. The budget for buffers, not
/// this window, bounds what waiting and stalled streams leave unread.
const CONNECTION_WINDOW: u32 = 256 * STREAM_WINDOW;
const MAX_STREAMS: u32 = 4096;
const MAX_FRAME_BYTES: u32 = 64 << 10;
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// Bounds the bookkeeping for small frames. A window that is full of tiny batches must fit.
const SMALL_FRAME_BUDGET: usize = 16 << 20;
const MAX_UNAUTHENTICATED_CALLS: u32 = 64;
const PING_INTERVAL: Duration = Duration::from_secs(30);
const PING_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a client gets to notice that the connection is ending.
const PARTING: Duration = Duration::from_millis(300);

/// An empty SETTINGS frame, then a GOAWAY with ENHANCE_YOUR_CALM and its cause.
pub const TOO_MANY_CONNECTIONS: &[u8] =
    b"\0\0\0\x04\0\0\0\0\0\0\0\x1c\x07\0\0\0\0\0\0\0\0\0\0\0\0\x0btoo many connections";

type Call = (Request<RecvStream>, SendResponse<Bytes>);

pub async fn serve(
    grpc: &Grpc,
    mut socket: impl Socket,
    mut connection: Connection,
) -> anyhow::Result<()> {
    let handshake = h2::server::Builder::new()
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(UNAUTHENTICATED_BYTES as u32)
        .max_send_buffer_size(STREAM_WINDOW as usize)
        .max_concurrent_streams(MAX_STREAMS)
        // Clients cancel all their calls at once when their deadlines pass.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_frame_size(MAX_FRAME_BYTES)
        .max_header_list_size(MAX_HEADER_BYTES)
        .data_frame_budget(SMALL_FRAME_BUDGET)
        .handshake(&mut socket);
    let handshake = timeout_at(connection.authenticate_by, handshake);
    let Some(http2) = connection.draining.run_until_cancelled(handshake).await else {
        return Ok(());
    };
    let link = Arc::new(Link {
        node: connection.node.clone(),
        grpc: grpc.clone(),
        account: connection.account.clone(),
        draining: connection.draining.clone(),
    });
    let calls = Calls {
        http2: http2??,
        link,
        connection: &mut connection,
        unauthenticated: Some(0),
        arrived: Vec::new(),
    };
    calls.serve_all().await?;
    // Closing a socket with unread bytes resets it, which can destroy replies on their way.
    let _ = timeout(PARTING, io::copy(&mut socket, &mut io::sink())).await;
    Ok(())
}

struct Calls<'a, S> {
    http2: h2::server::Connection<S, Bytes>,
    link: Arc<Link>,
    connection: &'a mut Connection,
    /// The calls so far, until one has authenticated.
    unauthenticated: Option<u32>,
    arrived: Vec<Call>,
}

impl<S: io::AsyncRead + io::AsyncWrite + Unpin> Calls<'_, S> {
    async fn serve_all(mut self) -> Result<(), h2::Error> {
        let mut draining = pin!(self.link.draining.clone().cancelled_owned());
        let mut deadline = pin!(sleep_until(self.connection.authenticate_by));
        let mut silent = pin!(until_silent(self.http2.ping_pong()));
        if self.link.node.access.authenticate(None).is_ok() {
            self.trust();
        }
        while self.unauthenticated < Some(MAX_UNAUTHENTICATED_CALLS) {
            let on_probation = self.unauthenticated.is_some();
            tokio::select! {
                biased;
                () = &mut draining => break,
                () = &mut deadline, if on_probation => break,
                open = poll_fn(|cx| self.poll_calls(cx)) => if !open? { return Ok(()) },
                () = &mut silent => return Ok(()),
            }
            give_way().await;
        }
        self.part().await
    }

    /// Sends GOAWAY, and serves the calls that were begun before the client saw it.
    async fn part(mut self) -> Result<(), h2::Error> {
        self.http2.graceful_shutdown();
        let mut next_look = Instant::now() + PARTING;
        while self.unauthenticated < Some(2 * MAX_UNAUTHENTICATED_CALLS) {
            tokio::select! {
                biased;
                // An idle client may not read its socket, and so never confirm the GOAWAY.
                () = sleep_until(next_look) => {
                    if self.unauthenticated.is_some() || !self.http2.has_streams() {
                        break;
                    }
                    next_look += PARTING;
                }
                open = poll_fn(|cx| self.poll_calls(cx)) => if !open? { return Ok(()) },
            }
        }
        self.http2.abrupt_shutdown(h2::Reason::NO_ERROR);
        let flushed = timeout(PARTING, poll_fn(|cx| self.http2.poll_closed(cx)));
        flushed.await.unwrap_or(Ok(()))
    }

    /// Moves bytes both ways, and begins the calls that have arrived. False: the connection ended.
    fn poll_calls(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, h2::Error>> {
        // Each poll flushes, so all calls are collected first and their replies share one write.
        while let Poll::Ready(next) = self.http2.poll_accept(cx) {
            match next.transpose()? {
                Some(call) => self.arrived.push(call),
                None => return Poll::Ready(Ok(false)),
            }
        }
        if self.arrived.is_empty() {
            return Poll::Pending;
        }
        let mut arrived = std::mem::take(&mut self.arrived);
        arrived.drain(..).for_each(|call| self.begin(call));
        self.arrived = arrived;
        Poll::Ready(Ok(true))
    }

    fn begin(&mut self, (request, respond): Call) {
        let grant = self.link.node.access.authenticate(token(request.headers()));
        match (&grant, &mut self.unauthenticated) {
            (Ok(_), Some(_)) => self.trust(),
            // Dropping the call resets its stream.
            (Err(_), Some(MAX_UNAUTHENTICATED_CALLS..)) => return self.count_unauthenticated(),
            (Err(_), Some(_)) => self.count_unauthenticated(),
            (_, None) => {}
        }
        if !is_grpc(request.headers()) {
            return turn_away(respond);
        }
        let (link, responder) = (self.link.clone(), Responder::new(respond));
        let path = request.uri().path();
        let name = path
            .strip_prefix("/wane.v1.CacheService/")
            .unwrap_or_default();
        let caller = match grant {
            Ok(grant) => Caller {
                is_routed: link.node.cluster.is_some() && !request.headers().contains_key(DIRECT),
                link,
                grant,
            },
            Err(_) if Audience::of(path) == Audience::Anyone => {
                return drop(tokio::spawn(services::serve(
                    link, None, request, responder,
                )));
            }
            Err(failure) => {
                link.tally().error(&failure.reason);
                return responder.fail(failure);
            }
        };
        if let Some(kind) = Kind::from_name(name) {
            // Most such calls need not wait for anything, and are done without a task.
            let mut call = Box::pin(cache::operate(caller, kind, request.into_body(), responder));
            if call.as_mut().now_or_never().is_none() {
                tokio::spawn(call);
            }
        } else if let Some(method) = Method::from_name(name) {
            tokio::spawn(cache::serve(caller, method, request.into_body(), responder));
        } else {
            if Audience::of(path) == Audience::Nodes {
                self.connection.presence = self.link.node.shutdown.peer();
            }
            tokio::spawn(services::serve(
                caller.link,
                Some(caller.grant),
                request,
                responder,
            ));
        }
    }

    fn count_unauthenticated(&mut self) {
        self.unauthenticated = self.unauthenticated.map(|calls| calls + 1);
    }

    fn trust(&mut self) {
        self.unauthenticated = None;
        self.http2.set_target_window_size(CONNECTION_WINDOW);
    }
}

/// With protobuf messages, so neither `application/grpc+json` nor `application/grpc-web`.
fn is_grpc(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes);
    let suffix = content_type.and_then(|name| name.strip_prefix(b"application/grpc"));
    suffix.is_some_and(|rest| {
        matches!(
            rest.strip_prefix(b"+proto").unwrap_or(rest),
            [] | [b';', ..]
        )
    })
}

/// A gRPC error comes with the HTTP status 200, which another client would take for success.
fn turn_away(mut respond: SendResponse<Bytes>) {
    let mut response = Response::new(());
    *response.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
    // A client that has gone needs no answer.
    let _ = respond.send_response(response, true);
}

fn token(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme
        .eq_ignore_ascii_case(b"bearer ")
        .then(|| token.trim_ascii())
}

/// Resolves once the client has left a ping unanswered.
async fn until_silent(pings: Option<PingPong>) {
    let Some(mut pings) = pings else {
        return pending().await;
    };
    loop {
        sleep(PING_INTERVAL).await;
        if !matches!(
            timeout(PING_TIMEOUT, pings.ping(Ping::opaque())).await,
            Ok(Ok(_))
        ) {
            return;
        }
    }
}
