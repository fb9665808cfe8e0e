//! Writes replies in the protocol version that the client chose, and holds them until sent.
//!
//! Stored data is charged to the buffer budget before it is copied here. All else in a reply is
//! at most a few times the size of its request, and is charged before the next command runs.

use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncWrite;

use super::command::Command;
use super::failure::{Failure, Outcome};
use crate::buffers::{Charge, overloaded};

/// What a connection at rest has room for.
const USUAL_BYTES: usize = 32 << 10;
/// The room for one more reply, unless it carries stored data.
const HEADROOM_BYTES: usize = 4 << 10;

/// The wire protocol of a connection, which HELLO changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// The encoded replies of one connection. A mark holds until the next `poll_send` or `shrink`.
pub struct Replies {
    pub protocol: Protocol,
    bytes: Vec<u8>,
    /// How much of `bytes` the socket has taken.
    sent: usize,
    sent_in_all: u64,
    /// The length that stored data may not take `bytes` past.
    ceiling: usize,
    charge: Charge,
}

/// The buffer.
impl Replies {
    pub fn new(charge: Charge) -> Self {
        Self {
            protocol: Protocol::default(),
            bytes: Vec::new(),
            sent: 0,
            sent_in_all: 0,
            ceiling: 0,
            charge,
        }
    }

    /// Where the next reply will start.
    pub fn mark(&self) -> usize {
        self.bytes.len()
    }

    /// Takes back all that was written since `mark`.
    pub fn rewind(&mut self, mark: usize) {
        self.bytes.truncate(mark);
    }

    /// Bounds the reply that starts at `mark`.
    pub fn allow(&mut self, mark: usize, bytes: usize) {
        self.ceiling = mark + bytes;
    }

    /// Whether the budget covers what is here, and a small reply more.
    #[inline]
    pub fn has_headroom(&mut self) -> bool {
        self.cover(self.mark() + HEADROOM_BYTES)
    }

    #[inline]
    fn make_room(&mut self, bytes: usize) -> Outcome {
        let needed = self.mark() + bytes;
        if needed > self.ceiling {
            return Err(Failure::fixed(
                "ERR the reply is too large: ask for less at a time, or use SCAN or HSCAN",
            ));
        }
        if self.cover(needed) {
            Ok(())
        } else {
            Err(overloaded().into())
        }
    }

    #[inline]
    fn cover(&mut self, bytes: usize) -> bool {
        bytes <= self.charge.bytes() || self.charge.try_resize(bytes.next_multiple_of(USUAL_BYTES))
    }

    pub fn unsent(&self) -> &[u8] {
        &self.bytes[self.sent..]
    }

    pub fn sent_in_all(&self) -> u64 {
        self.sent_in_all
    }

    /// Ready once all has been sent.
    pub fn poll_send(
        &mut self,
        socket: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context,
    ) -> Poll<io::Result<()>> {
        while !self.unsent().is_empty() {
            let written = ready!(Pin::new(&mut *socket).poll_write(cx, self.unsent()))?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.sent += written;
            self.sent_in_all += written as u64;
            if self.sent >= self.unsent().len() {
                self.bytes.drain(..self.sent);
                self.sent = 0;
            }
        }
        Pin::new(socket).poll_flush(cx)
    }

    /// What the buffer holds on to beyond its usual size.
    pub fn surplus(&self) -> usize {
        self.charge
            .bytes()
            .max(self.bytes.capacity() / 2)
            .saturating_sub(USUAL_BYTES)
    }

    /// Gives back the memory of large replies that have been sent.
    pub fn shrink(&mut self) {
        if self.bytes.is_empty() {
            self.bytes.shrink_to(USUAL_BYTES);
            let _ = self.charge.try_resize(USUAL_BYTES);
        }
    }
}

/// The encoding.
impl Replies {
    pub fn ok(&mut self) {
        self.bytes.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, text: &str) {
        self.line(b'+', text);
    }

