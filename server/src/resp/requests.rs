//! What a client has sent and is still to be run: bytes, and the next chunk of commands in them.
//!
//! Commands are kept as lengths, not addresses, so the bytes may move while some wait.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncReadExt};

use super::args::{Args, Span};
use super::command::Command;
use super::parser::{Limits, Malformed, Parser};
use crate::buffers::Charge;

/// The buffer of a connection at rest.
const USUAL_BYTES: usize = 16 << 10;
const USUAL_SPANS: usize = 512;
/// The least room worth a read.
const LEAST_READ_BYTES: usize = 1 << 10;
/// The buffer doubles up to this size, and then grows by a quarter.
const DOUBLING_BYTES: usize = 1 << 20;

/// One parsed command.
#[derive(Clone, Copy)]
pub struct Request {
    pub command: Option<&'static Command>,
    frame_bytes: u32,
    arguments: u32,
}

impl Request {
    pub fn new(command: Option<&'static Command>, args: Args) -> Self {
        Self {
            command,
            frame_bytes: args.frame().len() as u32,
            arguments: args.len() as u32,
        }
    }

    /// Gives each of `requests` its arguments, from their frames and spans laid end to end.
    #[inline]
    pub fn walk<'a>(
        requests: &'a [Self],
        mut frames: &'a [u8],
        mut spans: &'a [Span],
    ) -> impl Iterator<Item = (Option<&'static Command>, Args<'a>)> {
        requests.iter().map(move |request| {
            let (frame, own);
            (frame, frames) = frames.split_at(request.frame_bytes as usize);
            (own, spans) = spans.split_at(request.arguments as usize);
            (request.command, Args::new(frame, own))
        })
    }
}

pub struct Requests {
    bytes: Vec<u8>,
    /// Where the first command that has not run starts.
    start: usize,
    parser: Parser,
    chunk: Vec<Request>,
    /// Those of `chunk`, then those of a command that has partly arrived.
    spans: Vec<Span>,
    /// What follows `chunk`, if that is not a command.
    malformed: Option<Malformed>,
    /// Whether all whole commands in `bytes` have been parsed.
    exhausted: bool,
    charge: Charge,
}

impl Requests {
    pub fn new(charge: Charge) -> Self {
        Self {
            bytes: Vec::new(),
            start: 0,
            parser: Parser::default(),
            chunk: Vec::new(),
            spans: Vec::new(),
            malformed: None,
            exhausted: true,
            charge,
        }
    }

    /// Bytes that have arrived and not run.
    pub fn backlog(&self) -> usize {
        self.bytes.len() - self.start
    }

    /// Whether nothing can run until more arrives.
    pub fn is_starved(&self) -> bool {
        self.exhausted && self.chunk.is_empty()
    }

    /// Parses up to `most` commands, unless some still wait. Fails once those before a fault ran.
    pub fn parse_chunk(&mut self, limits: &Limits, most: usize) -> Result<(), Malformed> {
        if !self.chunk.is_empty() {
            return Ok(());
        }
        let (mut at, mut first_span) = (self.start, 0);
        while self.chunk.len() < most && self.malformed.is_none() {
            match self
                .parser
                .parse(&mut self.bytes[at..], &mut self.spans, limits)
            {
                Ok(Some(len)) => {
                    let args = Args::new(&self.bytes[at..at + len], &self.spans[first_span..]);
                    self.chunk.push(Request::new(Command::find(args), args));
                    (at, first_span) = (at + len, self.spans.len());
                }
                Ok(None) => {
                    self.exhausted = true;
                    return Ok(());
                }
                Err(malformed) => self.malformed = Some(malformed),
            }
        }
        self.exhausted = at == self.bytes.len() && self.malformed.is_none();
        self.malformed
            .filter(|_| self.chunk.is_empty())
            .map_or(Ok(()), Err)
    }

    /// The parsed commands that have not run.
    pub fn chunk(&self) -> impl Iterator<Item = (Option<&'static Command>, Args<'_>)> {
        Request::walk(&self.chunk, &self.bytes[self.start..], &self.spans)
    }

    pub fn commands(&self) -> impl Iterator<Item = &'static Command> {
        self.chunk.iter().filter_map(|request| request.command)
    }

    /// Forgets the first `count` commands of the chunk.
    pub fn consume(&mut self, count: usize) {
        let mut spans = 0;
        for request in self.chunk.drain(..count) {
            self.start += request.frame_bytes as usize;
            spans += request.arguments as usize;
        }
        self.spans.drain(..spans);
    }

    /// Makes room to read into, unless the budget has none.
    pub fn try_reserve(&mut self) -> bool {
        let capacity = self.next_capacity();
        let charged = self.charge.try_resize(self.cost(capacity));
        if charged {
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        charged
    }

    /// Waits a while until `try_reserve` would succeed.
    pub async fn wait_for_room(&mut self) -> Result<(), wane_proto::v1::Failure> {
        let capacity = self.next_capacity();
        self.charge.resize(self.cost(capacity)).await
    }

    /// Reads into the room that was reserved. Zero is the end of the stream.
    pub fn poll_read(
        &mut self,
        socket: &mut (impl AsyncRead + Unpin),
        cx: &mut Context,
    ) -> Poll<io::Result<usize>> {
        let read = pin!(socket.read_buf(&mut self.bytes)).poll(cx);
        self.exhausted &= !matches!(read, Poll::Ready(Ok(1..)));
        read
    }

    /// What the buffers hold on to beyond their usual size.
    pub fn surplus(&self) -> usize {
        let usual = USUAL_BYTES + USUAL_SPANS * size_of::<Span>();
        self.charge.bytes().saturating_sub(usual)
    }

    /// Gives back the memory of large requests that have run.
    pub fn shrink(&mut self) {
        if self.backlog() < USUAL_BYTES - LEAST_READ_BYTES {
            self.compact();
            self.bytes.shrink_to(USUAL_BYTES);
            self.spans.shrink_to(USUAL_SPANS);
            let _ = self.charge.try_resize(self.cost(self.bytes.capacity()));
        }
    }

    fn cost(&self, capacity: usize) -> usize {
        capacity + self.spans.capacity() * size_of::<Span>()
    }

    /// Compacts the buffer where that pays, and returns the capacity that the next read needs.
    fn next_capacity(&mut self) -> usize {
        let capacity = self.bytes.capacity();
        // A read that filled the buffer left more behind, so the next one should take more.
        let outgrown = self.bytes.len() == capacity && capacity < DOUBLING_BYTES / 4;
        let cramped = |bytes: &Vec<u8>| capacity - bytes.len() < LEAST_READ_BYTES;
        if self.start >= self.backlog() / if cramped(&self.bytes) { 8 } else { 1 } {
            self.compact();
        }
        if !(cramped(&self.bytes) || outgrown && self.charge.try_resize(self.cost(capacity * 2))) {
            capacity
        } else if capacity < DOUBLING_BYTES {
            (capacity * 2).max(USUAL_BYTES)
        } else {
            capacity + capacity / 4
        }
    }

    fn compact(&mut self) {
        self.bytes.drain(..self.start);
        self.start = 0;
    }
}
