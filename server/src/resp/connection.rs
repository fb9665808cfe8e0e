//! Moves one connection's bytes: a read, a batch of commands, a write.
//!
//! Reading goes on while replies wait, since a client may send a whole pipeline before it reads.
//! Both backlogs are bounded, and a client that has filled them is held back by its socket.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::{coop::consume_budget, yield_now};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use wane_engine::PREFETCH_CHUNK;

use super::Service;
use super::alarm::Alarm;
use super::client::Client;
use super::dispatch::{self, BATCH_BYTES, Batch, Pace};
use super::failure::Failure;
use super::parser::Limits;
use super::redirect;
use super::replies::Replies;
use super::requests::Requests;
use crate::access::Role;
use crate::counters::Protocol;
use crate::listener::{Connection, Socket, UNAUTHENTICATED_BYTES};
use crate::threads::give_way;

/// The most commands in a batch, in chunks.
const BATCH_CHUNKS: usize = 32;
/// What a client may send before it has authenticated.
const STRANGER: Limits = Limits {
    arguments: 10,
    argument_bytes: UNAUTHENTICATED_BYTES / 8,
    frame_bytes: UNAUTHENTICATED_BYTES / 8,
};
/// Grown buffers up to this size wait for the next checkup, as they may well be needed again.
const KEPT_BYTES: usize = 1 << 20;
const CHECKUP_INTERVAL: Duration = Duration::from_millis(500);
/// How long a connection that is ending may go without taking a byte, or go on sending.
const FAREWELL_PATIENCE: Duration = Duration::from_secs(10);
/// The silence after which a client is taken to have sent all.
const FAREWELL_SILENCE: Duration = Duration::from_millis(100);

struct Conversation<'a, S> {
    service: &'a Service,
    connection: &'a Connection,
    socket: S,
    client: Client,
    requests: Requests,
    out: Replies,
    batch: Batch,
    /// The client has closed its half.
    ended: bool,
    /// Rings when the server wants the connection closed, with what to tell the client.
    dismissal: Alarm<'a, Option<Failure>>,
    /// Set while there are buffers to shrink, or a subscriber is behind.
    checkup: Option<Alarm<'static, ()>>,
}

/// What a wait ended with.
enum Event {
    Work,
    /// A request needs more room than the buffer budget has.
    Cramped,
    Checkup,
    Dismissed(Option<Failure>),
}

pub async fn serve(service: &Service, socket: impl Socket, connection: &Connection) {
    let client = Client::new(service, connection);
    let mut conversation = Conversation {
        dismissal: dismissal(connection, &client, connection.authenticate_by),
        requests: Requests::new(connection.account.charge()),
        out: Replies::new(connection.account.charge()),
        batch: Batch::default(),
        ended: false,
        checkup: None,
        service,
        connection,
        socket,
        client,
    };
    match conversation.run().await {
        Ok(()) => Box::pin(farewell(conversation.socket, conversation.out.unsent())).await,
        Err(error) => tracing::debug!(remote = %connection.remote, %error, "a connection broke"),
    }
}

fn dismissal<'a>(
    connection: &'a Connection,
    client: &Client,
    by: Instant,
) -> Alarm<'a, Option<Failure>> {
    let grant = client.grant;
    let unwelcome = async move {
        match grant {
            Some(grant) => connection
                .node
                .access
                .revoked(grant, Role::Read)
                .await
                .into(),
            None => {
                sleep_until(by).await;
                Failure::fixed("NOAUTH Authentication took too long.")
            }
        }
    };
    Alarm::new(connection.draining.run_until_cancelled(unwelcome))
}

