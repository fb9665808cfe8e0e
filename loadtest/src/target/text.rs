//! Pipelining over a plain socket, for the two text protocols.
//!
//! Replies are read while requests are still being written, so a large batch can't deadlock.
//! A reply is parsed in place, and takes at most `LONGEST_LINE` plus the largest value.

use std::marker::PhantomData;

use anyhow::{Result, bail, ensure};
use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::OnReply;
use crate::{
    batch::{Batch, Operation, Reply},
    workload::LARGEST_VALUE,
};

const LONGEST_LINE: usize = 1 << 16;
const READ_SIZE: usize = 1 << 13;

/// The item at the start of some input, and its length; `None` until all of it has arrived.
pub type Parsed<T> = Result<Option<(T, usize)>>;

/// One text protocol's spelling of operations and replies.
pub trait Dialect {
    /// Why the protocol can't carry this key, if it can't.
    fn refusal(key: &[u8]) -> Option<&'static str>;
    fn encode(operation: Operation, now_ms: u64, out: &mut Vec<u8>);
    fn parse<'a>(operation: Operation, input: &'a [u8]) -> Parsed<Answer<'a>>;
    /// Gives a new counter its lifetime, in a command whose reply is one line.
    fn encode_new_counter(operation: Operation, out: &mut Vec<u8>);
}

#[derive(Debug, PartialEq, Eq)]
pub enum Answer<'a> {
    Final(Reply<'a>),
    /// Neither protocol creates a counter with a lifetime in one command.
    NewCounter,
}

pub struct Socket<D> {
    stream: TcpStream,
    input: BytesMut,
    output: Vec<u8>,
    follow_ups: Vec<u8>,
    dialect: PhantomData<D>,
}

impl<D: Dialect> Socket<D> {
    pub fn new(stream: TcpStream) -> Self {
        Self {
            stream,
            input: BytesMut::with_capacity(2 * READ_SIZE),
            output: Vec::new(),
            follow_ups: Vec::new(),
            dialect: PhantomData,
        }
    }

    pub async fn exchange(
        &mut self,
        batch: &Batch,
        now_ms: u64,
        on_reply: &mut impl OnReply,
    ) -> Result<()> {
        self.output.clear();
        self.follow_ups.clear();
        for operation in batch.iter() {
            if D::refusal(operation.key).is_none() {
                D::encode(operation, now_ms, &mut self.output);
            }
        }

        let mut new_counters = 0;
        let (mut reader, mut writer) = self.stream.split();
        let write = async { Ok(writer.write_all(&self.output).await?) };
        let read = async {
            for (index, operation) in batch.iter().enumerate() {
                if let Some(cause) = D::refusal(operation.key) {
                    on_reply(index, Reply::Failed(cause.as_bytes()));
                    continue;
                }
                let (answer, len) = loop {
                    match D::parse(operation, &self.input)? {
                        Some(parsed) => break parsed,
                        None => read_more(&mut reader, &mut self.input).await?,
                    }
                };
                if let Answer::Final(reply) = answer {
                    on_reply(index, reply);
                } else {
                    D::encode_new_counter(operation, &mut self.follow_ups);
                    new_counters += 1;
                    on_reply(index, Reply::Done);
                }
                self.input.advance(len);
            }
            anyhow::Ok(())
        };
        tokio::try_join!(write, read)?;

        if new_counters > 0 {
            self.stream.write_all(&self.follow_ups).await?;
            for _ in 0..new_counters {
                let skip = |input: &[u8]| Ok(line(input)?.map(|(_, len)| ((), len)));
                self.receive(skip).await?;
            }
        }
        Ok(())
    }

    pub async fn transmit(&mut self, request: &[u8]) -> Result<()> {
        Ok(self.stream.write_all(request).await?)
    }

    /// Reads until `parse` finds a whole item. Nothing is lost if this is cancelled.
    pub async fn receive<T>(&mut self, parse: impl Fn(&[u8]) -> Parsed<T>) -> Result<T> {
        loop {
            if let Some((item, len)) = parse(&self.input)? {
                self.input.advance(len);
                return Ok(item);
            }
            read_more(&mut self.stream, &mut self.input).await?;
        }
    }
}

async fn read_more(reader: &mut (impl AsyncRead + Unpin), input: &mut BytesMut) -> Result<()> {
    input.reserve(READ_SIZE);
    let read = reader.read_buf(input).await?;
    ensure!(read > 0, "the server closed the connection");
    Ok(())
}

/// A line, without its CRLF.
pub fn line(input: &[u8]) -> Parsed<&[u8]> {
    match memchr::memchr(b'\n', input) {
        Some(end) if input[..end].ends_with(b"\r") => Ok(Some((&input[..end - 1], end + 1))),
        None if input.len() < LONGEST_LINE => Ok(None),
        _ => unexpected(input),
    }
}

/// The block that begins at `start`, is as long as `digits` say, and ends in CRLF.
pub fn block<'a>(input: &'a [u8], start: usize, digits: &[u8]) -> Parsed<&'a [u8]> {
    let len = digits.iter().try_fold(0, |len: u64, digit| {
        let len = len * 10 + u64::from(char::from(*digit).to_digit(10)?);
        (len <= LARGEST_VALUE as u64).then_some(len)
    });
    let Some(end) = len.map(|len| start + len as usize) else {
        return unexpected(input);
    };
    match input.get(end..end + 2) {
        None => Ok(None),
        Some(b"\r\n") => Ok(Some((&input[start..end], end + 2))),
        Some(_) => unexpected(input),
    }
}

#[cold]
pub fn unexpected<T>(input: &[u8]) -> Result<T> {
    let start = input[..input.len().min(60)].escape_ascii();
    bail!("unexpected reply \"{start}\"; does the server speak this protocol?")
}

pub fn push_number(number: u64, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}