    /// Replaces all since `mark` by an error.
    ///
    /// Control characters become spaces, so quoted input cannot end the line or drive a terminal.
    #[cold]
    pub fn fail(&mut self, mark: usize, command: Option<&Command>, failure: &Failure) {
        self.rewind(mark);
        let text = failure.text(command.map_or("", |command| command.name));
        self.line(b'-', &text.replace(char::is_control, " "));
    }

    pub fn integer(&mut self, number: impl itoa::Integer) {
        self.line(b':', itoa::Buffer::new().format(number));
    }

    pub fn boolean(&mut self, holds: bool) {
        self.integer(u8::from(holds));
    }

    pub fn null(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.bytes.extend_from_slice(b"$-1\r\n"),
            Protocol::Resp3 => self.bytes.extend_from_slice(b"_\r\n"),
        }
    }

    pub fn null_array(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.bytes.extend_from_slice(b"*-1\r\n"),
            Protocol::Resp3 => self.null(),
        }
    }

    /// A string whose size is bounded by other means. Stored data goes through [`Self::value`].
    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.bytes.reserve(bytes.len() + 32);
        self.header(b'$', bytes.len());
        self.bytes.extend_from_slice(bytes);
        self.bytes.extend_from_slice(b"\r\n");
    }

    /// Stored data, or null. Fails if the reply would outgrow its bound.
    #[inline]
    pub fn value(&mut self, value: Option<&[u8]>) -> Outcome {
        match value {
            None => self.null(),
            Some(bytes) => {
                self.make_room(bytes.len())?;
                self.bulk(bytes);
            }
        }
        Ok(())
    }

    /// Text for people, which a RESP3 terminal shows without quoting.
    pub fn verbatim(&mut self, text: &str) -> Outcome {
        self.make_room(text.len())?;
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => {
                self.header(b'=', text.len() + 4);
                self.bytes.extend_from_slice(b"txt:");
                self.bytes.extend_from_slice(text.as_bytes());
                self.bytes.extend_from_slice(b"\r\n");
            }
        }
        Ok(())
    }

    pub fn array(&mut self, items: usize) {
        self.header(b'*', items);
    }

    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => self.header(b'%', pairs),
        }
    }

    pub fn set(&mut self, items: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(items),
            Protocol::Resp3 => self.header(b'~', items),
        }
    }

    pub fn push(&mut self, items: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(items),
            Protocol::Resp3 => self.header(b'>', items),
        }
    }

    /// Writes at `mark`, before what is already there: for a length known only at the end.
    pub fn insert(&mut self, mark: usize, write: impl FnOnce(&mut Self)) {
        let end = self.mark();
        write(self);
        let inserted = self.mark() - end;
        self.bytes[mark..].rotate_right(inserted);
    }

    /// Replaces each of `replies`, which are in order, by the same error.
    pub fn retract(&mut self, replies: &[Range<usize>], failure: &Failure) {
        let written = std::mem::take(&mut self.bytes);
        let mut kept = 0;
        for reply in replies {
            self.bytes.extend_from_slice(&written[kept..reply.start]);
            self.fail(self.mark(), None, failure);
            kept = reply.end;
        }
        self.bytes.extend_from_slice(&written[kept..]);
    }

    /// Short lengths are written whole, as a copy of unknown size costs a call.
    #[inline]
    fn header(&mut self, kind: u8, len: usize) {
        let digit = |place: usize| b'0' + (len / place % 10) as u8;
        let bytes = &mut self.bytes;
        match len {
            0..10 => bytes.extend_from_slice(&[kind, digit(1), b'\r', b'\n']),
            10..100 => bytes.extend_from_slice(&[kind, digit(10), digit(1), b'\r', b'\n']),
            100..1000 => {
                bytes.extend_from_slice(&[kind, digit(100), digit(10), digit(1), b'\r', b'\n']);
            }
            _ => self.line(kind, itoa::Buffer::new().format(len)),
        }
    }

    fn line(&mut self, kind: u8, text: &str) {
        self.bytes.push(kind);
        self.bytes.extend_from_slice(text.as_bytes());
        self.bytes.extend_from_slice(b"\r\n");
    }
}
