//! The Redis protocol, version 2.

use anyhow::{Result, bail};

use super::{
    Target,
    text::{Answer, Dialect, Parsed, Socket, block, line, push_number, unexpected},
};
use crate::batch::{Lifetime, Operation, Reply, Verb};

pub struct Resp;

/// A connection that also takes commands other than the load's.
pub type Console = Socket<Resp>;

pub async fn open(target: &Target) -> Result<Console> {
    let mut console = Console::new(target.dial().await?);
    match &target.token {
        Some(token) => console.command(&["AUTH", token]).await?,
        None => console.command(&["PING"]).await?,
    };
    Ok(console)
}

impl Console {
    /// Runs a command whose reply is a string, a number, or a flat array of those.
    pub async fn command(&mut self, words: &[&str]) -> Result<Vec<String>> {
        let mut request = Vec::new();
        push_header(b'*', words.len(), &mut request);
        for word in words {
            push_bulk(word.as_bytes(), &mut request);
        }
        self.transmit(&request).await?;
        self.message().await
    }

    /// The next reply, or the next message to a subscriber.
    pub async fn message(&mut self) -> Result<Vec<String>> {
        self.receive(|input| {
            let (count, mut at) = match line(input)? {
                None => return Ok(None),
                Some(([b'*', count @ ..], len)) => (str::from_utf8(count)?.parse::<u8>()?, len),
                Some(_) => (1, 0),
            };
            let mut items = Vec::new();
            for _ in 0..count {
                let Some(((kind, text), len)) = scalar(&input[at..])? else {
                    return Ok(None);
                };
                let text = String::from_utf8_lossy(text).into_owned();
                if kind == b'-' {
                    bail!("{text}");
                }
                items.push(text);
                at += len;
            }
            Ok(Some((items, at)))
        })
        .await
    }
}

impl Dialect for Resp {
    fn refusal(_key: &[u8]) -> Option<&'static str> {
        None
    }

    fn encode(operation: Operation, now_ms: u64, out: &mut Vec<u8>) {
        let head: &[u8] = match (operation.verb, operation.lifetime) {
            (Verb::Get, _) => b"*2\r\n$3\r\nGET\r\n",
            (Verb::Delete, _) => b"*2\r\n$3\r\nDEL\r\n",
            (Verb::Increment, _) => b"*2\r\n$4\r\nINCR\r\n",
            (Verb::Set, Lifetime::Forever) => b"*3\r\n$3\r\nSET\r\n",
            (Verb::Set, _) => b"*5\r\n$3\r\nSET\r\n",
            (_, Lifetime::Forever) => b"*4\r\n$3\r\nSET\r\n",
            (_, _) => b"*6\r\n$3\r\nSET\r\n",
        };
        out.extend_from_slice(head);
        push_bulk(operation.key, out);
        if !operation.verb.carries_value() {
            return;
        }
        let value = operation.value(now_ms);
        push_header(b'$', value.len(), out);
        value.write(out);
        out.extend_from_slice(b"\r\n");
        match operation.lifetime {
            Lifetime::Forever => {}
            Lifetime::For(ms) => push_time(b"$2\r\nPX\r\n", ms, out),
            Lifetime::Until(ms) => push_time(b"$4\r\nPXAT\r\n", ms, out),
        }
        match operation.verb {
            Verb::Add => push_bulk(b"NX", out),
            Verb::Replace => push_bulk(b"XX", out),
            _ => {}
        }
    }

    fn parse<'a>(operation: Operation, input: &'a [u8]) -> Parsed<Answer<'a>> {
        if input.starts_with(b"+OK\r\n") {
            return Ok(Some((Answer::Final(Reply::Done), 5)));
        }
        let mortal_counter =
            operation.verb == Verb::Increment && operation.lifetime != Lifetime::Forever;
        Ok(scalar(input)?.map(|(scalar, len)| {
            let reply = match scalar {
                (b':', b"1") if mortal_counter => return (Answer::NewCounter, len),
                (b'$', value) => Reply::Value(value),
                (b'_', _) => Reply::Nothing,
                (b'-', cause) => Reply::Failed(cause),
                _ => Reply::Done,
            };
            (Answer::Final(reply), len)
        }))
    }

    fn encode_new_counter(operation: Operation, out: &mut Vec<u8>) {
        let (command, ms): (&[u8], _) = match operation.lifetime {
            Lifetime::For(ms) => (b"PEXPIRE", ms),
            Lifetime::Until(ms) => (b"PEXPIREAT", ms),
            Lifetime::Forever => return,
        };
        push_header(b'*', 3, out);
        push_bulk(command, out);
        push_bulk(operation.key, out);
        push_time(b"", ms, out);
    }
}

/// A reply that is not an array: its type's byte, with `_` for null, and its content.
fn scalar(input: &[u8]) -> Parsed<(u8, &[u8])> {
    let Some((header, len)) = line(input)? else {
        return Ok(None);
    };
    match header {
        b"$-1" => Ok(Some(((b'_', &[]), len))),
        [b'$', digits @ ..] => {
            let value = block(input, len, digits)?;
            Ok(value.map(|(value, len)| ((b'$', value), len)))
        }
        [kind @ (b'+' | b'-' | b':'), text @ ..] => Ok(Some(((*kind, text), len))),
        _ => unexpected(input),
    }
}

fn push_header(kind: u8, count: usize, out: &mut Vec<u8>) {
    out.push(kind);
    push_number(count as u64, out);
    out.extend_from_slice(b"\r\n");
}

fn push_bulk(bytes: &[u8], out: &mut Vec<u8>) {
    push_header(b'$', bytes.len(), out);
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

fn push_time(option: &[u8], ms: u64, out: &mut Vec<u8>) {
    out.extend_from_slice(option);
    push_bulk(itoa::Buffer::new().format(ms).as_bytes(), out);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_parsed_only_once_it_is_whole() {
        for (input, reply) in [
            (&b"$4\r\na\r\nb\r\n"[..], Reply::Value(b"a\r\nb")),
            (b"$-1\r\n", Reply::Nothing),
            (b"+OK\r\n", Reply::Done),
            (b"-OOM no\r\n", Reply::Failed(b"OOM no")),
        ] {
            let parse = |input| Resp::parse(Operation::get(b"k"), input).unwrap();
            assert!((0..input.len()).all(|cut| parse(&input[..cut]).is_none()));
            assert_eq!(parse(input), Some((Answer::Final(reply), input.len())));
        }
    }

    #[test]
    fn a_malformed_or_oversized_reply_is_an_error() {
        for input in [
            &b"HTTP/1.1 400\r\n"[..],
            b"\n",
            b"$1\r\nab\r\n",
            b"$-2\r\n",
            b"$99999999999999999999999\r\n",
        ] {
            assert!(Resp::parse(Operation::get(b"k"), input).is_err());
        }
    }
}
