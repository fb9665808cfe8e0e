//! memcached's text protocol.
//!
//! Reads use `mg`, from version 1.6 on. memcached answers each pipelined `get` with a write of its
//! own, which would cost it most of its throughput.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::{
    Target,
    text::{Answer, Dialect, Parsed, Socket, block, line, push_number, unexpected},
};
use crate::{
    batch::{Lifetime, Operation, Reply, Verb},
    clock,
};

/// A TTL is rounded up to a second, and memcached's clock, which ticks once a second, may lag.
pub const DEADLINE_RESOLUTION: Duration = Duration::from_secs(3);

/// A larger expiry time is read as a Unix time.
const LONGEST_RELATIVE_SECONDS: u64 = 30 * 86_400;
const LONGEST_KEY: usize = 250;

pub struct Memcached;

pub async fn open(target: &Target) -> Result<Socket<Memcached>> {
    ensure!(target.token.is_none(), "this protocol takes no --token");
    let mut socket = Socket::new(target.dial().await?);
    socket.transmit(b"version\r\n").await?;
    let greeting = socket.receive(|input| match line(input)? {
        Some((text, _)) if !text.starts_with(b"VERSION") => unexpected(input),
        parsed => Ok(parsed.map(|(_, len)| ((), len))),
    });
    greeting.await?;
    Ok(socket)
}

impl Dialect for Memcached {
    fn refusal(key: &[u8]) -> Option<&'static str> {
        let fits = key.len() <= LONGEST_KEY && key.iter().all(|&byte| byte > b' ' && byte != 0x7f);
        (!fits).then_some("memcached takes no key over 250 bytes, or with spaces or control bytes")
    }

    fn encode(operation: Operation, now_ms: u64, out: &mut Vec<u8>) {
        out.extend_from_slice(match operation.verb {
            Verb::Get => b"mg ",
            Verb::Set => b"set ",
            Verb::Add => b"add ",
            Verb::Replace => b"replace ",
            Verb::Delete => b"delete ",
            Verb::Increment => b"incr ",
        });
        out.extend_from_slice(operation.key);
        if operation.verb.carries_value() {
            let value = operation.value(now_ms);
            push_storage_line(operation.lifetime, value.len(), out);
            value.write(out);
        } else if operation.verb == Verb::Increment {
            out.extend_from_slice(b" 1");
        } else if operation.verb == Verb::Get {
            out.extend_from_slice(b" v");
        }
        out.extend_from_slice(b"\r\n");
    }

    fn parse<'a>(operation: Operation, input: &'a [u8]) -> Parsed<Answer<'a>> {
        let Some((text, len)) = line(input)? else {
            return Ok(None);
        };
        let reply = match text {
            b"NOT_FOUND" if operation.verb == Verb::Increment => {
                return Ok(Some((Answer::NewCounter, len)));
            }
            b"STORED" | b"DELETED" | [b'0'..=b'9', ..] => Reply::Done,
            b"EN" | b"NOT_STORED" | b"NOT_FOUND" => Reply::Nothing,
            [b'V', b'A', b' ', digits @ ..] => {
                let value = block(input, len, digits.trim_ascii_end())?;
                return Ok(value.map(|(value, len)| (Answer::Final(Reply::Value(value)), len)));
            }
            _ if text.starts_with(b"SERVER_ERROR") => Reply::Failed(text),
            _ => return unexpected(input),
        };
        Ok(Some((Answer::Final(reply), len)))
    }

    fn encode_new_counter(operation: Operation, out: &mut Vec<u8>) {
        out.extend_from_slice(b"add ");
        out.extend_from_slice(operation.key);
        push_storage_line(operation.lifetime, 1, out);
        out.extend_from_slice(b"1\r\n");
    }
}

/// The rest of a storage command's line: flags, expiry time and length.
fn push_storage_line(lifetime: Lifetime, value_len: usize, out: &mut Vec<u8>) {
    let seconds = match lifetime {
        Lifetime::Forever => 0,
        Lifetime::For(ms) if ms <= LONGEST_RELATIVE_SECONDS * 1000 => ms.div_ceil(1000),
        Lifetime::For(ms) => (clock::unix_ms() + ms).div_ceil(1000),
        Lifetime::Until(ms) => ms.div_ceil(1000),
    };
    out.extend_from_slice(b" 0 ");
    push_number(seconds.min(i32::MAX as u64), out);
    out.push(b' ');
    push_number(value_len as u64, out);
    out.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_parsed_only_once_its_end_has_come() {
        let input = b"VA 4\r\nEN\r\n\r\n";
        let parse = |input| Memcached::parse(Operation::get(b"k"), input).unwrap();
        assert!((0..input.len()).all(|cut| parse(&input[..cut]).is_none()));
        let value = Answer::Final(Reply::Value(b"EN\r\n"));
        assert_eq!(parse(input), Some((value, input.len())));
    }

    #[test]
    fn a_key_that_would_read_as_a_command_is_never_sent() {
        assert!(Memcached::refusal(b"k\r\nflush_all").is_some());
        assert!(Memcached::refusal(b"two keys").is_some());
        assert!(Memcached::refusal(b"plain:key").is_none());
    }
}