impl<S: Socket> Conversation<'_, S> {
    async fn run(&mut self) -> io::Result<()> {
        let time_to_authenticate = self.connection.authenticate_by - Instant::now();
        while !(self.client.closing || self.ended && self.requests.is_starved()) {
            match self.wait().await? {
                Event::Work => self.work().await?,
                Event::Cramped => {
                    if let Err(failure) = self.requests.wait_for_room().await {
                        self.close(Some(failure.into()));
                    }
                }
                Event::Checkup => self.check_up()?,
                Event::Dismissed(failure) => self.close(failure),
            }
            if std::mem::take(&mut self.client.regranted) {
                let by = Instant::now() + time_to_authenticate;
                self.dismissal = dismissal(self.connection, &self.client, by);
            }
        }
        Ok(())
    }

    fn close(&mut self, failure: Option<Failure>) {
        if let Some(failure) = failure {
            self.out.fail(self.out.mark(), None, &failure);
            self.service
                .node
                .counters
                .tally(Protocol::Resp)
                .error(failure.code());
        }
        self.client.closing = true;
    }

    /// Whether there is room for further replies.
    fn may_reply(&mut self) -> bool {
        let unsent = self.out.unsent().len();
        let may_pile_up = self.client.grant.is_some() && unsent < self.service.reply_backlog_bytes;
        unsent == 0 || may_pile_up && self.out.has_headroom()
    }

    async fn wait(&mut self) -> io::Result<Event> {
        if self.client.subscriber.is_none() {
            return poll_fn(|cx| self.poll_socket(cx)).await;
        }
        Box::pin(self.wait_as_subscriber()).await
    }

    async fn wait_as_subscriber(&mut self) -> io::Result<Event> {
        let position = self.client.subscriber.as_ref().map(|each| each.position());
        let feed = self.service.keyspace().feed();
        let mut changed = std::pin::pin!(async {
            if let Some(position) = &position {
                feed.changed(position).await;
            }
        });
        poll_fn(|cx| match self.poll_socket(cx) {
            Poll::Pending if self.may_reply() => {
                changed.as_mut().poll(cx).map(|()| Ok(Event::Work))
            }
            polled => polled,
        })
        .await
    }

    /// Sends what the socket takes, and reads if nothing that has arrived can run.
    fn poll_socket(&mut self, cx: &mut Context) -> Poll<io::Result<Event>> {
        if let Poll::Ready(failure) = self.dismissal.poll(cx) {
            return Poll::Ready(Ok(Event::Dismissed(failure)));
        }
        let sent_all = self.out.poll_send(&mut self.socket, cx)?.is_ready();
        let (starved, may_reply) = (self.requests.is_starved(), self.may_reply());
        let surplus = self.requests.surplus() + self.out.surplus();
        if surplus > KEPT_BYTES && starved {
            self.shrink();
        }
        if (surplus > 0 && starved || !may_reply) && self.checkup.is_none() {
            self.checkup = Some(Alarm::new(sleep(CHECKUP_INTERVAL)));
        }
        if self
            .checkup
            .as_mut()
            .is_some_and(|alarm| alarm.poll(cx).is_ready())
        {
            return Poll::Ready(Ok(Event::Checkup));
        }
        if !starved && may_reply {
            return Poll::Ready(Ok(Event::Work));
        }
        let read_ahead = self.client.grant.is_some()
            && self.requests.backlog() < self.service.request_backlog_bytes;
        if self.ended || !(starved || read_ahead) {
            return Poll::Pending;
        }
        if !self.requests.try_reserve() {
            self.out.shrink();
            return if sent_all {
                Poll::Ready(Ok(Event::Cramped))
            } else {
                Poll::Pending
            };
        }
        self.requests
            .poll_read(&mut self.socket, cx)
            .map_ok(|read| {
                self.ended = read == 0;
                Event::Work
            })
    }

    fn shrink(&mut self) {
        self.requests.shrink();
        self.out.shrink();
    }

    fn check_up(&mut self) -> io::Result<()> {
        self.checkup = None;
        self.shrink();
        let (stuck, sent) = (!self.may_reply(), self.out.sent_in_all());
        match &mut self.client.subscriber {
            Some(subscriber) if stuck => subscriber.check_progress(self.service, sent),
            _ => Ok(()),
        }
    }

    async fn work(&mut self) -> io::Result<()> {
        let mut pace = Pace::GoOn;
        if self.may_reply()
            && let Some(subscriber) = &mut self.client.subscriber
        {
            pace = subscriber.deliver(self.service, &mut self.out)?;
        }
        if !self.requests.is_starved() && self.may_reply() {
            self.run_batch().await;
        }
        let sent_much = self.out.unsent().len() >= BATCH_BYTES;
        if pace == Pace::Yield || sent_much {
            yield_now().await;
        } else {
            give_way().await;
        }
        Ok(())
    }

    async fn run_batch(&mut self) {
        let (node, started) = (&self.service.node, Instant::now());
        self.batch.mark = self.out.mark();
        let mut chunks = 0;
        loop {
            // One at a time until authenticated, as each command may lift the limits.
            let parsed = match self.client.grant {
                Some(_) => self
                    .requests
                    .parse_chunk(&self.service.limits, PREFETCH_CHUNK),
                None => self.requests.parse_chunk(&STRANGER, 1),
            };
            if let Err(malformed) = parsed {
                self.close(Some(Failure::new(format!(
                    "ERR Protocol error: {malformed}"
                ))));
                break;
            }
            if let Some(cluster) = &node.cluster
                && self.client.grant.is_some()
            {
                Box::pin(redirect::hesitate(cluster, &mut self.requests)).await;
            }
            let writes = |command| dispatch::writes(command, &self.client);
            if self.client.grant.is_some() && self.requests.commands().any(writes) {
                self.batch.unwritable = node.writable().await.err().map(Failure::from);
            }
            let Self {
                service,
                client,
                requests,
                out,
                ..
            } = self;
            if self.batch.run_chunk(service, client, requests, out) == Pace::Yield {
                yield_now().await;
            }
            chunks += 1;
            let full = chunks >= BATCH_CHUNKS || client.grant.is_none() || self.batch.is_full(out);
            if client.progress.is_none() && (requests.is_starved() || client.closing || full) {
                break;
            }
            consume_budget().await;
        }
        if !self.batch.acknowledgements.is_empty() {
            if let Err(failure) = node.settle(self.batch.written.take()).await {
                self.out
                    .retract(&self.batch.acknowledgements, &failure.into());
            }
            self.batch.acknowledgements.clear();
        }
        node.counters
            .tally(Protocol::Resp)
            .latency(started.elapsed());
    }
}

/// Sends the last replies. Input is read and dropped meanwhile: closing a socket with unread
/// bytes resets it, and the client might never see why.
async fn farewell(socket: impl Socket, unsent: &[u8]) {
    let (mut reader, mut writer) = tokio::io::split(socket);
    let send = async {
        for piece in unsent.chunks(BATCH_BYTES) {
            timeout(FAREWELL_PATIENCE, writer.write_all(piece)).await??;
        }
        timeout(FAREWELL_PATIENCE, writer.shutdown()).await?
    };
    let discard = async {
        let mut sink = [0; 8 << 10];
        while let Ok(Ok(1..)) = timeout(FAREWELL_SILENCE, reader.read(&mut sink)).await {}
    };
    let _ = tokio::join!(send, timeout(FAREWELL_PATIENCE, discard));
}
