//! The little of Redis's protocol that reading from it takes: commands out, RESP2 replies in.

use std::io::{self, BufRead, Read};

/// Redis's own limit on a string.
const MAX_BULK_BYTES: u64 = 512 << 20;
const MAX_LINE_BYTES: u64 = 64 << 10;
/// A scan's reply, the deepest that is asked for, is a list within a list.
const MAX_DEPTH: usize = 2;

#[derive(Debug, PartialEq)]
pub enum Reply {
    Nil,
    Integer(i64),
    Text(Vec<u8>),
    Error(String),
    List(Vec<Reply>),
}

pub fn encode(command: &[&[u8]], buffer: &mut Vec<u8>) {
    buffer.extend(format!("*{}\r\n", command.len()).bytes());
    for word in command {
        buffer.extend(format!("${}\r\n", word.len()).bytes());
        buffer.extend_from_slice(word);
        buffer.extend(b"\r\n");
    }
}

pub fn decode(input: &mut impl BufRead) -> io::Result<Reply> {
    decode_nested(input, 0)
}

/// Allocates only for bytes that have arrived, whatever lengths they announce.
fn decode_nested(input: &mut impl BufRead, depth: usize) -> io::Result<Reply> {
    let mut line = Vec::new();
    if input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? == 0 {
        return Err(io::Error::other("it closed the connection"));
    }
    let [kind, text @ .., b'\r', b'\n'] = &line[..] else {
        return Err(unexpected());
    };
    let number = str::from_utf8(text)
        .ok()
        .and_then(|text| text.parse::<i64>().ok());
    Ok(match (kind, number) {
        (b'+', _) => Reply::Text(text.into()),
        (b'-', _) => Reply::Error(String::from_utf8_lossy(text).into()),
        (b':', Some(number)) => Reply::Integer(number),
        (b'$' | b'*', Some(-1)) => Reply::Nil,
        (b'$', Some(length @ 0..)) if length.unsigned_abs() <= MAX_BULK_BYTES => {
            let mut bytes = Vec::new();
            input.take(length.unsigned_abs()).read_to_end(&mut bytes)?;
            input.read_exact(&mut [0; 2])?;
            Reply::Text(bytes)
        }
        (b'*', Some(length @ 0..)) if depth < MAX_DEPTH => {
            let items = (0..length).map(|_| decode_nested(input, depth + 1));
            Reply::List(items.collect::<io::Result<_>>()?)
        }
        _ => return Err(unexpected()),
    })
}

pub fn unexpected() -> io::Error {
    io::Error::other("it does not answer as Redis does")
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCAN: &[u8] = b"*2\r\n$1\r\n0\r\n*3\r\n$2\r\n\r\n\r\n$-1\r\n:-2\r\n";

    #[test]
    fn a_nested_reply_keeps_its_bytes() {
        let items = vec![Reply::Text(b"\r\n".into()), Reply::Nil, Reply::Integer(-2)];
        let expected = Reply::List(vec![Reply::Text(b"0".into()), Reply::List(items)]);
        assert_eq!(decode(&mut &*SCAN).unwrap(), expected);
    }

    #[test]
    fn a_cut_or_absurd_reply_is_an_error() {
        let cut = (0..SCAN.len()).map(|length| &SCAN[..length]);
        let absurd: [&[u8]; 5] = [
            b"HTTP/1.1 400\r\n",
            b"$99999999999\r\n",
            b"*9223372036854775807\r\n",
            b"*1\r\n*1\r\n*1\r\n:1\r\n",
            b"$-2\r\n",
        ];
        for mut bytes in cut.chain(absurd) {
            assert!(decode(&mut bytes).is_err());
        }
    }
}
